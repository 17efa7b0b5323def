"""Joining the parts of a curve that was measured in several runs, as a slow anchor is."""

from collections.abc import Collection, Sequence

from vcm.core.options import parse_spec
from vcm.report.results import Curve, Measurement, Results, point_label


def _axes(curve: Curve) -> set[str]:
    return {key for measurement in curve.points for key in measurement.point}


def _settings(curve: Curve) -> dict[str, str]:
    return {key: value for key, value in parse_spec(curve.spec)[1].items() if key not in _axes(curve)}


def _belong_together(first: Curve, other: Curve) -> bool:
    same_codec = first.identity and (first.name, first.identity) == (other.name, other.identity)
    return bool(same_codec) and _axes(first) == _axes(other) and _settings(first) == _settings(other)


def _joined(parts: Sequence[Curve], taken: Collection[str]) -> Curve:
    """A point that several parts have is taken from the first."""
    first, *others = parts
    if not others:
        return first
    points: dict[str, Measurement] = {}
    for measurement in (measurement for part in parts for measurement in part.points):
        points.setdefault(point_label(measurement.point), measurement)
    options = ",".join(f"{key}={value}" for key, value in _settings(first).items())
    spec = f"{first.name}:{options}" if options else first.name
    return first.model_copy(update={"spec": first.spec if spec in taken else spec, "points": list(points.values())})


def with_parts_joined(results: Results) -> Results:
    """Curves that differ only in their points become one, whose spec leaves the points' axes out."""
    groups: list[list[Curve]] = []
    for curve in results.curves:
        if group := next((one for one in groups if _belong_together(one[0], curve)), None):
            group.append(curve)
        else:
            groups.append([curve])
    curves: list[Curve] = []
    for group in groups:
        curves.append(_joined(group, {curve.spec for curve in (*results.curves, *curves)}))
    return results.model_copy(update={"curves": curves})
