"""rANS on explicit intervals, in plain Python, for coding whose next table depends on the symbol before.

It has a 64-bit state, 32-bit words and 24-bit frequencies, like the coder of the feature layers.
"""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vcm.core.errors import StreamError

PRECISION = 24
TOTAL = 2**PRECISION

_WORD = 2**32
_PLACES = np.arange(PRECISION - 1, -1, -1)


def words_of(data: bytes) -> NDArray[np.uint32]:
    if data.endswith(b"\0"):
        raise StreamError("the entropy-coded data is damaged")
    return np.frombuffer(data + bytes(-len(data) % 4), "<u4").astype(np.uint32)


class IntervalWriter:
    """Collects intervals in decoding order. ANS is a stack, so they are coded backwards at the end."""

    def __init__(self) -> None:
        self._batches: list[NDArray[np.uint32]] = []

    def put(self, starts: ArrayLike, widths: ArrayLike) -> None:
        self._batches.append(np.array([starts, widths], np.uint32))

    def put_bits(self, bits: np.ndarray) -> None:
        if not len(bits):
            return
        spare = -len(bits) % PRECISION
        starts = np.pad(bits.astype(np.intp), (0, spare)).reshape(-1, PRECISION) @ (1 << _PLACES)
        self.put(starts, [1] * (len(starts) - 1) + [1 << spare])

    @property
    def bits(self) -> float:
        return sum(float((PRECISION - np.log2(batch[1])).sum()) for batch in self._batches)

    def extend(self, other: "IntervalWriter") -> None:
        self._batches += other._batches

    def finish(self) -> bytes:
        state, words = 0, []
        for batch in reversed(self._batches):
            for start, width in zip(*batch[:, ::-1].tolist(), strict=True):
                if state >> 40 >= width:
                    words.append(state & 0xFFFFFFFF)
                    state >>= 32
                state += state // width * (0x1000000 - width) + start
        return (np.array(words, "<u4").tobytes() + state.to_bytes(8, "little")).rstrip(b"\0")


class IntervalReader:
    """Any bytes can be read, so garbage decodes to garbage and is caught by `finish`."""

    def __init__(self, data: bytes) -> None:
        self._words: list[int] = words_of(data).tolist()
        self._state = 0
        while self._words and self._state < _WORD:
            self._state = self._state << 32 | self._words.pop()

    @property
    def slot(self) -> int:
        """A number within the next interval."""
        return self._state % TOTAL

    def pass_over(self, start: int, width: int) -> None:
        self._state = width * (self._state >> PRECISION) + self.slot - start
        if self._state < _WORD and self._words:
            self._state = self._state << 32 | self._words.pop()

    def take(self, starts: Sequence[int]) -> int:
        """`starts` ends with the total."""
        symbol = bisect_right(starts, self.slot) - 1
        self.pass_over(starts[symbol], starts[symbol + 1] - starts[symbol])
        return symbol

    def take_bits(self, count: int) -> NDArray[np.intp]:
        chunks = []
        for left in range(count, 0, -PRECISION):
            width = 1 << max(0, PRECISION - left)
            chunks.append(self.slot & -width)
            self.pass_over(chunks[-1], width)
        return (np.array(chunks, np.intp)[:, None] >> _PLACES & 1).ravel()[:count]

    def take_along_trellis(
        self, count: int, starts_of: Sequence[Sequence[int]], following: Sequence[tuple[int, int]], node: int
    ) -> tuple[bytearray, int]:
        """Gives 2 x symbol + quantiser for each step, and the last state of the trellis.

        This is `take` written out, since decoding spends its time here.
        """
        state, words, taken = self._state, self._words, bytearray(count)
        for step in range(count):
            slot, quantiser = state & 0xFFFFFF, node & 1
            starts = starts_of[quantiser]
            symbol = bisect_right(starts, slot) - 1
            start = starts[symbol]
            state = (starts[symbol + 1] - start) * (state >> 24) + (slot - start)
            if state < 0x100000000 and words:
                state = state << 32 | words.pop()
            taken[step] = 2 * symbol + quantiser
            node = following[node][symbol & 1]
        self._state = state
        return taken, node

    def finish(self) -> None:
        if self._state or self._words:
            raise StreamError("the entropy-coded data is damaged")
