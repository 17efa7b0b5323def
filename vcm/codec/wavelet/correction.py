"""Correcting a prior's forecast of each coefficient by a prediction of it, from a coarser layer or an earlier frame.

A small network reads how far the prediction is from the prior's mean and how busy it is nearby. It says how far to
move the mean towards it, and how much surer to be. It sees only magnitudes, so signs cannot matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vcm.codec.entropy.array_conv import FLOATS_AT_ONCE, ArrayConv, Weights
from vcm.codec.entropy.integers import UNIT, compand, divided, floored
from vcm.codec.wavelet.passes import Passes
from vcm.core.arrays import Array, cast, detached, library

CLUES = 4
"""For each coefficient, besides the prediction itself."""
INPUTS = 4 + CLUES
OUTPUTS = 3
LEAST_TRUST = 12
"""In 1/64ths, for a cautious correction."""

Network = Callable[[Array, Array], Array]
"""Takes the conditions, and batch x `INPUTS` x rows x columns."""


class Prediction(NamedTuple):
    """Of one level, or of its first colour alone."""

    bands: Array
    clues: list[Array]
    """Each has the shape of `bands`."""
    condition: Array


class ExactCorrector:
    """The network, in integer arithmetic under NumPy. Its weights are those of a `Corrector`."""

    def __init__(self, weights: Weights) -> None:
        self._start, self._enter = (ArrayConv.named(weights, name, exact=True) for name in ("start", "enter"))
        self._middle, self._leave = (ArrayConv.named(weights, name, True, rectify=True) for name in ("middle", "leave"))

    def __call__(self, condition: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        start, columns, outputs = self._start.of_columns(condition.T), inputs.reshape(INPUTS, -1), []
        for first in range(0, columns.shape[1], count := FLOATS_AT_ONCE // (2 * len(start))):
            hidden = self._enter.of_columns(columns[:, first : first + count])
            hidden += start
            outputs.append(self._leave.of_columns(self._middle.of_columns(hidden, overwrite=True), overwrite=True))
        return np.concatenate(outputs, 1)


def _product(values: Array, factors: Array, exact: bool) -> Array:
    return cast(floored(cast(values, "float64") * factors / UNIT, exact), "float32") if exact else values * factors


class Correction:
    """A `Conditioner` for one level, whose prior codes in these `passes` and sees values halved `halvings` times.

    A `cautious` one leaves a mean exactly as it is unless it would move it far, so that nothing creeps in a clip.
    """

    def __init__(
        self,
        network: Network,
        prediction: Prediction,
        passes: Passes,
        halvings: int,
        exact: bool,
        cautious: bool = False,
    ) -> None:
        self._cautious = cautious
        own = passes._replace(colours=prediction.bands.shape[1] // 3)
        self._network, self._condition, self._shrink, self._exact = network, prediction.condition, 2**halvings, exact
        self._bands, *self._clues = (own.split(maps) for maps in (prediction.bands, *prediction.clues))
        self._places = [
            [index for index, place in enumerate(places) if place % passes.colours < own.colours]
            for places in passes.places
        ]

    def __call__(self, number: int, mean: Array, log2_scale: Array) -> tuple[Array, Array]:
        if not (some := self._places[number]):
            return mean, log2_scale
        exact, known, usual, scale = self._exact, self._bands[number], mean[:, some], log2_scale[:, some]
        gap = known - usual
        sizes = [compand(divided(x, by * self._shrink, exact), exact) for x, by in ((gap, 1), (gap, 8), (usual, 2))]
        inputs = library(gap).stack([*sizes, divided(scale, 2, exact), *(clue[number] for clue in self._clues)], 1)
        outputs = self._network(self._condition, inputs.reshape(len(gap), INPUTS, -1, gap.shape[3]))
        outputs, limit = cast(outputs, "float32").reshape(len(gap), OUTPUTS, *gap.shape[1:]), 2 * (UNIT if exact else 1)
        trust, gain = (divided(outputs[:, which], 4, exact).clip(-limit, limit) for which in (0, 1))
        mean, log2_scale = mean + 0, log2_scale + 0
        if self._cautious:
            trust = trust - detached(trust * (trust < limit * LEAST_TRUST / (2 * UNIT)))
            mean[:, some] = usual + _product(gap, trust, exact)
        else:
            mean[:, some] = usual + _product(gap, trust, exact) + _product(known, gain, exact)
        log2_scale[:, some] = scale + outputs[:, 2]
        return mean, log2_scale
