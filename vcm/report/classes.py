"""The table by class, which shows whether a setting that keeps the mean score gives up some class."""

from dataclasses import dataclass

from vcm.metrics.choose import metric_for
from vcm.report.results import Curve, Measurement, Results, point_label
from vcm.report.verdict import Verdict


@dataclass(frozen=True)
class ClassRow:
    name: str
    count: int
    uncompressed: float | None
    scores: dict[str, float | None]
    """By spec."""


@dataclass(frozen=True)
class ClassTable:
    points: dict[str, str]
    """By spec, the point at which each codec is shown."""
    rows: list[ClassRow]


def _shown_point(results: Results, curve: Curve, verdict: Verdict) -> Measurement:
    """The cheapest point for the strictest target that the codec meets, or else its best."""
    met = [one.point for target in verdict.targets if (one := target.cheapest[curve.spec])]
    candidates = [one for one in curve.points if not met or one.point == met[0]]
    return max(candidates, key=lambda one: one.metrics.get(results.metrics[0]) or 0)


def class_table(results: Results, verdict: Verdict | None) -> ClassTable | None:
    """Curves without per-image results, such as imported ones, have no column."""
    if not results.classes or not verdict:
        return None
    metric = metric_for(results.task, results.dataset.protocol)
    points = {curve.spec: _shown_point(results, curve, verdict) for curve in results.curves}
    columns = {spec: column for spec, point in points.items() if (column := metric.by_class(point.samples))}
    rows = []
    for one in results.classes:
        scores = {spec: column.get(one.category, (0, None))[1] for spec, column in columns.items()}
        rows.append(ClassRow(one.name, one.count, one.uncompressed, scores))
    return ClassTable({spec: point_label(points[spec].point) for spec in columns}, rows)
