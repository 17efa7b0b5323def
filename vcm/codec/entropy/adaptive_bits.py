"""Bits whose odds are counted as they go by, for side information that no trained table suits."""

from collections.abc import Callable

import numpy as np

from vcm.codec.entropy.ans import TOTAL, IntervalReader

_MOST_COUNTS = 1024

Bit = Callable[[int, bool], bool]
"""Codes one bit in a context. A writer gives back the bit that it is given, and a reader ignores that."""


class AdaptiveBits:
    """Reads if it has a reader, and otherwise collects `starts` and `widths`. `odds` is contexts x 2, at first ones."""

    def __init__(self, odds: np.ndarray, reader: IntervalReader | None = None) -> None:
        self._counts: list[list[int]] = odds.tolist()
        self._reader, self.starts, self.widths = reader, list[int](), list[int]()

    @property
    def odds(self) -> np.ndarray:
        return np.array(self._counts)

    def code(self, context: int, bit: bool) -> bool:
        zeros, ones = counts = self._counts[context]
        split = TOTAL * zeros // (zeros + ones)
        if self._reader:
            bit = self._reader.slot >= split
            self._reader.pass_over(split if bit else 0, TOTAL - split if bit else split)
        else:
            self.starts.append(split if bit else 0)
            self.widths.append(TOTAL - split if bit else split)
        counts[bit] += 2
        if zeros + ones >= _MOST_COUNTS:
            counts[:] = [count + 1 >> 1 for count in counts]
        return bit
