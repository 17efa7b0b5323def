"""What a rate-accuracy chart shows. The interactive chart and the printed figure both draw from this."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle

from vcm.metrics.bdrate import pareto_front
from vcm.report.comparison import unscaled_points
from vcm.report.labels import metric_name, metric_title
from vcm.report.results import Curve, Results, point_label

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")

Mark = tuple[float, float, str]
"""A rate, an accuracy, and the operating point's label."""


@dataclass(frozen=True)
class Series:
    label: str
    colour: str
    front: list[Mark]
    behind: list[Mark]
    unscaled: list[Mark]
    unasked: bool
    """The answers lie decades below any stream, so unless they were asked for they are not drawn at first."""


@dataclass(frozen=True)
class Chart:
    metric: str
    name: str
    x_title: str
    y_title: str
    uncompressed: float | None
    series: list[Series]


def make_chart(results: Results, metric: str, anchor: Curve, labels: Mapping[str, str]) -> Chart:
    series = []
    for curve, colour in zip(results.shown_curves, cycle(_COLOURS)):
        pairs = curve.rate_points(metric)
        marks = {
            index: (point.kbps or point.bpp, pairs[index][1], point_label(point.point))
            for index, point in enumerate(curve.points)
            if point.metrics.get(metric) is not None and point.bpp > 0
        }
        front = pareto_front(pairs)
        behind = [mark for index, mark in marks.items() if index not in front]
        unscaled = sorted(marks[index] for index in unscaled_points(curve) if curve is anchor and index in marks)
        if front:
            line = [marks[index] for index in front]
            series.append(Series(labels[curve.spec], colour, line, behind, unscaled, curve is results.answers))
    unit = results.rate_unit
    return Chart(
        metric,
        metric_name(results.task, metric),
        "kbit/s" if results.dataset.frames else {"bpp": "Bits per source pixel"}.get(unit, unit),
        metric_title(results.task, metric) + (", model-labelled" if results.dataset.model_labelled else ""),
        results.uncompressed.metrics.get(metric) if results.uncompressed else None,
        series,
    )
