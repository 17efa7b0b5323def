"""Walking a wavelet pyramid from coarse to fine. It knows nothing of pictures, bytes or gradients.

low band -> for each level: prior -> quantiser
                              ^-- inverse wavelet --'
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcm.codec.blocks.tiles import Tile, tiles
from vcm.codec.entropy.integers import UNIT
from vcm.codec.wavelet.level_scan import Conditioner, EntropyModel, Forecast, scan_level
from vcm.codec.wavelet.transform import LEVELS, Bands, level_shape, synthesise
from vcm.core.arrays import Array, join, like, zeros
from vcm.core.types import Size

TILE = 512
"""Priors run on tiles of a level. The wavelet does not, so tiles leave no seams."""
LOW_STEP = 1.75
RD_LAMBDA = 0.4
"""Squared quantiser steps that the quantiser gives up to save a bit."""

_UNHALVED_LEVELS = 2


class Aim(NamedTuple):
    """What an encoder wants of a level, or of a pass."""

    bands: Array
    gate: Array | None = None
    """Scales each sample's difference from the prior's mean. The decoder never learns it."""


Aims = Callable[[int, Tile, Array], Aim]
"""For a tile of a level, where 0 is the finest, given the tile's decoded low band in steps."""
Conditioners = Callable[[int, Tile], Conditioner | None]
Quantiser = Callable[[Forecast, Aim | None], Array]
"""Gives a pass's quantised differences from the mean. A decoder has no aim."""


def halvings_at(level: int) -> int:
    return max(0, level - _UNHALVED_LEVELS)


def _code_pass(quantise: Quantiser, aims: list[list[Array]], forecast: Forecast) -> Array:
    return quantise(forecast, Aim(*(passes[forecast.number] for passes in aims)) if aims else None)


def scan_pyramid(
    priors: Sequence[EntropyModel],
    quantise: Quantiser,
    low: Array,
    size: Size,
    condition: Array,
    aims: Aims | None = None,
    guides: Conditioners | None = None,
) -> Iterator[Bands]:
    """Gives each decoded level, the coarsest first.

    `priors` run from the finest level, and the last serves all that are left. The finest may code luma alone, and then
    gives only that. `condition` is batch x the values that hold for a whole image.
    """
    exact = priors[0].exact
    unit = UNIT if exact else 1
    details = zeros((len(low), 9, *level_shape(size.height, size.width, LEVELS + 1)), low)
    for level in reversed(range(LEVELS)):
        prior, shape = priors[min(level, len(priors) - 1)], level_shape(size.height, size.width, level + 1)
        if prior.passes.colours == 1:
            low, details = low[:, :1], details[:, ::3]
        if level < LEVELS - 1:
            low = synthesise(low, details, *shape, exact)
        conditions = join([condition, like(np.eye(LEVELS)[[level] * len(low)], condition)]) * unit
        parents, details = details, zeros((len(low), details.shape[1], *shape), low)
        for tile in tiles(*shape, TILE):
            aim = aims(level, tile, low[..., *tile] / unit) if aims else ()
            rows, columns = (slice(side.start // 2, (side.stop + 1) // 2) for side in tile)
            details[..., *tile] = scan_level(
                prior,
                partial(_code_pass, quantise, [prior.passes.split(part) for part in aim if part is not None]),
                low[..., *tile],
                parents[..., rows, columns],
                conditions,
                halvings_at(level),
                guides(level, tile) if guides else None,
            )
        yield Bands(low, details)
