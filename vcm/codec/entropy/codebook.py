"""Entropy-constrained quantisers: one for each table, as the entropy model picks them.

In a **busy** table, a magnitude k stands for 2k steps under quantiser 0, and for 2k - 1 steps (or none) under
quantiser 1, and a trellis switches between the two. A **quiet** table holds nearly only zeros, where a trellis gains
nothing, and always uses quantiser 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION
from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.trellis import cheapest_path
from vcm.core.errors import VcmError

TABLE_COUNT = 64
QUIET_TABLES = 20
NOT_CODED = TABLE_COUNT
"""Stands for the table of a sample that lies outside its level."""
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
SYMBOL_OF = np.where(_MAGNITUDES < _DIRECT, _MAGNITUDES, _LARGE_SYMBOLS).astype(np.uint8)
_LARGEST = np.float32(2 * MAX_MAGNITUDE - 4)
_NO_STEPS = np.empty(0, np.float32)
_NEVER_CODED = 0.75
"""In a quiet table, nothing this small is worth a magnitude."""

Indices = NDArray[np.uint8]


class Quantised(NamedTuple):
    """A pass, as a list in coding order that leaves out the zeros of quiet tables."""

    bounds: NDArray[np.intp]
    """Where each table's samples start in the coding order of all samples, followed by their number."""
    ranks: NDArray[np.uint32]
    """Where each listed sample stands in that order."""
    places: NDArray[np.uint32]
    """Where it stands in the pass."""
    rows: Indices
    """2 x its table + its quantiser."""
    levels: NDArray[np.int32]
    """Its magnitude, with its sign."""

    @classmethod
    def empty(cls, tables: Indices) -> "Quantised":
        """With room to list every sample, and all their `places` in coding order: by table, and then by place."""
        bounds, (ranks, places) = np.zeros(TABLE_COUNT + 2, np.intp), np.empty((2, len(tables)), np.uint32)
        _sort_by_table(tables, bounds, places)
        return cls(bounds[:-1], ranks, places, np.empty(len(tables), np.uint8), np.empty(len(tables), np.int32))

    def first(self, count: int) -> "Quantised":
        return Quantised(self.bounds, self.ranks[:count], self.places[:count], self.rows[:count], self.levels[:count])

    @property
    def cells(self) -> NDArray[np.intp]:
        """Each listed sample's place in an array of tables x quantisers x symbols."""
        return self.rows.astype(np.intp) * ALPHABET + SYMBOL_OF.take(np.abs(self.levels))

    @property
    def nominal(self) -> NDArray[np.int32]:
        return np.maximum(2 * np.abs(self.levels) - self.rows % 2, 0)


@kernel
def _sort_by_table(tables: np.ndarray, bounds: np.ndarray, places: np.ndarray) -> None:
    """A counting sort, from the back."""
    for place in range(len(tables)):
        bounds[tables[place]] += 1
    for table in range(1, len(bounds)):
        bounds[table] += bounds[table - 1]
    for place in range(len(tables) - 1, -1, -1):
        table = tables[np.uintp(place)]
        rank = bounds[table] - 1
        bounds[table], places[np.uintp(rank)] = rank, place


@inlined
def _size(residual: Any) -> Any:
    return abs(residual) if abs(residual) < _LARGEST else _LARGEST  # This also disposes of NaN.


@inlined
def _value(offsets: np.ndarray, row: int, magnitude: int) -> float:
    return np.float32(max(2 * magnitude - (row & 1), 0)) + offsets[row, min(magnitude, OFFSET_MAGNITUDES)]


@inlined
def _cost(size: float, row: int, magnitude: int, offsets: np.ndarray, bits: np.ndarray, price: float) -> float:
    error = size - _value(offsets, row, magnitude)
    return error * error + price * bits[row, SYMBOL_OF[magnitude]]


