"""Entropy-constrained quantisers: one for each table, as the prior picks them.

In a **busy** table, a magnitude k stands for 2k steps under quantiser 0, and for 2k - 1 steps (or none) under
quantiser 1, and a trellis switches between the two. A **quiet** table holds nearly only zeros, where a trellis gains
nothing, and always uses quantiser 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION
from vcm.codec.entropy.trellis import cheapest_path
from vcm.core.errors import VcmError

TABLE_COUNT = 64
QUIET_TABLES = 20
MAX_MAGNITUDE = 2**14 - 1
OFFSET_MAGNITUDES = 4
"""Magnitudes below this have a learned offset from their nominal value."""
OFFSET_UNIT = 64

_DIRECT = 16
_STARTS = np.array([(4 + quarter) << octave for octave in range(2, 12) for quarter in range(4)])
SYMBOL_BASE = np.concatenate([np.arange(_DIRECT), (_STARTS[:, None] + np.arange(2)).ravel()])
SYMBOL_BITS = np.concatenate([np.zeros(_DIRECT, np.intp), np.arange(1, 11).repeat(8)])
"""A magnitude is its symbol's base, plus twice a number of this many raw bits. So a symbol keeps the parity."""
ALPHABET = len(SYMBOL_BASE)

_MAGNITUDES = np.arange(MAX_MAGNITUDE + 1)
_LARGE_SYMBOLS = _DIRECT + 2 * (np.searchsorted(_STARTS, _MAGNITUDES, "right") - 1) + _MAGNITUDES % 2
SYMBOL_OF = np.where(_MAGNITUDES < _DIRECT, _MAGNITUDES, _LARGE_SYMBOLS)
_NEVER_CODED = 0.75
"""In a quiet table, nothing this small is worth a magnitude."""

Indices = NDArray[np.uint8]


class Quantised(NamedTuple):
    """Each array has one entry a sample."""

    tables: Indices
    magnitudes: NDArray[np.intp]
    quantisers: NDArray[np.intp]
    negative: NDArray[np.bool_]

    def at(self, places: np.ndarray | slice) -> "Quantised":
        return Quantised(self.tables[places], self.magnitudes[places], self.quantisers[places], self.negative[places])

    @property
    def cells(self) -> NDArray[np.intp]:
        """Each sample's place in an array of tables x quantisers x symbols."""
        return (2 * self.tables.astype(np.intp) + self.quantisers) * ALPHABET + SYMBOL_OF.take(self.magnitudes)

    @property
    def nominal(self) -> NDArray[np.intp]:
        return np.maximum(2 * self.magnitudes - self.quantisers, 0)


def by_table(tables: Indices) -> tuple[NDArray[np.intp], list[int]]:
    """The coding order, and where each table's samples start in it, followed by the number of samples."""
    order = np.argsort(tables, kind="stable")
    return order, np.searchsorted(tables, np.arange(TABLE_COUNT + 1, dtype=np.uint8), sorter=order).tolist()


@dataclass(frozen=True, eq=False)
class Codebook:
    frequencies: NDArray[np.int32]
    """Tables x 2 quantisers x symbols. A quiet table's second row is for the magnitudes that are not zero."""
    offsets: NDArray[np.int32]
    """Tables x 2 x `OFFSET_MAGNITUDES`, in 1/64ths of a step."""
    states: int

    def __post_init__(self) -> None:
        if (self.frequencies < 1).any() or (self.frequencies.sum(2, np.int64) != 2**PRECISION).any():
            raise VcmError("the model's frequency tables are damaged")

    @cached_property
    def symbol_bits(self) -> NDArray[np.float32]:
        """What each symbol costs, with its sign and raw bits."""
        bits = PRECISION - np.log2(self.frequencies) + SYMBOL_BITS + (SYMBOL_BASE > 0)
        return bits.astype(np.float32)

    @cached_property
    def _offsets(self) -> NDArray[np.float32]:
        padded = np.pad(self.offsets, ((0, 0), (0, 0), (0, ALPHABET - OFFSET_MAGNITUDES)))
        return (padded / OFFSET_UNIT).astype(np.float32)

    def values(self, quantised: Quantised) -> NDArray[np.float32]:
        """In steps. They are multiples of 1/64, and so exact."""
        values, coded = np.zeros(len(quantised.tables), np.float32), np.flatnonzero(quantised.magnitudes)
        some = quantised.at(coded)
        sizes = some.nominal + self._offsets.take(some.cells)
        values[coded] = np.where(some.negative, -sizes, sizes)
        return values

    def quantise(self, residuals: NDArray[np.float32], tables: Indices, bit_price: float) -> Quantised:
        """Minimise the squared error in steps, plus `bit_price` for each bit."""
        sizes = np.fmin(np.abs(residuals), 2 * MAX_MAGNITUDE - 4)  # fmin also disposes of NaN.
        magnitudes, quantisers = np.zeros((2, len(sizes)), np.intp)
        prices = self.symbol_bits * np.float32(bit_price)

        def cost(sizes: np.ndarray, rows: np.ndarray, quantiser: int, tried: np.ndarray) -> np.ndarray:
            cells = rows + (SYMBOL_OF.take(tried) + quantiser * ALPHABET)
            errors = sizes - np.maximum(2 * tried - quantiser, 0).astype(np.float32) - self._offsets.take(cells)
            return errors * errors + prices.take(cells)

        def gather(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return sizes.take(places), tables.take(places).astype(np.intp) * (2 * ALPHABET)

        quiet = np.flatnonzero((tables < QUIET_TABLES) & (sizes > _NEVER_CODED))
        some, rows = gather(quiet)
        below = (some / 2).astype(np.intp)
        tried = np.stack([0 * below, below, below + 1])
        magnitudes[quiet] = np.choose(cost(some, rows, 0, tried).argmin(0), tried)

        busy = np.flatnonzero(tables >= QUIET_TABLES)
        busy = busy.take(np.argsort(tables.take(busy), kind="stable"))
        some, rows = gather(busy)
        tried, costs = np.empty((4, len(busy)), np.intp), np.empty((4, len(busy)), np.float32)
        for quantiser in (0, 1):
            below, subsets = ((some + quantiser) / 2).astype(np.intp), slice(2 * quantiser, 2 * quantiser + 2)
            tried[subsets] = below + ((below ^ np.arange(2)[:, None]) & 1)
            costs[subsets] = cost(some, rows, quantiser, tried[subsets])
        path = cheapest_path(costs, self.states)
        magnitudes[busy], quantisers[busy] = tried[path, np.arange(len(busy))], path >> 1
        return Quantised(tables, magnitudes, quantisers, (residuals < 0) & (magnitudes > 0))
