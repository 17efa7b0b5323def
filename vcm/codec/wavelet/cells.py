"""A level's bands as planes of its 2 x 2 cells, one for each place in a cell, on which the kernels work."""

from functools import cache, lru_cache

import numpy as np

from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.convolution import Grid
from vcm.codec.entropy.simd import aligned
from vcm.codec.wavelet.passes import Passes


@cache
def sources_of(passes: Passes, number: int, colours: int | None = None) -> np.ndarray:
    """For each place of a pass: its channel, and its row and column in the cell.

    With `colours`, these are in bands with only that many, and the channel of any other colour is -1.
    """
    phases, channels = np.divmod(passes.places[number], 3 * passes.colours)
    band, colour = np.divmod(channels, passes.colours)
    colours = colours or passes.colours
    return np.stack([np.where(colour < colours, band * colours + colour, -1), *np.divmod(phases, 2)], 1)


@kernel
def _split(maps: np.ndarray, sources: np.ndarray, rows: int, pitch: int, planes: np.ndarray) -> None:
    _, height, width = maps.shape
    for number in range(len(sources)):
        channel, down, across = sources[number, 0], sources[number, 1], sources[number, 2]
        inside = (width - across + 1) // 2
        for y in range(rows):
            source, target = maps[channel, min(2 * y + down, height - 1)], planes[number, y * pitch :]
            shifted = source[across:]
            for x in range(inside):
                target[x] = shifted[np.uintp(2 * x)]
            for x in range(inside, pitch):
                target[np.uintp(x)] = source[width - 1]
        rest = planes[number, rows * pitch :]
        for x in range(len(rest)):
            rest[x] = 0


@kernel
def _merge(planes: np.ndarray, sources: np.ndarray, pitch: int, maps: np.ndarray) -> None:
    _, height, width = maps.shape
    for number in range(len(sources)):
        channel, down, across = sources[number, 0], sources[number, 1], sources[number, 2]
        for y in range((height - down + 1) // 2):
            source, target = planes[number, y * pitch :], maps[channel, 2 * y + down, across:]
            for x in range((width - across + 1) // 2):
                target[np.uintp(2 * x)] = source[x]


class Cells(Grid):
    """Of a level, or of a tile of one, with this many samples in each band."""

    def __init__(self, height: int, width: int) -> None:
        super().__init__(-(-height // 2), -(-width // 2))
        self.inside = aligned((4, self.length), np.float32, np.zeros)
        """For each of a cell's four phases, 1 where it lies within the level and 0 elsewhere."""
        for phase, plane in enumerate(self.rows_of(self.inside)):
            plane[: (height + 1 - phase // 2) // 2, : (width + 1 - phase % 2) // 2] = 1

    def empty(self, count: int) -> np.ndarray:
        return aligned((count, self.length), np.float32)

    def split(self, maps: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """From contiguous maps of one picture. Beyond an edge, its sample repeats."""
        _split(maps[0], sources, self.rows, self.pitch, planes := self.empty(len(sources)))
        return planes

    def merge(self, planes: np.ndarray, sources: np.ndarray, maps: np.ndarray) -> None:
        _merge(planes, sources, self.pitch, maps[0])


cells_of = lru_cache(32)(Cells)
