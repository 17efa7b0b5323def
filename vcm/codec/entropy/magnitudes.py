"""Writing and reading what a codebook has quantised.

Quiet tables hold most of the samples and few of the bits, so they are coded as the gaps between their magnitudes.
The time taken then follows the bits, and not the pixels.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION, TOTAL, IntervalReader, IntervalWriter, pass_over, slot_of, take
from vcm.codec.entropy.codebook import (
    QUIET_TABLES,
    SYMBOL_BASE,
    SYMBOL_BITS,
    SYMBOL_OF,
    TABLE_COUNT,
    Codebook,
    Indices,
    Quantised,
)
from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.trellis import next_states

_LONGEST_GAP = 1024
_LEAST_SURVIVAL = 2**14
_TABLE_STARTS = np.arange(0, TOTAL + 1, TOTAL // TABLE_COUNT, dtype=np.int32)
_MOST_RAW_BITS = 1 + int(SYMBOL_BITS.max())


@kernel
def _raw_bits(levels: np.ndarray, bits: np.ndarray) -> int:
    """The signs, then the bits that tell a large magnitude from the others of its symbol. Gives their count."""
    count = 0
    for level in levels:
        bits[count] = level < 0
        count += level != 0
    for level in levels:
        symbol = SYMBOL_OF[abs(level)]
        for place in range(SYMBOL_BITS[symbol]):
            bits[count] = abs(level) - SYMBOL_BASE[symbol] >> place + 1 & 1
            count += 1
    return count


@kernel
def _add_raw_bits(symbols: np.ndarray, bits: np.ndarray, extra: int) -> None:
    """Turns symbols into levels. The bits from `extra` on follow the signs."""
    sign = 0
    for index, symbol in enumerate(symbols):
        if symbol:
            magnitude = SYMBOL_BASE[symbol]
            for place in range(SYMBOL_BITS[symbol]):
                magnitude += np.intp(bits[extra + place]) << place + 1
            symbols[index] = -magnitude if bits[sign] else magnitude
            sign, extra = sign + 1, extra + SYMBOL_BITS[symbol]


def _put_raw(writer: IntervalWriter, levels: NDArray[np.int32]) -> None:
    bits = np.empty(len(levels) * _MOST_RAW_BITS + 1, np.uint8)
    writer.put_bits(bits[: _raw_bits(levels, bits)])


def _take_raw(reader: IntervalReader, symbols: NDArray[np.int32]) -> None:
    signs = int(np.count_nonzero(symbols))
    _add_raw_bits(symbols, reader.take_bits(signs + int(SYMBOL_BITS.take(symbols).sum())), signs)


@inlined
def _put(intervals: np.ndarray, count: int, start: int, end: int) -> int:
    intervals[0, count], intervals[1, count] = start, end - start
    return count + 1


@kernel
def _intervals_of(
    listed: Quantised, starts: np.ndarray, survivals: np.ndarray, longest: np.ndarray, intervals: np.ndarray
) -> int:
    """Gives their count."""
    count = index = 0
    for table in range(QUIET_TABLES):
        done, end, survival = listed.bounds[table], listed.bounds[table + 1], survivals[table]
        while done < end:
            span = min(end - done, longest[table])
            gap = np.intp(listed.ranks[index]) - done if index < len(listed.ranks) else span
            if gap >= span:
                count, done = _put(intervals, count, 0, survival[span]), done + span
            else:
                symbol, row = SYMBOL_OF[abs(listed.levels[index])], starts[2 * table + 1]
                count = _put(intervals, count, survival[gap + 1], survival[gap])
                count, done, index = _put(intervals, count, row[symbol], row[symbol + 1]), done + gap + 1, index + 1
    for busy in range(index, len(listed.ranks)):
        symbol, row = SYMBOL_OF[abs(listed.levels[busy])], starts[listed.rows[busy]]
        count = _put(intervals, count, row[symbol], row[symbol + 1])
    return count


@kernel
def _take_symbols(
    cursor: np.ndarray,
    words: np.ndarray,
    listed: Quantised,
    starts: np.ndarray,
    survivals: np.ndarray,
    longest: np.ndarray,
    following: np.ndarray,
) -> int:
    """Lists symbols in the place of levels, and gives their count."""
    count = state = 0
    for table in range(TABLE_COUNT):
        rank, end = listed.bounds[table], listed.bounds[table + 1]
        while rank < end:
            if table < QUIET_TABLES:
                gap, survival, slot = min(end - rank, longest[table]), survivals[table], slot_of(cursor)
                if slot < survival[gap]:
                    pass_over(cursor, words, 0, survival[gap])
                    rank += gap
                    continue
                gap = 0
                while slot < survival[gap + 1]:
                    gap += 1
                pass_over(cursor, words, survival[gap + 1], survival[gap] - survival[gap + 1])
                rank, row, symbol = rank + gap, 2 * table, take(cursor, words, starts[2 * table + 1])
            else:
                row = 2 * table + (state & 1)
                symbol = take(cursor, words, starts[row])
                state = np.intp(following[state, symbol & 1])  # type: ignore[assignment]
            listed.ranks[count], listed.places[count] = rank, listed.places[rank]
            listed.rows[count], listed.levels[count] = row, symbol
            count, rank = count + 1, rank + 1
    return count


class MagnitudeCoder:
    def __init__(self, codebook: Codebook) -> None:
        self.codebook = codebook
        rows = codebook.frequencies.reshape(2 * TABLE_COUNT, -1)
        self._starts = np.pad(rows.cumsum(1), ((0, 0), (1, 0))).astype(np.int32)

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each quiet table, the frequency of at least 0, 1, 2, ... zeros in a row, and the longest such gap."""
        zeros = self.codebook.frequencies[:QUIET_TABLES, 0, 0]
        survivals = np.full((_LONGEST_GAP + 1, QUIET_TABLES), TOTAL, np.int64)
        for gap in range(_LONGEST_GAP):
            survivals[gap + 1] = survivals[gap] * zeros >> PRECISION
        return survivals.T.copy(), 1 + (survivals[2:] >= _LEAST_SURVIVAL).sum(0)

    def write(self, writer: IntervalWriter, quantised: Quantised) -> None:
        intervals = np.empty((2, quantised.bounds[-1] + len(quantised.ranks)), np.uint32)
        writer.put(*intervals[:, : _intervals_of(quantised, self._starts, *self._gaps, intervals)])
        _put_raw(writer, quantised.levels)

    def read(self, reader: IntervalReader, tables: Indices) -> Quantised:
        listed, following = Quantised.empty(tables), next_states(self.codebook.states)
        listed = listed.first(_take_symbols(reader.cursor, reader.words, listed, self._starts, *self._gaps, following))
        _take_raw(reader, listed.levels)
        return listed

    def write_integers(self, writer: IntervalWriter, values: np.ndarray) -> None:
        """Without loss, under the first row of whichever table suits them best."""
        symbols = SYMBOL_OF.take(np.abs(values))
        counts = np.bincount(symbols, minlength=len(SYMBOL_BASE))
        table = int((self.codebook.symbol_bits[:, 0] @ counts).argmin())
        writer.put([_TABLE_STARTS[table]], [_TABLE_STARTS[1]])
        writer.put(self._starts[2 * table].take(symbols), self.codebook.frequencies[table, 0].take(symbols))
        _put_raw(writer, values.astype(np.int32))

    def read_integers(self, reader: IntervalReader, count: int) -> NDArray[np.int32]:
        values = reader.take(self._starts[2 * reader.take(_TABLE_STARTS, 1)[0]], count)
        _take_raw(reader, values)
        return values
