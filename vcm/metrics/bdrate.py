"""Pareto fronts and the Bjontegaard delta rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import LinearConstraint, minimize

from vcm.core.errors import UsageError, unknown

Method = Literal["pchip", "cubic"]
RatePoint = tuple[float, float]
"""A rate, and the accuracy reached at it."""

_SMALL_OVERLAP = 0.5
_FEW_POINTS = 4


@dataclass(frozen=True)
class BdRate:
    bd_rate: float | None
    """Percent change in rate at equal accuracy; negative is better. None if there is none, with a `reason`."""
    overlap: tuple[float, float] | None = None
    """The accuracy range that both curves cover, and that the figure is the mean over."""
    reason: str | None = None
    warnings: tuple[str, ...] = ()


def pareto_front(points: Sequence[RatePoint]) -> list[int]:
    """Indices, by rising rate, of the points that no other matches in accuracy at the same or a lower rate."""
    usable = [index for index, (rate, accuracy) in enumerate(points) if 0 < rate < math.inf and math.isfinite(accuracy)]
    front: list[int] = []
    for index in sorted(usable, key=lambda index: (points[index][0], -points[index][1])):
        if not front or points[index][1] > points[front[-1]][1]:
            front.append(index)
    return front


def rise_noise(points: Sequence[RatePoint], resampled: np.ndarray, span: tuple[float, float]) -> float:
    """The standard deviation of a front's rise between the two rates at which it has the accuracies of `span`.

    `resampled` holds the points' accuracies, a row for each resample.
    """
    front = pareto_front(points)
    places = np.interp(span, [points[index][1] for index in front], np.arange(len(front)))
    ends = np.array([np.interp(places, np.arange(len(front)), row) for row in resampled[:, front]])
    rises = ends[:, 1] - ends[:, 0]
    return float(rises[np.isfinite(rises)].std()) if np.isfinite(rises).any() else math.inf


def monotonic_cubic(points: Sequence[RatePoint]) -> list[RatePoint]:
    """Replace accuracies by the nearest rising, concave cubic in log rate, within 0 to 100 (Wang et al., PCS 2024)."""
    rates, accuracies = np.array(sorted(points)).T
    x = np.log10(rates) - np.log10(rates).mean()
    values, zeros, ones = np.vander(x, 4), np.zeros_like(x), np.ones_like(x)
    slopes, bends = np.stack([3 * x**2, 2 * x, ones, zeros], 1), np.stack([6 * x, 2 * ones, zeros, zeros], 1)
    fit = minimize(
        lambda terms: np.square(values @ terms - accuracies).mean(),
        [0, 0, 0, accuracies.mean()],
        jac=lambda terms: 2 * values.T @ (values @ terms - accuracies) / len(x),
        method="SLSQP",
        constraints=[LinearConstraint(np.vstack([slopes, -bends]), 0), LinearConstraint(values[[0, -1]], 0, 100)],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return list(zip(rates.tolist(), (values @ fit.x).round(6).tolist(), strict=True))


def _prepared(points: Sequence[RatePoint], name: str, method: Method, warnings: list[str]) -> np.ndarray:
    usable = [(rate, accuracy) for rate, accuracy in points if 0 < rate < math.inf and math.isfinite(accuracy)]
    if len(usable) < len(points):
        warnings.append(f"{name}: left out {len(points) - len(usable)} points without a positive rate and an accuracy")
    if method == "cubic" and len(pareto_front(usable)) < len(usable) >= _FEW_POINTS:
        usable = monotonic_cubic(usable)
        warnings.append(f"{name}: not monotonic, so a monotonic cubic was fitted to it")
    front = [usable[index] for index in pareto_front(usable)]
    if len(front) < len(usable):
        warnings.append(
            f"{name}: saturated or not monotonic; its Pareto front has {len(front)} of {len(usable)} points"
        )
    if 0 < len(front) < _FEW_POINTS:
        warnings.append(f"{name}: only {len(front)} usable point{'s' * (len(front) > 1)}, so the figure is rough")
    return np.array(front).reshape(-1, 2)


def _mean_log_rate(curve: np.ndarray, low: float, high: float) -> float:
    if len(curve) == 1:
        return math.log(curve[0, 0])
    log_rate = PchipInterpolator(curve[:, 1], np.log(curve[:, 0]))
    return float(log_rate.integrate(low, high) / (high - low) if high > low else log_rate(low))


def rate_at(points: Sequence[RatePoint], accuracy: float) -> float:
    """Along the front. It is 0 if the cheapest point already has that accuracy, and infinite if none has."""
    front = _prepared(points, "", "pchip", [])
    if not len(front) or not accuracy <= front[-1, 1] + 1e-9:
        return math.inf
    return 0.0 if accuracy <= front[0, 1] or len(front) == 1 else math.exp(_mean_log_rate(front, accuracy, accuracy))


def bd_accuracy(anchor: Sequence[RatePoint], test: Sequence[RatePoint], method: Method = "pchip") -> float | None:
    """The mean change in accuracy at equal rate, by pchip on log rate. None if the fronts share no range of rates."""
    curves = [_prepared(points, "", method, []) for points in (anchor, test)]
    if min(map(len, curves)) < 2:
        return None
    low, high = math.log(max(one[0, 0] for one in curves)), math.log(min(one[-1, 0] for one in curves))
    if not low < high:
        return None
    theirs, ours = (PchipInterpolator(np.log(one[:, 0]), one[:, 1]).integrate(low, high) for one in curves)
    return float((ours - theirs) / (high - low))


def bd_rate(
    anchor: Sequence[RatePoint],
    test: Sequence[RatePoint],
    method: Method = "pchip",
    accuracy_range: tuple[float, float] | None = None,
) -> BdRate:
    """Give the Bjontegaard delta rate: the mean change in rate at equal accuracy, by pchip on log rate.

    Args:
        anchor: Pairs of rate and accuracy, in any order. Each curve is first cut to its Pareto front.
        test: The same for the codec under test.
        method: With `cubic`, a curve that is not monotonic is replaced by MPEG's monotonic cubic fit.
        accuracy_range: Narrows the range that the curves share.

    Returns:
        The change in percent with the range that it covers, or the reason why there is none.

    Example:
        >>> round(bd_rate([(0.2, 30), (0.4, 35)], [(0.1, 30), (0.2, 35)]).bd_rate)
        -50
    """
    if method not in ("pchip", "cubic"):
        raise UsageError(unknown("method", method, ("pchip", "cubic")))
    warnings: list[str] = []
    curves = [_prepared(anchor, "anchor", method, warnings), _prepared(test, "test", method, warnings)]
    if not all(len(curve) for curve in curves):
        return BdRate(None, None, "a curve has no usable point", tuple(warnings))
    spans = [(float(curve[0, 1]), float(curve[-1, 1])) for curve in curves] + (
        [accuracy_range] if accuracy_range else []
    )
    low, high = max(span[0] for span in spans), min(span[1] for span in spans)
    if low > high:
        named = zip(("anchor", "test", "asked for"), spans, strict=False)
        ranges = ", ".join(f"{name} {start:.4g} to {end:.4g}" for name, (start, end) in named)
        return BdRate(None, None, f"the accuracy ranges do not overlap ({ranges})", tuple(warnings))
    if low == high:
        warnings.append(f"the curves share the single accuracy {low:.4g}; the figure is the change in rate there")
    elif high - low < _SMALL_OVERLAP * min(end - start for start, end in spans):
        warnings.append("the curves overlap in less than half of either's accuracy range")
    change = _mean_log_rate(curves[1], low, high) - _mean_log_rate(curves[0], low, high)
    return BdRate(100 * math.expm1(change), (low, high), None, tuple(warnings))
