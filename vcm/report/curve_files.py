"""Curves in CSV files: our own results.csv, MPEG's summary files, and plain tables of rate and accuracy."""

import re
from collections import defaultdict
from pathlib import Path

from vcm.core.errors import VcmError, unknown
from vcm.data.tables import Row, column_key, read_table, to_csv
from vcm.metrics.bdrate import BdRate, Method, bd_rate
from vcm.metrics.metric import TITLES
from vcm.report.privacy import shown_spec, shown_specs
from vcm.report.results import Curve, Measurement, Results, point_label
from vcm.system.files import PathLike

UNCOMPRESSED = "uncompressed"
ANY_METRIC = "accuracy"

_RATE_COLUMNS = {
    "bpp": "bpp",
    "avg_bpp": "bpp",
    "bits per pixel": "bpp",
    "rate (bpp)": "bpp",
    "bitrate (bpp)": "bpp",
    "kbps": "kbit/s",
    "kbit/s": "kbit/s",
    "rate (kbps)": "kbit/s",
    "bitrate (kbit/s)": "kbit/s",
    "bitrate (kbps)": "kbit/s",
    "bitrate": "kbit/s",
    "rate": "",
}
_NOT_POINTS = {"total", "sum", "average", "mean", "overall"}
_UNNAMED_ACCURACY = ("value", "end_accuracy", "accuracy", "score")
_METRIC_COLUMNS = {column_key(name): name for name in TITLES} | {
    "ap": "map",
    "map5095": "map",
    "map05095": "map",
    "ap50": "map50",
    "map05": "map50",
    "psnrdb": "psnr",
}
_UNIT = re.compile(r"[\[(]?(|-|%|percent|db|bpp|bits?( per |/)(pixel|px)|kbps|kbit/s)[\])]?", re.IGNORECASE)


def results_csv(sections: list[Results]) -> str:
    columns = ["codec", "point", "bpp", "metric", "value", "spec", "task", "dataset", "labels", "kbps", "network"]
    rows = []
    for results in sections:
        shared = [results.task, results.dataset.name, "model-labelled" if results.dataset.model_labelled else "dataset"]
        network = results.network.spec if results.network else ""
        measured = [(curve.name, curve.spec, point) for curve in results.curves for point in curve.points]
        if results.uncompressed:
            measured.append((UNCOMPRESSED, UNCOMPRESSED, results.uncompressed))
        rows += [
            [name, point_label(point.point), point.bpp, metric, value, spec, *shared, point.kbps, network]
            for name, spec, point in measured
            for metric, value in point.metrics.items()
            if value is not None
        ]
    return to_csv(columns, rows)


def mpeg_summary_csv(results: Results, curve: Curve) -> str:
    """The columns that CompressAI-Vision writes for MPEG's spreadsheet. Times are seconds over the whole set."""
    frames = results.dataset.frames
    columns = [
        "Dataset",
        "qp",
        "bitrate (kbps)" if frames else "avg_bpp",
        "end_accuracy",
        "encode",
        "decode",
        "nn_task",
        "point",
    ]
    rows = [
        [
            results.dataset.name,
            point.point.get("qp", next(iter(point.point.values()), "")),
            point.kbps if frames else point.bpp,
            point.metrics.get(results.metrics[0]),
            *(
                round(seconds * (frames or results.dataset.images), 3)
                for seconds in point.seconds.model_dump().values()
            ),
            point_label(point.point),
        ]
        for point in curve.points
    ]
    return to_csv(columns, rows)


def _accuracies(row: Row) -> dict[str, float | None]:
    unnamed = next((name for name in _UNNAMED_ACCURACY if column_key(name) in row.cells), None)
    if unnamed:
        metric = row.text("metric")
        return {_METRIC_COLUMNS.get(column_key(metric), metric or ANY_METRIC): row.number(unnamed)}
    return {metric: row.number(column) for column, metric in _METRIC_COLUMNS.items() if column in row.cells}


def _point(row: Row) -> dict[str, int | float | str]:
    pairs = [part.partition("=")[::2] for part in row.text("point").split(",") if "=" in part]
    pairs = pairs or [(key, row.text(key)) for key in ("scale", "qp", "quality", "point") if row.text(key)]
    return {key: int(whole[1]) if (whole := re.fullmatch(r"(\d+)([.,]0+)?", text)) else text for key, text in pairs}


