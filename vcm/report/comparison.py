"""BD-rates of each curve against the anchor, with a paired bootstrap over images."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcm.core.errors import UsageError, unknown
from vcm.metrics.bdrate import BdRate, RatePoint, bd_rate, pareto_front
from vcm.metrics.choose import metric_for
from vcm.metrics.metric import bits_per_pixel
from vcm.report.options import ReportOptions
from vcm.report.results import Curve, Results

CONFIDENCE = 95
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
    interval: tuple[float, float] | None
    no_interval: str | None
    """Why there is no interval."""


def choose_anchor(curves: Sequence[Curve], wanted: str | None) -> Curve:
    for name in [wanted] if wanted else ["vtm", "vvc"]:
        for curve in sorted(curves, key=lambda curve: curve.spec != name):
            if name in (curve.spec, curve.name):
                return curve
    if wanted:
        raise UsageError(unknown("anchor", wanted, [curve.spec for curve in curves]))
    return next((curve for curve in curves if curve.name != "vcm"), curves[0])


def unscaled_points(curve: Curve) -> list[int]:
    """The points at 100% scale, if the curve has others too."""
    indices = [index for index, point in enumerate(curve.points) if point.point.get("scale") == 100]
    return indices if len(indices) < len(curve.points) else []


def _resampled(results: Results, curve: Curve, weights: np.ndarray) -> dict[str, np.ndarray] | None:
    """For each metric: resamples x points x (rate, accuracy)."""
    if not len(weights) or not all(point.samples for point in curve.points):
        return None
    metric = metric_for(results.task, results.dataset.protocol)
    chunks = np.split(weights, range(_RESAMPLES_AT_ONCE, len(weights), _RESAMPLES_AT_ONCE))
    rates = np.stack([bits_per_pixel(point.samples, weights) for point in curve.points], 1)
    scores = [[metric.score(point.samples, chunk) for chunk in chunks] for point in curve.points]
    return {
        name: np.stack([rates, np.stack([np.concatenate([chunk[name] for chunk in point]) for point in scores], 1)], 2)
        for name in results.metrics
    }


def _interval(figures: Sequence[float | None]) -> tuple[tuple[float, float] | None, str | None]:
    defined = [figure for figure in figures if figure is not None]
    if len(defined) < _MIN_DEFINED * len(figures):
        return None, f"{len(figures) - len(defined)} of {len(figures)} resamples have no overlap"
    low, high = np.percentile(defined, [50 - CONFIDENCE / 2, 50 + CONFIDENCE / 2])
    return (float(low), float(high)), None


def compare(results: Results, options: ReportOptions) -> list[Comparison]:
    """Every codec is scored on the same resamples of the images, so what they share cancels."""
    anchor, images = choose_anchor(results.curves, options.anchor), results.dataset.images
    if len(results.curves) < 2:
        return []
    resamples = options.resamples if images > 1 else 0
    weights = (
        np.random.default_rng(0).multinomial(images, [1 / max(images, 1)] * max(images, 1), resamples).astype(float)
    )
    resampled = {curve.spec: _resampled(results, curve, weights) for curve in results.curves}
    subsets = {"Pareto front": list(range(len(anchor.points))), "100% scale": unscaled_points(anchor)}

    def one(test: Curve, metric: str, against: str) -> Comparison:
        def figure(anchor_points: Sequence[RatePoint], test_points: Sequence[RatePoint]) -> BdRate:
            limits = options.accuracy_range if metric == results.metrics[0] else None
            chosen = [anchor_points[index] for index in subsets[against]]
            theirs = _as_curve(chosen, against == "Pareto front" and _is_grid(anchor))
            return bd_rate(theirs, _as_curve(test_points, _is_grid(test)), options.method, limits)

        result = figure(anchor.rate_points(metric), test.rate_points(metric))
        theirs, ours = resampled[anchor.spec], resampled[test.spec]
        interval: tuple[float, float] | None = None
        reason: str | None = (
            "one image or clip gives no interval" if images == 1 else "no per-image results to resample"
        )
        if result.bd_rate is not None and theirs and ours:
            pairs = zip(theirs[metric].tolist(), ours[metric].tolist(), strict=True)
            interval, reason = _interval([figure(*pair).bd_rate for pair in pairs])
        return Comparison(test.spec, anchor.spec, against, metric, result, interval, reason)

    return [
        one(test, metric, against)
        for test in results.curves
        if test is not anchor
        for metric in results.metrics
        for against, indices in subsets.items()
        if indices
    ]


def _is_grid(curve: Curve) -> bool:
    return any(len({point.point.get(axis) for point in curve.points}) > 1 for axis in ("scale", "frame_step"))


def _as_curve(points: Sequence[RatePoint], is_grid: bool) -> list[RatePoint]:
    """A grid of scales and QPs is meant to be cut to its front, which then deserves no warning."""
    return [points[index] for index in pareto_front(points)] if is_grid else list(points)
