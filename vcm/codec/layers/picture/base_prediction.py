"""What a base says of the picture's coefficients, in the picture's steps and colour axes. All of it is integer."""

import math
from collections.abc import Sequence

import numpy as np

from vcm.codec.bitstream.headers import quality_code
from vcm.codec.blocks.tiles import Tile, scaled, within
from vcm.codec.entropy.integers import UNIT, compand, divided, nearby
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.picture.colour_axes import CODE_LIMIT
from vcm.codec.wavelet.correction import Prediction
from vcm.codec.wavelet.lifting import LOW_LIMIT
from vcm.codec.wavelet.transform import LEVELS

CONDITIONS = LEVELS + 4

_MATRIX_BITS = 12
_MOST_OCTAVES = 12


def step_ratio(base_quality: float, halvings: int, quality: float) -> int:
    """The base's step over the picture's, in 1/64ths of an octave."""
    hundredths = 10667 + 6400 * halvings - 160 * quality_code(base_quality) + 154 * quality_code(quality)
    return min(hundredths // 100, _MOST_OCTAVES * UNIT)


def conversion(code: Sequence[int], ratio: int) -> np.ndarray:
    """The rotation of this code times the ratio of steps, in 1/4096ths."""
    factor = 1 << _MATRIX_BITS * UNIT + ratio
    for _ in range(6):  # The 64th root.
        factor = math.isqrt(factor)
    x, y, z = (16 * value for value in code)
    w = math.isqrt(max(0, (16 * CODE_LIMIT) ** 2 - x * x - y * y - z * z))
    cross, length = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]], np.int64), w * w + x * x + y * y + z * z
    return (length * np.eye(3, dtype=np.int64) + 2 * w * cross + 2 * cross @ cross) * factor // length


def _converted(maps: np.ndarray, colours: int, matrix: np.ndarray) -> np.ndarray:
    runs = maps.clip(-LOW_LIMIT, LOW_LIMIT).astype(float).reshape(-1, colours, maps[0, 0].size)
    turned = np.floor(matrix[:, :colours] / 2**_MATRIX_BITS @ runs + 0.5).clip(-LOW_LIMIT, LOW_LIMIT)
    return turned.astype(np.float32).reshape(1, -1, *maps.shape[2:])


class BasePrediction:
    """`code` is the picture's rotation. Levels are the picture's, where 0 is the finest."""

    def __init__(self, base: BaseLatent, code: Sequence[int], quality: float) -> None:
        self._base, self._ratio = base, step_ratio(base.quality, base.halvings, quality)
        self._matrix, self._turn = conversion(code, self._ratio), conversion(code, 0)

    @property
    def low(self) -> np.ndarray | None:
        """Of the coarsest level."""
        level = LEVELS - 1 - self._base.halvings
        return _converted(self._base.levels[level].low, 3, self._matrix) if level > 0 else None

    def level(self, level: int, tile: Tile) -> Prediction | None:
        """None for the levels that the base leaves out. The finest level's is of its first colour alone."""
        if level < self._base.halvings:
            return None
        details = self._base.levels[level - self._base.halvings].details[..., *(wide := scaled(tile, 1, 1))]
        have, wanted = details.shape[1] // 3, 3 if level else 1
        size = compand(2 * _converted(details, have, self._turn[:wanted]), True)
        near = nearby(size).reshape(3, wanted, *size.shape[2:])
        across = np.broadcast_to(divided(near.sum(0), 16, True), near.shape)
        is_colour = np.broadcast_to(np.array([0, UNIT, 2 * UNIT], np.float32)[:wanted, None, None], near.shape)
        clues = [maps.reshape(size.shape) for maps in (size, divided(near, 4, True), across, is_colour)]
        own_level = level - self._base.halvings
        facts = [self._ratio // 2, quality_code(self._base.quality), UNIT * (own_level == 0), UNIT * (own_level == 1)]
        condition = np.array([[*(UNIT * np.eye(LEVELS)[level]), *facts]], np.float32)
        return Prediction(_converted(details, have, self._matrix[:wanted]), clues, condition).part(within(tile, wide))

    def where_coded(self, level: int, changes: Sequence[np.ndarray]) -> np.ndarray | None:
        """The base's details where any colour of their band has just changed, and NaN elsewhere."""
        if (own := level - self._base.halvings) < 0 or not changes[own].size:
            return None
        details, changed = self._base.levels[own].details, changes[own].reshape(3, -1, *changes[own].shape[2:]).any(1)
        return np.where(
            changed.repeat(3, 0), _converted(details, details.shape[1] // 3, self._matrix), np.float32("nan")
        )
