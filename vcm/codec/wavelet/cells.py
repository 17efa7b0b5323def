"""A level's bands as planes of its 2 x 2 cells, on which the kernels work. Planes run by phase and then by channel."""

from functools import lru_cache

import numpy as np

from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.convolution import Grid
from vcm.codec.entropy.simd import aligned


@kernel
def _split(maps: np.ndarray, pitch: int, planes: np.ndarray) -> None:
    channels, height, width = maps.shape
    for channel in range(channels):
        for y in range(height):
            source, first, at = maps[channel, y], y % 2 * 2 * channels + channel, y // 2 * pitch
            even, odd = planes[first, at:], planes[first + channels, at:]
            for x in range(width // 2):
                even[x], odd[x] = source[np.uintp(2 * x)], source[np.uintp(2 * x + 1)]
            odd[width // 2] = odd[pitch - 1] = even[pitch - 1] = 0
            even[(width - 1) // 2] = source[(width - 1) // 2 * 2]
    for number in range(len(planes)):
        rest = planes[number, (height + (number < 2 * channels)) // 2 * pitch :]
        for x in range(len(rest)):
            rest[x] = 0


@kernel
def _merge(planes: np.ndarray, pitch: int, maps: np.ndarray) -> None:
    channels, height, width = maps.shape
    for channel in range(channels):
        for y in range(height):
            target, first, at = maps[channel, y], y % 2 * 2 * channels + channel, y // 2 * pitch
            even, odd = planes[first, at:], planes[first + channels, at:]
            target[width - 1] = even[(width - 1) // 2]
            for x in range(width // 2):
                target[np.uintp(2 * x)], target[np.uintp(2 * x + 1)] = even[x], odd[x]


class Cells(Grid):
    """Of a level, or of a tile of one, with this many samples in each band."""

    def __init__(self, height: int, width: int) -> None:
        super().__init__(-(-height // 2), -(-width // 2))
        self._shape = height, width
        self.inside = self.split(np.ones((1, 1, height, width)))
        """For each of a cell's four phases, 1 where it lies within the level and 0 elsewhere."""

    def empty(self, count: int) -> np.ndarray:
        """Planes with room to read a row beyond their end."""
        return aligned((count, self.length + self.margin | 16), np.float32)

    def split(self, maps: np.ndarray) -> np.ndarray:
        """Of one picture's maps, with zeros outside them."""
        assert maps.shape[2:] == self._shape
        _split(np.ascontiguousarray(maps[0], np.float32), self.pitch, planes := self.empty(4 * maps.shape[1]))
        return planes

    def merge(self, planes: np.ndarray) -> np.ndarray:
        _merge(planes, self.pitch, (maps := np.empty((1, len(planes) // 4, *self._shape), np.float32))[0])
        return maps


cells_of = lru_cache(32)(Cells)
