"""Motion between two frames, and its coding: a vector for each block of 16 x 16 pixels.

Vectors are rows x columns x 2, x first. They point from a place to where its content was, in halves of a pixel.
They are coded as bits whose odds are counted as they go by, since no trained table suits every camera.
"""

from typing import NamedTuple, Self

import numpy as np

from vcm.codec.entropy.ans import TOTAL, IntervalReader, IntervalWriter, pass_over, slot_of
from vcm.codec.entropy.compiled import inlined, kernel

BLOCK = 16
VECTOR_LIMIT = 1024
BACKGROUND = VECTOR_LIMIT + 1
"""As a vector's x, with 0 as its y: the block is taken from the background."""

_RADIX = 4 * VECTOR_LIMIT
_FROM_BACKGROUND = BACKGROUND * _RADIX
_MOST_DIGITS, _MOST_COUNTS = 12, 1024
_MOST_BITS = 6 + 4 * _MOST_DIGITS
"""For one block."""
_MOVES, _REPEATS, _ANY, _DIGIT, _SIGN, _LONGER = 0, 16, 32, 33, 34, 35
"""The first context of each kind of bit."""
_RECALLS = _LONGER + 4 * _MOST_DIGITS
_CONTEXTS = _RECALLS + 1
_NO_WORDS, _NO_INTERVALS = np.empty(0, np.uint32), np.empty((2, 0), np.uint32)


class _Bits(NamedTuple):
    """A writer has room for `intervals`, and counts them in `cursor`. A reader has none."""

    odds: np.ndarray
    intervals: np.ndarray
    cursor: np.ndarray
    words: np.ndarray


@kernel
def _bit(bits: _Bits, context: int, bit: bool) -> bool:
    """A writer gives back the bit that it is given, and a reader ignores that."""
    zeros, ones = bits.odds[context, 0], bits.odds[context, 1]
    split, is_writer = TOTAL * zeros // (zeros + ones), bits.intervals.size > 0
    bit = bit if is_writer else slot_of(bits.cursor) >= split
    start, width = (split, TOTAL - split) if bit else (0, split)
    if is_writer:
        bits.intervals[0, bits.cursor[0]], bits.intervals[1, bits.cursor[0]] = start, width
        bits.cursor[0] += np.uint64(1)
    else:
        pass_over(bits.cursor, bits.words, start, width)
    halved = int(zeros + ones >= _MOST_COUNTS)
    bits.odds[context, 0], bits.odds[context, 1] = (
        zeros + 2 * (not bit) + halved >> halved,
        ones + 2 * bit + halved >> halved,
    )
    return bit


@inlined
def _pair(number: int) -> tuple[int, int]:
    x, y = divmod(number + _RADIX // 2, _RADIX)
    return x, y - _RADIX // 2


@inlined
def _number(vectors: np.ndarray, row: int, column: int) -> int:
    is_inside = row >= 0 and 0 <= column < vectors.shape[1]
    return vectors[row, column, 0] * _RADIX + vectors[row, column, 1] if is_inside else 0


@kernel
def _coded_part(bits: _Bits, kind: int, start: int, wanted: int) -> int:
    """Of the difference, the count of its digits in unary, the digits after the first, and a sign."""
    count, size = 0, abs(wanted - start)
    while count < _MOST_DIGITS and _bit(bits, _LONGER + kind * _MOST_DIGITS + count, size >> count > 0):
        count += 1
    magnitude = min(count, 1)
    for place in range(count - 2, -1, -1):
        magnitude = 2 * magnitude + _bit(bits, np.intp(_DIGIT), size >> place & 1 > 0)
    magnitude = -magnitude if magnitude and _bit(bits, np.intp(_SIGN), wanted < start) else magnitude
    return max(-VECTOR_LIMIT, min(start + magnitude, VECTOR_LIMIT))


@inlined
def _matches(near: tuple[int, int, int, int], one: int) -> int:
    return 8 * (near[0] == one) + 4 * (near[1] == one) + 2 * (near[2] == one) + (near[3] == one)


@inlined
def _coded_vector(bits: _Bits, wanted: int, near: tuple[int, int, int, int], has_background: bool) -> int:
    if not _bit(bits, _MOVES + 15 - _matches(near, 0), wanted != 0):
        return 0
    first, may_recall = 0, has_background
    for index, one in enumerate(near):
        if one and _matches(near, one) < 16 >> index:  # It is none of those before it.
            if _bit(bits, _REPEATS + _matches(near, one), wanted == one):
                return one
            may_recall = may_recall and one != _FROM_BACKGROUND
            first = first or one * (one != _FROM_BACKGROUND)
    if may_recall and _bit(bits, np.intp(_RECALLS), wanted == _FROM_BACKGROUND):
        return _FROM_BACKGROUND
    start, end, kind = _pair(first), _pair(wanted), 2 * (first != 0)
    x = _coded_part(bits, kind, start[0], end[0])
    return x * _RADIX + _coded_part(bits, kind + 1, start[1], end[1])


@kernel
def _code_vectors(bits: _Bits, vectors: np.ndarray, before: np.ndarray, inside: np.ndarray, any_moves: bool) -> None:
    """Writes `vectors`, or reads into them. Each is zero, repeats one beside it or before it, or differs from one."""
    for row in range(len(vectors) if _bit(bits, np.intp(_ANY), any_moves) else 0):
        for column in range(vectors.shape[1]):
            if not inside.size or inside[row, column]:
                left, above = _number(vectors, row, column - 1), _number(vectors, row - 1, column)
                near = left, above, _number(vectors, row - 1, column + 1), _number(before, row, column)
                found = _coded_vector(bits, _number(vectors, row, column), near, inside.size > 0)
                vectors[row, column, 0], vectors[row, column, 1] = _pair(found)


_ALL = np.empty((0, 0), bool)


class Motion(NamedTuple):
    """A frame's, with the odds that its period has taught so far. `write` and `read` give the next frame's.

    With `inside`, only those blocks have a vector, and it may be the background.
    """

    vectors: np.ndarray
    odds: np.ndarray

    @classmethod
    def after_intra(cls, rows: int, columns: int) -> Self:
        return cls(np.zeros((rows, columns, 2), np.int64), np.ones((_CONTEXTS, 2), np.int64))

    def write(self, writer: IntervalWriter, vectors: np.ndarray, inside: np.ndarray = _ALL) -> "Motion":
        room, vectors = np.empty((2, 1 + _MOST_BITS * vectors.size // 2), np.uint32), vectors.astype(np.int64, "C")
        bits = _Bits(self.odds.copy(), room, np.zeros(2, np.uint64), _NO_WORDS)
        _code_vectors(bits, vectors, self.vectors, inside, bool(vectors.any()))
        writer.put(*room[:, : bits.cursor[0]])
        return Motion(vectors, bits.odds)

    def read(self, reader: IntervalReader, inside: np.ndarray = _ALL) -> "Motion":
        bits, vectors = _Bits(self.odds.copy(), _NO_INTERVALS, reader.cursor, reader.words), np.zeros_like(self.vectors)
        _code_vectors(bits, vectors, self.vectors, inside, False)
        return Motion(vectors, bits.odds)
