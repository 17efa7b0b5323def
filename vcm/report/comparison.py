"""BD-rates of each curve against the anchor, given only where a paired bootstrap over images supports them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vcm.core.errors import UsageError, unknown
from vcm.metrics.bdrate import BdRate, RatePoint, bd_accuracy, bd_rate, pareto_front, rise_noise
from vcm.metrics.choose import metric_for
from vcm.metrics.metric import bits_per_pixel
from vcm.report.labels import curve_labels
from vcm.report.options import ReportOptions
from vcm.report.privacy import shown_spec, tagged_spec
from vcm.report.results import ANSWERS, Curve, Measurement, Results

CONFIDENCE = 95
FRONT, UNSCALED = "Pareto front", "100% scale"
FEWEST_SAMPLES = 4
"""Three images have only ten different resamples."""
_DEVIATIONS = 1.96
_MIN_DEFINED = 0.9
_RESAMPLES_AT_ONCE = 50


@dataclass(frozen=True)
class Comparison:
    test: str
    anchor: str
    against: str
    """`Pareto front`, or `100% scale` for the anchor's unscaled points alone."""
    metric: str
    result: BdRate
    """Has no figure if the data speaks against one. A figure that could not be checked has no interval."""
    interval: tuple[float, float] | None = None
    no_interval: str | None = None
    """Why there is no interval."""
    at_equal_accuracy: tuple[float, float] | None = None
    """For a figure that could not be checked: the accuracy midway in the overlap, and the ratio of rates there."""
    bd_accuracy: float | None = None
    """The mean change in the metric at equal rate. It is given only with its interval."""
    accuracy_interval: tuple[float, float] | None = None

    @property
    def is_draw(self) -> bool:
        return self.interval is not None and self.interval[0] <= 0 <= self.interval[1]


def choose_anchor(curves: Sequence[Curve], wanted: str | None) -> Curve:
    labels = curve_labels(curves)
    for name in [wanted, tagged_spec(wanted), shown_spec(wanted)] if wanted else ["vtm", "vvc"]:
        for curve in sorted(curves, key=lambda curve: (curve.spec != name, "decoding" in curve.identity)):
            if name in (curve.spec, curve.name, labels[curve.spec]):
                return curve
    if wanted:
        raise UsageError(unknown("anchor", shown_spec(wanted), [curve.spec for curve in curves]))
    return min(curves, key=lambda curve: (curve.name == ANSWERS, curve.name == "files", curve.name == "vcm"))


def unscaled_points(curve: Curve) -> list[int]:
    """The points at 100% scale, if the curve has others too, and no search left some out."""
    indices = [index for index, point in enumerate(curve.points) if point.point.get("scale") == 100]
    return indices if len(indices) < len(curve.points) and not curve.search else []


def _resampled(results: Results, points: Sequence[Measurement], weights: np.ndarray) -> dict[str, np.ndarray] | None:
    """For each metric: resamples x points x (rate, accuracy)."""
    if not len(weights) or not all(point.samples for point in points):
        return None
    metric = metric_for(results.task, results.dataset.protocol, of_clips=bool(results.dataset.frames))
    chunks = np.split(weights, range(_RESAMPLES_AT_ONCE, len(weights), _RESAMPLES_AT_ONCE))
    rates = np.stack([bits_per_pixel(point.samples, weights) for point in points], 1)
    scores = [[metric.score(point.samples, chunk) for chunk in chunks] for point in points]
    return {
        name: np.stack([rates, np.stack([np.concatenate([chunk[name] for chunk in point]) for point in scores], 1)], 2)
        for name in results.metrics
        if name in scores[0][0]
    }


@dataclass(frozen=True)
class Resampled:
    curves: dict[str, dict[str, np.ndarray] | None]
    """By spec."""
    uncompressed: np.ndarray | None
    """Its headline score in each resample."""


def resample(results: Results, count: int) -> Resampled:
    """Every codec is scored on the same resamples of the images, so what they share cancels."""
    images, weights = results.dataset.images, np.zeros((0, 0))
    if images >= FEWEST_SAMPLES:
        weights = np.random.default_rng(0).multinomial(images, [1 / images] * images, count).astype(float)
    whole = results.uncompressed and _resampled(results, [results.uncompressed], weights)
    curves = {curve.spec: _resampled(results, curve.points, weights) for curve in results.curves}
    return Resampled(curves, whole[results.metrics[0]][:, 0, 1] if whole else None)


@dataclass(frozen=True)
class _Side:
    points: list[RatePoint]
    resampled: np.ndarray | None
    is_grid: bool

    def curve(self, points: Sequence[RatePoint]) -> list[RatePoint]:
        """A grid of scales and QPs is meant to be cut to its front, which then deserves no warning."""
        return [points[index] for index in pareto_front(points)] if self.is_grid else list(points)


