"""Choosing which of a codec's points to measure on a whole set, from how all of them did on a sample of it.

A sample tells rates well and scores badly, so its scores are first smoothed over the grid.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from vcm.core.types import Point
from vcm.metrics.bdrate import RatePoint, pareto_front

SPACING = 1.5
"""The least ratio of rates between the points of a curve. One step of MPEG's QPs is about 1.8."""

_RATE_REACH, _SCALE_REACH = 1.0, 0.7
"""Of the smoothing, in natural logarithms: about two steps of the grid each."""


def _smoothed(rates: np.ndarray, scores: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Local quadratic regression, which follows a plateau as a polynomial would not."""
    result = np.empty(len(scores))
    for index in range(len(scores)):
        x, y = np.log(rates / rates[index]) / _RATE_REACH, np.log(scales / scales[index]) / _SCALE_REACH
        weights = np.exp(-(x * x + y * y) / 4)
        terms = np.stack([x**0, x, y, x * x, x * y, y * y], 1)
        result[index] = np.linalg.lstsq(terms * weights[:, None], scores * weights, rcond=None)[0][0]
    return result


class FrontSearch:
    """Points go by their numbers. `sampled` holds their rates and scores on the sample, and NaN for any that failed.

    Each method is given the scores on the whole set so far, and gives the points to measure next, or none when done.
    """

    def __init__(self, points: Sequence[Point], sampled: Sequence[RatePoint]) -> None:
        self._rates, self._scores = np.array(sampled, float).T
        usable = np.flatnonzero(np.isfinite(self._scores) & (self._rates > 0))
        known = [scale for point in points if isinstance(scale := point.get("scale"), int)]
        if len(set(known)) > 1:  # The scale at which a network sees large images lies below the grid's.
            scales = np.array([one if (one := point.get("scale")) in known else min(known) / 2 for point in points])
            self._scores[usable] = _smoothed(self._rates[usable], self._scores[usable], scales[usable])
        self._front = pareto_front(list(zip(self._rates, self._scores, strict=True)))
        dearer = (int(index) for index in usable if self._rates[index] > self._rates[self._front[-1]])
        self._dearer = sorted(dearer, key=lambda index: self._rates[index])
        """No better than the front's top on the sample, which may have been chance."""

    def _is_dent(self, low: int, middle: int, high: int) -> bool:
        """Whether a point lies below the line between two others that are close enough to do without it."""
        x, y = np.log(self._rates[[low, middle, high]]), self._scores[[low, middle, high]]
        return bool(x[2] - x[0] < 1.5 * math.log(SPACING) and y[1] < np.interp(x[1], x[::2], y[::2]))

    def _spaced(self) -> list[int]:
        hull: list[int] = []
        for index in self._front:
            while len(hull) > 1 and self._is_dent(hull[-2], hull[-1], index):
                hull.pop()
            hull.append(index)
        kept = hull[-1:]
        for index in hull[-2::-1]:
            if self._rates[kept[-1]] > SPACING * self._rates[index] or index == hull[0]:
                kept.append(index)
        return kept

    def for_curve(self, measured: Mapping[int, float], goal: float) -> list[int]:
        """Points that span the front. Dearer ones follow for as long as none has reached the goal."""
        if not measured:
            return self._spaced()
        if any(score >= goal for score in measured.values()):
            return []
        top = max(self._rates[index] for index in measured)
        left = [index for index in self._dearer if self._rates[index] > top]
        return [index for index in left if self._rates[index] > SPACING * top][:1] or left[-1:]

    def for_goal(self, measured: Mapping[int, float], goal: float) -> list[int]:
        """Towards the cheapest point that reaches the goal: from the sample's guess, by steps and then by halves."""
        chain = [*self._front, *self._dearer]
        if not measured:
            return [index for index in self._front if self._scores[index] >= goal][:1] or self._front[-1:]
        places = {chain.index(index): score >= goal for index, score in measured.items()}
        high = min((place for place, reached in places.items() if reached), default=len(chain))
        low = max((place for place, reached in places.items() if not reached and place < high), default=-1)
        if high - low == 1:
            return []
        if low < 0:
            return [chain[max(0, high - len(places))]]
        return [chain[min(len(chain) - 1, low + len(places)) if high == len(chain) else (low + high) // 2]]