@inlined
def _nearest(size: float, subset: int) -> int:
    """The magnitude of this subset that lies next to a size."""
    below = int(size + (subset >> 1)) >> 1
    return below + ((below ^ subset) & 1)


@kernel
def _weigh(
    residuals: np.ndarray, listed: Quantised, offsets: np.ndarray, bits: np.ndarray, price: float, costs: np.ndarray
) -> int:
    """Quantises and lists the quiet tables, and gives their count. Then finds the `costs` of the busy ones' subsets."""
    bounds, count = listed.bounds, 0
    for table in range(QUIET_TABLES):
        for rank in range(bounds[table], bounds[table + 1]):
            place = listed.places[np.uintp(rank)]
            if not abs(residuals[place]) <= _NEVER_CODED:
                size, best = _size(residuals[place]), 0
                least = _cost(size, 2 * table, 0, offsets, bits, price)
                for magnitude in range(int(size) >> 1, (int(size) >> 1) + 2):
                    cost = _cost(size, 2 * table, magnitude, offsets, bits, price)
                    if cost < least:
                        best, least = magnitude, cost
                listed.ranks[count], listed.places[count], listed.rows[count] = rank, place, 2 * table
                listed.levels[count] = -best if residuals[place] < 0 else best
                count += best > 0
    for table in range(QUIET_TABLES, TABLE_COUNT):
        for rank in range(bounds[table], bounds[table + 1]):
            size, step = _size(residuals[listed.places[rank]]), rank - bounds[QUIET_TABLES]
            for subset in range(4):
                costs[step, subset] = _cost(
                    size, 2 * table + (subset >> 1), _nearest(size, subset), offsets, bits, price
                )
    return count


@kernel
def _follow(residuals: np.ndarray, listed: Quantised, count: int, path: np.ndarray) -> None:
    """Lists the busy tables after the first `count` samples."""
    bounds = listed.bounds
    for table in range(QUIET_TABLES, TABLE_COUNT):
        for rank in range(bounds[table], bounds[table + 1]):
            place, subset = listed.places[rank], np.intp(path[rank - bounds[QUIET_TABLES]])
            magnitude = _nearest(_size(residuals[place]), subset)
            listed.ranks[count], listed.places[count], listed.rows[count] = rank, place, 2 * table + (subset >> 1)
            listed.levels[count] = -magnitude if residuals[place] < 0 else magnitude
            count += 1


@kernel
def _scatter(listed: Quantised, offsets: np.ndarray, steps: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(listed.places)):
        place, level = listed.places[index], listed.levels[index]
        value = np.float64(_value(offsets, np.intp(listed.rows[index]), abs(level))) * np.sign(level)
        values[place] = np.trunc(value * steps[place]) if len(steps) else value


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
        """In steps, by row and magnitude. The last column serves all larger magnitudes."""
        return (np.pad(self.offsets.reshape(2 * TABLE_COUNT, -1), ((0, 0), (0, 1))) / OFFSET_UNIT).astype(np.float32)

    def values(self, quantised: Quantised, count: int, steps: np.ndarray = _NO_STEPS) -> NDArray[np.float32]:
        """Of all `count` samples, in steps. With each sample's own step, they are the products cut to whole numbers."""
        _scatter(quantised, self._offsets, steps, values := np.zeros(count, np.float32))
        return values

    def quantise(self, residuals: NDArray[np.float32], tables: Indices, bit_price: float) -> Quantised:
        """Minimise the squared error in steps, plus `bit_price` for each bit. `NOT_CODED` leaves a sample out."""
        listed, bits = Quantised.empty(tables), self.symbol_bits.reshape(2 * TABLE_COUNT, -1)
        costs = np.empty((listed.bounds[-1] - listed.bounds[QUIET_TABLES], 4), np.float32)
        count = _weigh(residuals, listed, self._offsets, bits, np.float32(bit_price), costs)
        _follow(residuals, listed, count, cheapest_path(costs, self.states))
        return listed.first(count + len(costs))
