"""The CDF 9/7 wavelet (Cohen, Daubechies and Feauveau, 1992) by lifting, and an orthonormal colour transform.

The wavelet is scaled to be nearly orthonormal. Its coefficients are multiples of 2**-14, so it can also run in exact
arithmetic. It runs on the kernels of `lifting.py`, and under torch only where that has gradients to find or a GPU.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from vcm.codec.wavelet import lifting
from vcm.codec.wavelet.lifting import HIGH_GAIN, LIFTING, LOW_GAIN
from vcm.core.arrays import Array, along, as_numpy, evened, join, library, like
from vcm.core.types import Pixels, Size

LEVELS = 6
GREY = 118.0
OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def mixed(matrix: Array, maps: Array) -> Array:
    """Each run of three channels times a matrix, or times each sample's own."""
    runs = maps.reshape(len(maps), -1, 3, maps.shape[2] * maps.shape[3])
    return (like(matrix, maps).reshape(-1, 1, 3, 3) @ runs).reshape(maps.shape)


def to_opponent_colours(rgb: Array) -> Array:
    return mixed(OPPONENT_COLOURS, rgb)


def to_rgb(opponent: Array) -> Array:
    return mixed(OPPONENT_COLOURS.T, opponent)


def to_pixels(maps: Array, matrix: np.ndarray) -> Pixels:
    """The RGB that this matrix makes of one picture's planes, with grey added."""
    planes, pixels = _planes(maps)[0], np.empty((*maps.shape[2:], 3), np.uint8)
    weights = tuple(tuple(map(np.float32, (*row, GREY))) for row in matrix)
    lifting.mix_planes(planes.reshape(3, -1), weights, pixels.reshape(-1))
    return pixels


def level_shape(height: int, width: int, halvings: int) -> tuple[int, int]:
    return -(-height >> halvings), -(-width >> halvings)


def _needs_torch(*arrays: Array) -> bool:
    return any(not isinstance(x, np.ndarray) and (x.requires_grad or x.device.type != "cpu") for x in arrays)


def _planes(maps: Array) -> np.ndarray:
    return np.ascontiguousarray(as_numpy(maps), np.float32)


def _as_type_of(result: np.ndarray, x: Array) -> Array:
    return result if isinstance(x, np.ndarray) else library(x).from_numpy(result)


def _lifted(halves: list[Array], axis: int, steps: Iterable[int], sign: int) -> list[Array]:
    for step in steps:
        source = halves[step % 2]
        parts = (slice(1), slice(-1)) if step % 2 else (slice(1, None), slice(-1, None))
        sums = source + join([along(source, axis, part) for part in parts], axis)
        halves[1 - step % 2] = halves[1 - step % 2] + sums * (sign * float(LIFTING[step]))
    return halves


def _split(x: Array, axis: int) -> list[Array]:
    return _lifted([along(x, axis, slice(first, None, 2)) for first in (0, 1)], axis, range(4), 1)


def _merged(low: Array, high: Array, axis: int) -> Array:
    return library(low).stack(_lifted([low, high], axis, range(4)[::-1], -1), axis + 1).flatten(axis, axis + 1)


def _analysed(planes: Iterable[np.ndarray], shape: tuple[int, ...], detailed: int, exact: bool) -> "Bands":
    """`shape` is batch x colours x height x width, and the planes come in that order."""
    batch, colours, (rows, columns) = *shape[:2], level_shape(*shape[2:], 1)  # type: ignore[call-arg]
    low = np.empty((batch, colours, rows, columns), np.float32)
    details, ring = np.empty((batch, 3, detailed, rows, columns), np.float32), lifting.ring_for(columns)
    for (sample, colour), plane in zip(np.ndindex(batch, colours), planes, strict=True):
        lifting.analyse(plane, low[sample, colour], details[sample], colour, ring, exact)
    return Bands(low, details.reshape(batch, 3 * detailed, rows, columns))


def analyse(x: Array, exact: bool = False, detailed: int | None = None) -> "Bands":
    """One level: the low band, and three detail bands stacked along channels. Odd sides repeat their last sample.

    With `detailed`, only that many of the colours have details.
    """
    detailed = x.shape[1] if detailed is None else detailed
    if not _needs_torch(x):
        return _analysed(_planes(x).reshape(-1, *x.shape[2:]), x.shape, detailed, exact).each(
            lambda y: _as_type_of(y, x)
        )
    (low, across), (down, diagonal) = (_split(half, 3) for half in _split(evened(x, repeat=True), 2))
    return Bands(low / HIGH_GAIN, join([band[:, :detailed] for band in (across, down, diagonal / LOW_GAIN)]))


def synthesise(low: Array, details: Array, height: int, width: int, exact: bool = False) -> Array:
    """Undo one level. With `exact`, inputs and result are whole numbers, the same on every machine."""
    batch, colours, rows, columns = low.shape
    if _needs_torch(low, details):
        across, down, diagonal = details.split(colours, 1)
        upper, lower = _merged(low * HIGH_GAIN, across, 3), _merged(down, diagonal * LOW_GAIN, 3)
        return _merged(upper, lower, 2)[:, :, :height, :width]
    lows, bands = _planes(low), _planes(details).reshape(batch, 3, colours, rows, columns)
    result = np.empty((batch, colours, min(height, 2 * rows), min(width, 2 * columns)), np.float32)
    ring = lifting.ring_for(columns)
    for sample, colour in np.ndindex(batch, colours):
        lifting.synthesise(lows[sample, colour], bands[sample], colour, result[sample, colour], ring, exact)
    return _as_type_of(result, low)


class Bands(NamedTuple):
    """One level."""

    low: Array
    details: Array

    def each(self, change: Callable[[Array], Array]) -> "Bands":
        return Bands(change(self.low), change(self.details))


def analyse_pixels(pixels: Pixels, matrix: np.ndarray, halvings: int = 0, detailed: int = 3) -> Bands:
    """The finest level of the colours that this matrix makes, less grey, after some halvings of the picture."""
    samples = np.ascontiguousarray(pixels).reshape(-1).view()
    samples.flags.writeable = False  # Or each kind of array would have a kernel of its own.

    def plane(row: np.ndarray) -> np.ndarray:
        maps = np.empty((1, 1, *pixels.shape[:2]), np.float32)
        lifting.mix_pixels(samples, np.array([*row, -GREY * row.sum()], np.float32), maps.reshape(-1))
        for _ in range(halvings):
            maps = analyse(maps, detailed=0).low
        return maps[0, 0]

    shape = (1, 3, *level_shape(*pixels.shape[:2], halvings))  # type: ignore[call-arg]
    return _analysed(map(plane, matrix / 2**halvings), shape, detailed, False)


class Pyramid(NamedTuple):
    """Each list runs from the finest level to the coarsest."""

    lows: list[Array]
    details: list[Array]
    size: Size

    @classmethod
    def above(cls, finest: Bands, size: Size) -> Self:
        levels = [finest]
        while len(levels) < LEVELS:
            levels.append(analyse(levels[-1].low))
        return cls([level.low for level in levels], [level.details for level in levels], size)

    @classmethod
    def of(cls, maps: Array, finest_colours: int = 3) -> Self:
        return cls.above(analyse(maps, detailed=finest_colours), Size(maps.shape[3], maps.shape[2]))
