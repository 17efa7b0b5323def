"""The order in which a wavelet level is coded: a few passes over its 2 x 2 cells, with colour one pass behind luma.

With four luma passes, each holds one sample of each luma band, at three different places in the cell. The next pass
holds the two colours at those same places.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from vcm.core.arrays import Array, evened, join, permuted

_PHASE_ORDER = (0, 3, 1, 2)
_BAND_PHASES = (0, 3, 2)


def to_cells(maps: Array) -> Array:
    """A cell's values become channels, by phase and then by the maps' own channel. Odd sides get zeros."""
    batch, channels, height, width = (maps := evened(maps, repeat=False)).shape
    cells = maps.reshape(batch, channels, height // 2, 2, width // 2, 2)
    return permuted(cells, 0, 3, 5, 1, 2, 4).reshape(batch, -1, height // 2, width // 2)


@cache
def _places(colours: int, luma_passes: int) -> list[list[int]]:
    numbers = [
        _PHASE_ORDER.index(phase ^ band_phase) * luma_passes // 4 + (colour > 0)
        for phase in range(4)
        for band_phase in _BAND_PHASES
        for colour in range(colours)
    ]
    return [[place for place, one in enumerate(numbers) if one == number] for number in range(max(numbers) + 1)]


class Passes(NamedTuple):
    colours: int = 3
    luma_passes: int = 4

    @property
    def places(self) -> list[list[int]]:
        """For each pass, its places among a cell's values, which run by phase, then band, then colour."""
        return _places(*self)

    def split(self, bands: Array) -> list[Array]:
        """Each pass as batch x places x cell rows x cell columns."""
        cells = to_cells(bands)
        return [cells[:, some] for some in self.places]

    def merge(self, passes: list[Array], height: int, width: int) -> Array:
        cells = join(passes)[:, np.concatenate(self.places).argsort().tolist()]
        batch, _, rows, columns = cells.shape
        # Columns and then rows: one six-way transposition would copy two values at a time.
        phases = cells.reshape(batch, 2, 2, -1, rows, columns)
        wide = join([phases[:, :, side, ..., None] for side in range(2)], 5)
        return permuted(wide, 0, 2, 3, 1, 4, 5).reshape(batch, -1, 2 * rows, 2 * columns)[:, :, :height, :width]
