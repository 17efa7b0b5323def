"""Joining results from several runs, and imported curves, into the sections of one report."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vcm.core.errors import VcmError
from vcm.metrics.choose import UNCAPPED, metric_for
from vcm.report.curve_files import ANY_METRIC, metrics_of, read_curves
from vcm.report.privacy import redact
from vcm.report.results import Curve, DatasetRecord, Results
from vcm.system.files import PathLike


def _subject(results: Results) -> tuple[object, ...]:
    """Detections that were matched under a cap, or by LVIS's rules, do not compare with others."""
    rules = results.dataset.protocol if results.dataset.protocol in (UNCAPPED, "lvis") else None
    return results.task, results.dataset.digest, results.network and results.network.identity, rules


def _is_repeat(first: Curve, second: Curve) -> bool:
    """A command or a plug-in can change while its identity does not, so the figures must agree too."""
    if not first.identity or (first.identity, len(first.points)) != (second.identity, len(second.points)):
        return False
    return all(
        np.allclose(first.rate_points(metric), second.rate_points(metric), rtol=1e-3, equal_nan=True)
        for metric in set(metrics_of(first)) & set(metrics_of(second))
    )


def _add(results: Results, curve: Curve, origin: PathLike) -> None:
    twin = next((other for other in results.curves if other.spec == curve.spec), None)
    if twin is None:
        results.curves.append(curve)
    elif not _is_repeat(twin, curve):
        _add(results, curve.model_copy(update={"spec": f"{curve.spec} [{Path(origin).name}]"}), origin)


def _join(results: Results, other: Results, origin: PathLike) -> None:
    if results.within and other.within and results.within != other.within:
        raise VcmError(f"{origin}: sought a setting within {other.within:g} points, and the others {results.within:g}")
    metric = metric_for(results.task, results.dataset.protocol, of_clips=bool(results.dataset.frames))
    for curve in other.curves:
        if other.metrics[0] != results.metrics[0]:  # AP and agreement come from the same per-image results.
            for point in curve.points:
                point.metrics = metric.unweighted(point.samples) if point.samples else {}
        _add(results, curve, origin)
    if results.uncompressed and other.uncompressed and not results.uncompressed.samples:
        results.uncompressed.samples = other.uncompressed.samples
    results.answers, results.within = results.answers or other.answers, results.within or other.within
    results.failures += [message for message in other.failures if message not in results.failures]


def include_curves(results: Results, other: Results, origin: PathLike) -> None:
    """Each network's curves go to the same network. At least one must be in both."""
    pairs = [(a, b) for a in results.by_network for b in other.by_network if _subject(a) == _subject(b)]
    if not pairs:
        raise VcmError(f"{origin}: measured on another task, other images or labels, or another network")
    for ours, theirs in pairs:
        _join(ours, theirs, origin)


def _import(sections: list[Results], path: Path) -> None:
    curves, unit = read_curves(path)
    if not sections:
        dataset = DatasetRecord(name="imported curves", format="csv", images=0, digest="")
        sections.append(
            Results(
                task="imported", metrics=metrics_of(curves[0]), rate_unit=unit or "rate", dataset=dataset, curves=curves
            )
        )
        return
    results = sections[0]
    measured = results.curves[0].points[0]
    if measured.kbps:
        for point in (point for curve in curves for point in curve.points):
            point.bpp = point.bpp if unit == "bpp" else point.bpp * measured.bpp / measured.kbps
            point.kbps = point.bpp * measured.kbps / measured.bpp
    elif unit and results.rate_unit not in (unit, "rate"):
        raise VcmError(f"{path}: its rates are in {unit}, but the report's are in {results.rate_unit}")
    for curve in curves:
        first = (
            ANY_METRIC if ANY_METRIC in metrics_of(curve) or results.metrics != [ANY_METRIC] else metrics_of(curve)[0]
        )
        for point in curve.points:
            point.metrics = {
                results.metrics[0] if name == first else name: value for name, value in point.metrics.items()
            }
        if not set(metrics_of(curve)) & set(results.metrics):
            raise VcmError(
                f"{path}: has {', '.join(metrics_of(curve))}, but the report has {', '.join(results.metrics)}"
            )
        _add(results, curve, path)


def load_sections(sources: Sequence[PathLike]) -> list[Results]:
    """Runs on the same task, images and network share a section. CSV files join the first one."""
    sections: list[Results] = []
    tables = [Path(source) for source in sources if Path(source).suffix.lower() in (".csv", ".tsv", ".txt")]
    for source in (source for source in sources if Path(source) not in tables):
        for results in redact(Results.load(source)).by_network:
            same = next((section for section in sections if _subject(section) == _subject(results)), None)
            if same is None:
                sections.append(results)
            else:
                _join(same, results, source)
    for path in tables:
        _import(sections, path)
    return sections