def _holds_units(row: Row) -> bool:
    columns = [*_RATE_COLUMNS, *_UNNAMED_ACCURACY, *_METRIC_COLUMNS]
    return all(_UNIT.fullmatch(row.text(column)) for column in columns)


def read_curves(path: PathLike) -> tuple[list[Curve], str]:
    """The curves of a file and the unit of their rates, which is empty if the file does not say."""
    rows = read_table(path, [list(_RATE_COLUMNS), [*_UNNAMED_ACCURACY, *_METRIC_COLUMNS]])
    units = rows.pop(0) if rows and _holds_units(rows[0]) else None
    rows = [row for row in rows if not _NOT_POINTS & {cell.lower() for cell in list(row.cells.values())[:2]}]
    rows = [row for row in rows if row.text("codec").lower() != UNCOMPRESSED]
    if not rows:
        raise VcmError(f"{path}: has no rows under its header")
    for column in ("task", "dataset", "network"):
        if len(values := sorted({row.text(column) for row in rows} - {""})) > 1:
            raise VcmError(f"{path}: mixes several values of {column} ({', '.join(values)}); keep one in a file")
    rate = next(column for column in _RATE_COLUMNS if any(column_key(column) in row.cells for row in rows))
    grouped: dict[tuple[str, str], list[Measurement]] = defaultdict(list)
    for row in rows:
        name = row.text("codec") or Path(path).stem
        points, measured = (
            grouped[row.text("spec") or name, name],
            Measurement(point=_point(row), bpp=row.number(rate), metrics=_accuracies(row)),
        )
        if not measured.metrics:
            raise VcmError(f"{row.place} has no accuracy")
        twins = [
            one
            for one in points
            if (one.point, one.bpp) == (measured.point, measured.bpp)
            and not one.metrics.keys() & measured.metrics.keys()
        ]
        if twins:
            twins[0].metrics |= measured.metrics
        else:
            points.append(measured)
    stated = column_key(units.text(rate)) if units else ""
    unit = "kbit/s" if stated.startswith("k") else "bpp" if stated.startswith("b") else _RATE_COLUMNS[rate]
    shown = shown_specs(spec for spec, _ in grouped)
    return [Curve(spec=shown[spec], name=name, points=points) for (spec, name), points in grouped.items()], unit


def metrics_of(curve: Curve) -> list[str]:
    return list(dict.fromkeys(metric for point in curve.points for metric in point.metrics))


def _pick(path: PathLike, curves: list[Curve], wanted: str | None, option: str) -> Curve:
    wanted = wanted and shown_spec(wanted)
    chosen = [curve for curve in curves if wanted == curve.spec] or [
        curve for curve in curves if wanted in (None, curve.name)
    ]
    specs = [curve.spec for curve in curves]
    if not chosen:
        raise VcmError(f"{path}: {unknown('codec', str(wanted), specs)}")
    if len(chosen) > 1:
        raise VcmError(f"{path}: holds several codecs ({'; '.join(specs)}); choose one with {option}")
    return chosen[0]


def bd_rate_of_files(
    anchor_file: PathLike,
    test_file: PathLike,
    anchor: str | None = None,
    test: str | None = None,
    metric: str | None = None,
    method: Method = "pchip",
    accuracy_range: tuple[float, float] | None = None,
) -> tuple[BdRate, str]:
    """Also gives the metric that was compared. A column that does not name its metric is taken as the other's."""
    (anchors, anchor_unit), (tests, test_unit) = read_curves(anchor_file), read_curves(test_file)
    if anchor_unit and test_unit and anchor_unit != test_unit:
        raise VcmError(f"{test_file}: its rates are in {test_unit}, but those of {anchor_file} are in {anchor_unit}")
    curves = [_pick(anchor_file, anchors, anchor, "--anchor"), _pick(test_file, tests, test, "--test")]
    named = [[name for name in metrics_of(curve) if name != ANY_METRIC] for curve in curves]
    metric = metric or max([*named[0], *named[1], ANY_METRIC], key=lambda name: sum(name in names for names in named))
    points = []
    for path, curve, names in zip((anchor_file, test_file), curves, named, strict=True):
        if names and metric not in names:
            raise VcmError(f"{path}: has no {metric}, only {', '.join(names)}")
        points.append(curve.rate_points(metric if names else ANY_METRIC))
    return bd_rate(points[0], points[1], method, accuracy_range), metric
