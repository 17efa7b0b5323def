"""One task on one dataset, worked out for the report: charts, BD-rates, compute and caveats."""

from dataclasses import dataclass

import numpy as np

from vcm.core.interfaces import FRAMES_ALONE
from vcm.metrics.bdrate import pareto_front
from vcm.report.charts import Chart, make_chart
from vcm.report.comparison import Comparison, choose_anchor, compare
from vcm.report.options import ReportOptions
from vcm.report.results import Curve, Results

SMALL_SAMPLE = 1000
TINY_SAMPLE = 100
SMALL_CLIP_SAMPLE = 10


@dataclass(frozen=True)
class ComputeRow:
    label: str
    camera_multiply_adds: str
    camera_seconds: float | None
    server_multiply_adds: str
    server_seconds: float | None


@dataclass(frozen=True)
class Section:
    results: Results
    charts: list[Chart]
    comparisons: list[Comparison]
    compute: list[ComputeRow]
    warnings: list[str]


def make_section(results: Results, options: ReportOptions) -> Section:
    anchor = choose_anchor(results.curves, options.anchor)
    charts = [chart for metric in results.metrics if (chart := make_chart(results, metric, anchor)).series]
    return Section(results, charts, compare(results, options), _compute(results), caveats(results))


def caveats(results: Results) -> list[str]:
    dataset, notes = results.dataset, []
    if 0 < dataset.images < (SMALL_CLIP_SAMPLE if dataset.frames else SMALL_SAMPLE):
        tiny = dataset.images < TINY_SAMPLE
        advice = "Take these figures as an illustration." if tiny else "A full set will give other figures."
        notes.append(f"Small sample: {dataset.extent}. {advice}")
    if dataset.model_labelled:
        notes.append(
            "Model-labelled: scores are agreement with the network's own predictions on the originals, not accuracy."
        )
    if results.uncompressed and results.uncompressed.metrics.get(results.metrics[0]) is None:
        notes.append("There is no object to find in these images, so there is no score.")
    if dataset.unmatched_classes:
        notes.append(
            f"Not scored, because the network has no class of that name: {', '.join(dataset.unmatched_classes)}."
        )
    if dataset.images_of_other_classes:
        notes.append(f"{dataset.images_of_other_classes} images of classes that are not scored were left out.")
    notes += [f"Left out for every codec: {message}" for message in dataset.unreadable]
    for curve in results.curves:
        if not curve.identity:
            notes.append(f"{curve.spec} was imported: nothing shows that it used the same images, network and units.")
        elif curve.name == "vvc" and curve.identity.get("preset") in ("faster", "fast"):
            notes.append(f"{curve.spec} is quick, and a weaker anchor than the default preset, medium.")
        if curve.identity.get("configuration") == FRAMES_ALONE:
            notes.append(f"{curve.spec} codes each frame alone, with no inter prediction.")
        if any(point.point.get("frame_step", 1) != 1 for point in curve.points):
            notes.append(f"{curve.spec} skips frames at some points, which adds delay. The anchors code every frame.")
    return notes


def _millions(count: int) -> str:
    return f"{count / 1e6:,.0f} M"


def _curve_compute(results: Results, curve: Curve) -> ComputeRow:
    points = [curve.points[index] for index in pareto_front(curve.rate_points(results.metrics[0]))] or curve.points
    camera = float(np.mean([point.seconds.encode for point in points]))
    server = float(np.mean([point.seconds.decode + point.seconds.network for point in points]))
    if curve.multiply_adds:
        return ComputeRow(
            curve.spec, _millions(curve.multiply_adds[0]), camera, _millions(curve.multiply_adds[1]), server
        )
    network = f"{_millions(results.network.multiply_adds)} + decoder" if results.network else "not counted"
    return ComputeRow(curve.spec, "not counted", camera, network, server)


def _compute(results: Results) -> list[ComputeRow]:
    rows = [_curve_compute(results, curve) for curve in results.curves if curve.identity]
    if results.network and results.uncompressed:
        cost, seconds = _millions(results.network.multiply_adds), results.uncompressed.seconds.network
        rows.append(ComputeRow("The whole network on the camera", cost, seconds, "none", None))
    return rows
