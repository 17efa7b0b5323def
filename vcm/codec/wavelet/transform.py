"""The CDF 9/7 wavelet by lifting, scaled to be nearly orthonormal, and an orthonormal colour transform.

The coefficients are multiples of 2**-14, so the inverse can also run in exact integer arithmetic. Everything here takes
NumPy arrays and torch tensors alike.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from vcm.core.arrays import Array, along, cast, evened, join, library, like, zeros
from vcm.core.types import Size

LEVELS = 6
GREY = 118.0
COEFFICIENT_BITS = 14
LIFTING = (-25987, -868, 14466, 7266)
LOW_GAIN, HIGH_GAIN = 21653, 12397
LOW_LIMIT = 2**23
OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

_ONE = 2**COEFFICIENT_BITS
_MOST_AT_ONCE = 2**20
"""A larger band is undone one colour at a time, to save memory."""


def _mixed(matrix: np.ndarray, maps: Array) -> Array:
    return (like(matrix, maps) @ maps.reshape(len(maps), 3, -1)).reshape(maps.shape)


def to_opponent_colours(rgb: Array) -> Array:
    return _mixed(OPPONENT_COLOURS, rgb)


def to_rgb(opponent: Array) -> Array:
    return _mixed(OPPONENT_COLOURS.T, opponent)


def _times(values: Array, coefficient: int, exact: bool) -> Array:
    return (values * coefficient + _ONE // 2) >> COEFFICIENT_BITS if exact else values * (coefficient / _ONE)


def _neighbour_sum(x: Array, axis: int, forwards: bool) -> Array:
    """Each sample plus the next or the previous one, mirrored at the edge."""
    parts = (slice(1, None), slice(-1, None)) if forwards else (slice(1), slice(-1))
    sums = join([along(x, axis, part) for part in parts], axis)
    sums += x
    return sums


def _lift(x: Array, axis: int, exact: bool = False) -> list[Array]:
    halves = [along(x, axis, slice(first, None, 2)) for first in (0, 1)]
    for step, coefficient in enumerate(LIFTING):
        source = step % 2
        sums = _neighbour_sum(halves[source], axis, forwards=source == 0)
        if exact:
            sums = _times(sums, coefficient, exact)
        else:
            sums *= coefficient / _ONE
        sums += halves[1 - source]
        halves[1 - source] = sums
    return halves


def _unlift(low: Array, high: Array, axis: int, exact: bool) -> Array:
    halves = [low, high]
    for step, coefficient in reversed(list(enumerate(LIFTING))):
        source = step % 2
        update = _times(_neighbour_sum(halves[source], axis, forwards=source == 0), coefficient, exact)
        halves[1 - source] = halves[1 - source] - update
    return library(low).stack(halves, axis + 1).reshape(*low.shape[:axis], -1, *low.shape[axis + 1 :])


def analyse(x: Array, exact: bool = False) -> tuple[Array, Array]:
    """One level: the low band, and three detail bands stacked along channels. Odd sides repeat their last sample."""
    x = evened(cast(x, "int64") if exact else x, repeat=True)
    (low, across), (down, diagonal) = (_lift(half, 3, exact) for half in _lift(x, 2, exact))
    if exact:
        details = join([across, down, _times(diagonal, HIGH_GAIN, exact)])
        return cast(_times(low, LOW_GAIN, exact), "float32"), cast(details, "float32")
    return low * (_ONE / HIGH_GAIN), join([across, down, diagonal * (_ONE / LOW_GAIN)])


def low_band(x: Array) -> Array:
    """What `analyse` gives first, for less work."""
    return _lift(_lift(evened(x, repeat=True), 2)[0], 3)[0] * (_ONE / HIGH_GAIN)


def synthesise(low: Array, details: Array, height: int, width: int, exact: bool = False) -> Array:
    """Undo one level. With `exact`, inputs and result are whole numbers, the same on every machine."""
    if (colours := low.shape[1]) > 1 and np.prod(low.shape) > _MOST_AT_ONCE:
        result = zeros((len(low), colours, height, width), low)
        for colour in range(colours):
            bands = low[:, colour, None], details[:, colour::colours]
            result[:, colour, None] = synthesise(*bands, height, width, exact)
        return result
    if exact:
        low, details = cast(low, "int64"), cast(details, "int64")
    across, down, diagonal = (details[:, band * colours : (band + 1) * colours] for band in range(3))
    upper = _unlift(_times(low, HIGH_GAIN, exact), across, 3, exact)
    lower = _unlift(down, _times(diagonal, LOW_GAIN, exact), 3, exact)
    result = _unlift(upper, lower, 2, exact)[:, :, :height, :width]
    return cast(result.clip(-LOW_LIMIT, LOW_LIMIT), "float32") if exact else result


def level_shape(height: int, width: int, halvings: int) -> tuple[int, int]:
    return -(-height >> halvings), -(-width >> halvings)


class Bands(NamedTuple):
    """One level."""

    low: Array
    details: Array

    def each(self, change: Callable[[Array], Array]) -> "Bands":
        return Bands(change(self.low), change(self.details))


class Pyramid(NamedTuple):
    """Each list runs from the finest level to the coarsest."""

    lows: list[Array]
    details: list[Array]
    size: Size

    @classmethod
    def of(cls, low: Array, finest_in_colour: bool = True, count: int = LEVELS) -> Self:
        pyramid = cls([], [], Size(low.shape[3], low.shape[2]))
        for level in range(count):
            if level or finest_in_colour:
                low, details = analyse(low)
            else:
                luma, details = analyse(low[:, :1])
                low = join([luma, low_band(low[:, 1:2]), low_band(low[:, 2:])])
            pyramid.lows.append(low)
            pyramid.details.append(details)
        return pyramid
