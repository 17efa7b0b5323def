"""What the entropy model is told of an inter frame, and the arithmetic that its two forms share."""

from typing import NamedTuple

import numpy as np

from vcm.codec.blocks.tiles import Tile, scaled
from vcm.codec.entropy.compiled import inlined
from vcm.codec.entropy.integers import UNIT, divided
from vcm.codec.layers.base.inter.scene import CLUES, COLOUR_LEVEL
from vcm.codec.wavelet.correction import Prediction
from vcm.codec.wavelet.exact_coder import quality_condition
from vcm.codec.wavelet.formulas import product
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.transform import Pyramid
from vcm.core.arrays import Array, clip, maxima_of_four

PASSES = (Passes(1, 2), Passes(1, 2), Passes(3, 2))
"""From the finest level. The last serves four."""
STATES = 32
STIRRED = 0.25
"""In steps. Where nothing moved, a mean is zero unless the low band has changed by more than this."""

_USUAL_STEP, _STEPS_PER_OCTAVE = 4, 4


class Steps(NamedTuple):
    """A frame's own steps, from 0 to 15, each in quarters of an octave from half the layer's."""

    finest: int
    fine: int
    luma: int
    """Of the four coarser levels."""
    colour: int

    def octaves(self) -> np.ndarray:
        return (np.array(self, np.float32) - _USUAL_STEP) / _STEPS_PER_OCTAVE


def context_size(colours: int) -> int:
    return 51 * colours + 1 + CLUES


@inlined
def mean_of(predicted: Array, offset: Array, trust: Array, halvings: int, exact: bool) -> Array:
    """What is added to a predicted detail. A trust of -4 takes it away, so that the detail is coded as in a still."""
    unit = UNIT if exact else 1
    return offset * (1 << halvings) + product(predicted, clip(divided(trust, 4, exact), -unit, unit), exact)


class Conditions(NamedTuple):
    """Of the coded area, in 1/64ths of a step."""

    predicted: Pyramid
    clues: np.ndarray
    """For each block of motion."""
    quality: float
    steps: Steps

    @property
    def whole(self) -> np.ndarray:
        """What holds for every level."""
        return np.concatenate([quality_condition(self.quality), self.steps.octaves()[None]], 1)

    def prediction(self, level: int, tile: Tile) -> Prediction:
        """Its clues are the predicted low band, and the blocks' clues for each 2 x 2 cell."""
        clues = self.clues
        if level < COLOUR_LEVEL:
            clues = clues.repeat(1 << COLOUR_LEVEL - level, 3).repeat(1 << COLOUR_LEVEL - level, 2)
        for _ in range(level - COLOUR_LEVEL):
            clues = maxima_of_four(clues)
        low, details = (bands[level][..., *tile] for bands in self.predicted[:2])
        octaves = self.steps.octaves()[None, [min(level, COLOUR_LEVEL), 3, 3]]
        return Prediction(details, [low, clues[..., *scaled(tile, 0.5)]], octaves * UNIT)
