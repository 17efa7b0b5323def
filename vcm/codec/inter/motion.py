"""Motion between two frames, and its coding: a vector for each block of 16 x 16 pixels.

Vectors are rows x columns x 2, x first. They point from a place to where its content was, in halves of a pixel.
"""

from typing import NamedTuple, Self

import numpy as np

from vcm.codec.entropy.adaptive_bits import AdaptiveBits, Bit
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter

BLOCK = 8
"""In pixels of the half-size picture, on which motion is searched."""
VECTOR_LIMIT = 1024

_RADIX = 4 * VECTOR_LIMIT
_MOST_DIGITS = 12
_MOVES, _REPEATS, _ANY, _DIGIT, _SIGN, _LONGER = 0, 16, 32, 33, 34, 35
"""The first context of each kind of bit."""
_CONTEXTS = _LONGER + 4 * _MOST_DIGITS


def _pair(number: int) -> tuple[int, int]:
    x, y = divmod(number + _RADIX // 2, _RADIX)
    return x, y - _RADIX // 2


def _coded_difference(bit: Bit, kind: int, value: int) -> int:
    """The count of its digits in unary, the digits after the first, and a sign."""
    count = 0
    while count < _MOST_DIGITS and bit(_LONGER + kind * _MOST_DIGITS + count, abs(value) >> count > 0):
        count += 1
    magnitude = min(count, 1)
    for place in reversed(range(count - 1)):
        magnitude = 2 * magnitude + bit(_DIGIT, bool(abs(value) >> place & 1))
    return -magnitude if magnitude and bit(_SIGN, value < 0) else magnitude


def _coded_vector(bit: Bit, wanted: int, near: tuple[int, int, int, int]) -> int:
    known, (left, above, right, last) = [one for one in dict.fromkeys(near) if one], near
    for one in known:
        if bit(_REPEATS + 8 * (one == left) + 4 * (one == above) + 2 * (one == right) + (one == last), wanted == one):
            return one
    number = 0
    for axis, (start, end) in enumerate(zip(_pair([*known, 0][0]), _pair(wanted), strict=True)):
        start += _coded_difference(bit, 2 * bool(known) + axis, end - start)
        number = number * _RADIX + max(-VECTOR_LIMIT, min(start, VECTOR_LIMIT))
    return number


def _coded_vectors(bit: Bit, vectors: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Writes `vectors`, or reads as many. Each is zero, repeats one beside it or before it, or differs from one."""
    if not bit(_ANY, bool(vectors.any())):
        return np.zeros_like(vectors)
    done = [[0] * (vectors.shape[1] + 1)]
    # Python walks single numbers several times as fast as pairs.
    for rows in zip(*((pairs @ (_RADIX, 1)).tolist() for pairs in (vectors, before)), strict=True):
        row, left = [], 0
        for wanted, last, above, right in zip(*rows, done[-1], done[-1][1:], strict=False):
            moves = bit(_MOVES + 8 * (left != 0) + 4 * (above != 0) + 2 * (right != 0) + (last != 0), wanted != 0)
            row.append(left := _coded_vector(bit, wanted, (left, above, right, last)) if moves else 0)
        done.append([*row, 0])
    x, y = np.divmod(np.array(done)[1:, :-1] + _RADIX // 2, _RADIX)
    return np.stack([x, y - _RADIX // 2], 2)


class Motion(NamedTuple):
    """A frame's, with the odds that its period has taught so far. `write` and `read` give the next frame's."""

    vectors: np.ndarray
    odds: np.ndarray

    @classmethod
    def after_intra(cls, rows: int, columns: int) -> Self:
        return cls(np.zeros((rows, columns, 2), np.int64), np.ones((_CONTEXTS, 2), np.int64))

    def write(self, writer: IntervalWriter, vectors: np.ndarray) -> "Motion":
        bits = AdaptiveBits(self.odds)
        vectors = _coded_vectors(bits.code, vectors, self.vectors)
        writer.put(bits.starts, bits.widths)
        return Motion(vectors, bits.odds)

    def read(self, reader: IntervalReader) -> "Motion":
        bits = AdaptiveBits(self.odds, reader)
        return Motion(_coded_vectors(bits.code, self.vectors, self.vectors), bits.odds)
