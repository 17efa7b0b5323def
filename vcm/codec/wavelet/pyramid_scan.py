"""The coarse-to-fine scan of a wavelet pyramid, for training and coding alike. It knows nothing of pictures or bytes.

low band -> for each level: entropy model -> quantiser
                              ^-- inverse wavelet --'
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from vcm.codec.blocks.tiles import Tile, tiles
from vcm.codec.entropy.integers import UNIT
from vcm.codec.wavelet.correction import Conditioning, Prediction
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.transform import LEVELS, Bands, level_shape, synthesise
from vcm.core.arrays import Array, join, like, zeros
from vcm.core.types import Size

TILE = 512
"""Entropy models run on tiles of a level. The wavelet does not, so tiles leave no seams."""
LOW_STEP = 1.75
RD_LAMBDA = 0.4
"""Squared quantiser steps that the quantiser gives up to save a bit."""

_UNHALVED_LEVELS = 2


class Aim(NamedTuple):
    """What an encoder wants of a level, or of a pass."""

    bands: Array
    gate: Array | None = None
    """Scales each sample's difference from the forecast's mean. The decoder never learns it."""


Aims = Callable[[int, Tile, Array], Aim]
"""For a tile of a level, where 0 is the finest, given the tile's decoded low band."""


class Level(NamedTuple):
    """What an entropy model is given of a level, or of a tile of one."""

    low: Array
    parents: Array
    """The bands of the level above."""
    condition: Array
    halvings: int
    """The network sees all values halved this often."""
    aim: Aim | None
    prediction: Prediction | None = None
    corrector: Any = None
    cautious: bool = False


class EntropyModel(Protocol):
    passes: Passes

    def scan(self, quantise: Any, level: Level) -> Array:
        """Code the level pass by pass, and give its decoded bands."""


def _serving(level: int, networks: Sequence[Any]) -> Any:
    return networks[min(level, len(networks) - 1)]


def scan_pyramid(
    models: Sequence[EntropyModel],
    quantise: Any,
    low: Array,
    size: Size,
    condition: Array,
    aims: Aims | None = None,
    known: Conditioning | None = None,
    keeps_finest: bool = True,
) -> Iterator[Bands]:
    """Gives each decoded level, the coarsest first. NumPy arrays are exact, and tensors are in steps.

    `models` run from the finest level, and the last serves all that are left. The finest may code luma alone, and then
    gives only that. `condition` is batch x the values that hold for a whole image.
    """
    exact = isinstance(low, np.ndarray)
    details = zeros((len(low), 9, *level_shape(size.height, size.width, LEVELS + 1)), low)
    for level in reversed(range(LEVELS)):
        model, shape = _serving(level, models), level_shape(size.height, size.width, level + 1)
        if model.passes.colours == 1:
            low, details = low[:, :1], details[:, :: details.shape[1] // 3]
        if level < LEVELS - 1:
            low = synthesise(low, details, *shape, exact)
        conditions = join([condition, like(np.eye(LEVELS)[[level] * len(low)], condition)]) * (UNIT if exact else 1)
        parents, details = details, zeros((len(low), details.shape[1], *shape), low)
        for tile in tiles(*shape, TILE):
            above = parents[..., *(slice(side.start // 2, (side.stop + 1) // 2) for side in tile)]
            aim = aims(level, tile, low[..., *tile]) if aims else None
            guide = (known.predict(level, tile), _serving(level, known.correctors), known.cautious) if known else ()
            halvings = max(0, level - _UNHALVED_LEVELS)
            decoded = model.scan(quantise, Level(low[..., *tile], above, conditions, halvings, aim, *guide))
            if decoded.shape == details.shape:
                details = decoded
            elif level or keeps_finest:
                details[..., *tile] = decoded
        yield Bands(low, details)
