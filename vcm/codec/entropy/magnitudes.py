"""Writing and reading what a codebook has quantised.

Quiet tables hold most of the samples and few of the bits, so they are coded as the gaps between their magnitudes.
The time taken then follows the bits, and not the pixels.
"""

from bisect import bisect_left
from functools import cached_property
from operator import neg

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION, TOTAL, IntervalReader, IntervalWriter
from vcm.codec.entropy.codebook import (
    QUIET_TABLES,
    SYMBOL_BASE,
    SYMBOL_BITS,
    SYMBOL_OF,
    TABLE_COUNT,
    Codebook,
    Indices,
    Quantised,
    by_table,
)
from vcm.codec.entropy.trellis import next_states

_LONGEST_GAP = 1024
_LEAST_SURVIVAL = 2**14
_TABLE_WIDTH = TOTAL // TABLE_COUNT
_RAW_PLACES = np.arange(SYMBOL_BITS.max())


def _put_raw(writer: IntervalWriter, magnitudes: np.ndarray, negative: np.ndarray) -> None:
    """The signs, then the bits that tell a large magnitude from the others of its symbol."""
    large = magnitudes[SYMBOL_BITS.take(SYMBOL_OF.take(magnitudes)) > 0]
    symbols = SYMBOL_OF.take(large)[:, None]
    extra = ((large[:, None] - SYMBOL_BASE[symbols]) >> _RAW_PLACES + 1 & 1)[SYMBOL_BITS[symbols] > _RAW_PLACES]
    writer.put_bits(np.concatenate([negative[magnitudes > 0], extra]))


def _take_raw(reader: IntervalReader, symbols: np.ndarray) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    magnitudes, coded, large = SYMBOL_BASE.take(symbols), symbols > 0, np.flatnonzero(SYMBOL_BITS.take(symbols))
    used, signs = SYMBOL_BITS[symbols[large], None] > _RAW_PLACES, int(coded.sum())
    bits = reader.take_bits(signs + int(used.sum()))
    negative, extra = np.zeros(len(symbols), bool), np.zeros(used.shape, np.intp)
    negative[coded], extra[used] = bits[:signs], bits[signs:]
    magnitudes[large] += extra @ (2 << _RAW_PLACES)
    return magnitudes, negative


class MagnitudeCoder:
    def __init__(self, codebook: Codebook) -> None:
        self.codebook = codebook
        sums = np.pad(codebook.frequencies.cumsum(2), ((0, 0), (0, 0), (1, 0)))
        self._starts, self._start_lists = np.ascontiguousarray(sums[:, :, :-1]), sums.tolist()

    @cached_property
    def _survivals(self) -> list[list[int]]:
        """For each quiet table, the frequency of at least 0, 1, 2, ... zeros in a row."""
        survivals = []
        for zero in self.codebook.frequencies[:QUIET_TABLES, 0, 0].tolist():
            row = [TOTAL, zero]
            while len(row) <= _LONGEST_GAP and (longer := row[-1] * zero >> PRECISION) >= _LEAST_SURVIVAL:
                row.append(longer)
            survivals.append(row)
        return survivals

    def _put_quiet(self, writer: IntervalWriter, table: int, magnitudes: np.ndarray) -> None:
        survival, starts, places = self._survivals[table], self._start_lists[table][1], np.flatnonzero(magnitudes)
        longest, done, intervals = len(survival) - 1, 0, []
        for place, symbol in zip(places.tolist(), SYMBOL_OF.take(magnitudes.take(places)).tolist(), strict=True):
            skips, gap = divmod(place - done, longest)
            intervals += [(0, survival[longest])] * skips
            intervals += [(survival[gap + 1], survival[gap]), (starts[symbol], starts[symbol + 1])]
            done = place + 1
        skips, gap = divmod(len(magnitudes) - done, longest)
        intervals += [(0, survival[longest])] * skips + [(0, survival[gap])]
        lows, highs = np.array(intervals).T
        writer.put(lows, highs - lows)

    def _take_quiet(self, reader: IntervalReader, table: int, symbols: np.ndarray) -> None:
        survival, starts, done = self._survivals[table], self._start_lists[table][1], 0
        while done < len(symbols):
            span = min(len(symbols) - done, len(survival) - 1)
            if reader.slot < survival[span]:
                reader.pass_over(0, survival[span])
                done += span
            else:
                gap = bisect_left(survival, -reader.slot, key=neg) - 1
                reader.pass_over(survival[gap + 1], survival[gap] - survival[gap + 1])
                symbols[done + gap] = reader.take(starts)
                done += gap + 1

    def write(self, writer: IntervalWriter, quantised: Quantised) -> None:
        order, bounds = by_table(quantised.tables)
        ordered = quantised.at(order)
        for table in np.flatnonzero(np.diff(bounds)[:QUIET_TABLES]).tolist():
            self._put_quiet(writer, table, ordered.magnitudes[bounds[table] : bounds[table + 1]])
        cells = ordered.at(slice(bounds[QUIET_TABLES], None)).cells
        writer.put(self._starts.take(cells), self.codebook.frequencies.take(cells))
        coded = np.flatnonzero(ordered.magnitudes)
        _put_raw(writer, ordered.magnitudes.take(coded), ordered.negative.take(coded))

    def read(self, reader: IntervalReader, tables: Indices) -> Quantised:
        order, bounds = by_table(tables)
        symbols, switches = np.zeros((2, len(tables)), np.uint8)
        following, node = next_states(self.codebook.states), 0
        for table in np.flatnonzero(np.diff(bounds)).tolist():
            run = slice(bounds[table], bounds[table + 1])
            if table < QUIET_TABLES:
                self._take_quiet(reader, table, symbols[run])
            else:
                taken, node = reader.take_along_trellis(run.stop - run.start, self._start_lists[table], following, node)
                symbols[run], switches[run] = np.divmod(np.frombuffer(taken, np.uint8), 2)
        magnitudes, quantisers = np.zeros((2, len(tables)), np.intp)
        coded, negative = np.flatnonzero(symbols), np.zeros(len(tables), bool)
        magnitudes[order[coded]], negative[order[coded]] = _take_raw(reader, symbols[coded])
        quantisers[order[bounds[QUIET_TABLES] :]] = switches[bounds[QUIET_TABLES] :]
        return Quantised(tables, magnitudes, quantisers, negative)

    def write_integers(self, writer: IntervalWriter, values: np.ndarray) -> None:
        """Without loss, under the first row of whichever table suits them best."""
        symbols = SYMBOL_OF.take(np.abs(values))
        counts = np.bincount(symbols, minlength=len(SYMBOL_BASE))
        table = int((self.codebook.symbol_bits[:, 0] @ counts).argmin())
        writer.put([table * _TABLE_WIDTH], [_TABLE_WIDTH])
        writer.put(self._starts[table, 0].take(symbols), self.codebook.frequencies[table, 0].take(symbols))
        _put_raw(writer, np.abs(values), values < 0)

    def read_integers(self, reader: IntervalReader, count: int) -> NDArray[np.intp]:
        starts = self._start_lists[reader.take(range(0, TOTAL + 1, _TABLE_WIDTH))][0]
        magnitudes, negative = _take_raw(reader, np.array([reader.take(starts) for _ in range(count)], np.intp))
        return np.where(negative, -magnitudes, magnitudes)
