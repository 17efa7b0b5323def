"""rANS (Duda, 2013) with a 64-bit state, 32-bit words and 24-bit frequencies. Every layer is coded with it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.core.errors import StreamError

PRECISION = 24
TOTAL = 2**PRECISION

_STATE, _WORDS_LEFT = 0, 1
"""Places in a reader's `cursor`."""
_WORD_BITS, _PRECISION = np.uint64(32), np.uint64(PRECISION)


@kernel
def _encode(intervals: np.ndarray, words: np.ndarray) -> tuple[int, int]:
    """Gives the number of words, and the last state."""
    state, count = np.uint64(0), 0
    for index in range(len(words) - 1, -1, -1):
        start, width = np.uint64(intervals[0, index]), np.uint64(intervals[1, index])
        if state >> np.uint64(64 - PRECISION) >= width:
            words[count], count = state, count + 1
            state >>= _WORD_BITS
        state += state // width * (np.uint64(TOTAL) - width) + start
    return count, state  # type: ignore[return-value]


@kernel
def _pack_bits(bits: np.ndarray, intervals: np.ndarray) -> None:
    for index in range(intervals.shape[1]):
        chunk, some = 0, bits[index * PRECISION : (index + 1) * PRECISION]
        for bit in some:
            chunk = 2 * chunk + bit
        intervals[0, index], intervals[1, index] = chunk << PRECISION - len(some), TOTAL >> len(some)


class IntervalWriter:
    """Collects intervals in decoding order. ANS is a stack, so they are coded backwards at the end."""

    def __init__(self) -> None:
        self._batches = [np.empty((2, 0), np.uint32)]

    def put(self, starts: ArrayLike, widths: ArrayLike) -> None:
        self._batches.append(np.array([starts, widths], np.uint32))

    def put_bits(self, bits: np.ndarray) -> None:
        self._batches.append(intervals := np.empty((2, -(-len(bits) // PRECISION)), np.uint32))
        _pack_bits(bits.astype(np.uint8, copy=False), intervals)

    @property
    def bits(self) -> float:
        return sum(float((PRECISION - np.log2(batch[1])).sum()) for batch in self._batches)

    def extend(self, other: "IntervalWriter") -> None:
        self._batches += other._batches

    def finish(self) -> bytes:
        intervals = np.concatenate(self._batches, 1)
        count, state = _encode(intervals, words := np.empty(intervals.shape[1], "<u4"))
        return (words[:count].tobytes() + state.to_bytes(8, "little")).rstrip(b"\0")


@inlined
def slot_of(cursor: np.ndarray) -> int:
    """A number within the next interval."""
    return np.int64(cursor[_STATE] & np.uint64(TOTAL - 1))  # type: ignore[return-value]


@inlined
def pass_over(cursor: np.ndarray, words: np.ndarray, start: int, width: int) -> None:
    state = np.uint64(width) * (cursor[_STATE] >> _PRECISION) + np.uint64(slot_of(cursor) - start)
    if not state >> _WORD_BITS and cursor[_WORDS_LEFT]:
        cursor[_WORDS_LEFT] -= np.uint64(1)
        state = state << _WORD_BITS | np.uint64(words[cursor[_WORDS_LEFT]])
    cursor[_STATE] = state


@inlined
def take(cursor: np.ndarray, words: np.ndarray, starts: np.ndarray) -> int:
    """`starts` ends with the total. The likely symbols come first, so walking it is quicker than halving it."""
    slot, symbol = slot_of(cursor), 0
    while starts[symbol + 1] <= slot:
        symbol += 1
    pass_over(cursor, words, starts[symbol], starts[symbol + 1] - starts[symbol])
    return symbol


@kernel
def _take_symbols(cursor: np.ndarray, words: np.ndarray, starts: np.ndarray, symbols: np.ndarray) -> None:
    for index in range(len(symbols)):
        symbols[index] = take(cursor, words, starts)


@kernel
def _take_bits(cursor: np.ndarray, words: np.ndarray, bits: np.ndarray, at_once: int) -> None:
    for first in range(0, len(bits), at_once):
        count = min(at_once, len(bits) - first)
        chunk = slot_of(cursor) & -(TOTAL >> count)
        pass_over(cursor, words, chunk, TOTAL >> count)
        for place in range(count):
            bits[first + place] = chunk >> PRECISION - 1 - place & 1


class IntervalReader:
    """Any bytes can be read, so garbage decodes to garbage and is caught by `finish`."""

    def __init__(self, data: bytes) -> None:
        if data.endswith(b"\0"):
            raise StreamError("the entropy-coded data is damaged")
        self.words = np.frombuffer(data + bytes(-len(data) % 4), "<u4").astype(np.uint32)
        state = int.from_bytes(self.words[-2:].astype("<u4").tobytes(), "little")
        self.cursor = np.array([state, max(0, len(self.words) - 2)], np.uint64)

    def take(self, starts: NDArray[np.int32], count: int) -> NDArray[np.int32]:
        """Symbols of one table, whose `starts` end with the total."""
        _take_symbols(self.cursor, self.words, starts, symbols := np.empty(count, np.int32))
        return symbols

    def take_bits(self, count: int, at_once: int = PRECISION) -> NDArray[np.uint8]:
        _take_bits(self.cursor, self.words, bits := np.empty(count, np.uint8), at_once)
        return bits

    def finish(self) -> None:
        if self.cursor.any():
            raise StreamError("the entropy-coded data is damaged")