def _side(curve: Curve, metric: str, resampled: dict[str, np.ndarray] | None, against: str = FRONT) -> _Side:
    indices = unscaled_points(curve) if against == UNSCALED else list(range(len(curve.points)))
    points = curve.rate_points(metric)
    axes = [{curve.points[index].point.get(axis) for index in indices} for axis in ("scale", "frame_step")]
    return _Side(
        [points[index] for index in indices],
        resampled[metric][:, indices] if resampled and metric in resampled else None,
        any(len(values) > 1 for values in axes),
    )


def _withheld(comparison: Comparison, reason: str) -> Comparison:
    return replace(comparison, result=BdRate(None, reason=reason), no_interval=reason)


def _checked(comparison: Comparison, sides: tuple[_Side, _Side], options: ReportOptions) -> Comparison:
    """Add an interval to a comparison that has a figure, or take the figure away."""
    (anchor, test), overlap = sides, comparison.result.overlap
    assert overlap is not None
    if anchor.resampled is None or test.resampled is None:
        middle = sum(overlap) / 2
        change = bd_rate(anchor.points, test.points, options.method, (middle, middle)).bd_rate
        reason = "no per-image results to resample" if options.resamples else "resampling is turned off"
        there = None if change is None else (middle, 1 + change / 100)
        return replace(comparison, no_interval=reason, at_equal_accuracy=there)
    noise = max(
        rise_noise(anchor.points, anchor.resampled[..., 1], overlap),
        rise_noise(test.points, test.resampled[..., 1], overlap),
    )
    if len(test.points) == 1:
        return _withheld(comparison, "it is a single point")
    if not overlap[1] - overlap[0] > _DEVIATIONS * noise:
        return _withheld(comparison, "where the curves overlap, they rise by no more than their noise")
    pairs = zip(anchor.resampled.tolist(), test.resampled.tolist(), strict=True)
    figures = [bd_rate(anchor.curve(a), test.curve(b), options.method, options.accuracy_range) for a, b in pairs]
    defined = [one.bd_rate for one in figures if one.bd_rate is not None]
    if len(defined) < _MIN_DEFINED * len(figures):
        return _withheld(comparison, "the curves overlap too little: many resamples share no accuracy")
    return replace(comparison, interval=_interval(defined))


def _interval(figures: Sequence[float]) -> tuple[float, float]:
    low, high = np.percentile(figures, [50 - CONFIDENCE / 2, 50 + CONFIDENCE / 2])
    return float(low), float(high)


def _with_accuracy(comparison: Comparison, sides: tuple[_Side, _Side], options: ReportOptions) -> Comparison:
    """It needs shared rates and not shared accuracies, so it can stand where a BD-rate cannot."""
    anchor, test = sides
    figure = bd_accuracy(anchor.curve(anchor.points), test.curve(test.points), options.method)
    if figure is None or anchor.resampled is None or test.resampled is None:
        return comparison
    pairs = zip(anchor.resampled.tolist(), test.resampled.tolist(), strict=True)
    defined = [
        one for a, b in pairs if (one := bd_accuracy(anchor.curve(a), test.curve(b), options.method)) is not None
    ]
    if len(defined) < _MIN_DEFINED * len(test.resampled):
        return comparison
    return replace(comparison, bd_accuracy=figure, accuracy_interval=_interval(defined))


def compare(
    results: Results, anchor: Curve, options: ReportOptions, resamples: Resampled | None = None
) -> list[Comparison]:
    tests = [curve for curve in results.curves if curve is not anchor and curve.is_curve]
    if not tests or not anchor.is_curve:
        return []
    images, resampled = results.dataset.images, (resamples or resample(results, options.resamples)).curves

    def one(test: Curve, metric: str, against: str) -> Comparison:
        own = options if metric == results.metrics[0] else options.model_copy(update={"accuracy_range": None})
        sides = _side(anchor, metric, resampled[anchor.spec], against), _side(test, metric, resampled[test.spec])
        theirs, ours = (side.curve(side.points) for side in sides)
        result = bd_rate(theirs, ours, own.method, own.accuracy_range)
        comparison = _with_accuracy(Comparison(test.spec, anchor.spec, against, metric, result), sides, own)
        if 0 < images < FEWEST_SAMPLES:
            unit = "clips" if results.dataset.frames else "images"
            return _withheld(comparison, f"an interval needs at least {FEWEST_SAMPLES} {unit}")
        return comparison if result.bd_rate is None else _checked(comparison, sides, own)

    against = [FRONT, UNSCALED] if unscaled_points(anchor) else [FRONT]
    return [one(test, metric, curve) for test in tests for metric in results.metrics for curve in against]
