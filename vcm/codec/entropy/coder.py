"""Entropy coding for the feature layers: stored frequency tables, of which a scale index chooses one a symbol."""

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION, IntervalReader, IntervalWriter
from vcm.core.errors import VcmError

TABLE_COUNT = 80
TABLES_PER_OCTAVE = 8
MIN_LOG2_SCALE = -4.75
MAX_LOG2_SCALE = MIN_LOG2_SCALE + TABLE_COUNT / TABLES_PER_OCTAVE
MAX_ALPHABET = 256
MAX_SYMBOL = 2**15 - 1

Symbols = NDArray[np.int32]
Indices = NDArray[np.uint8]

_EVERY_INDEX = np.arange(256, dtype=np.uint8)
_LOGISTIC_PSEUDO_COUNT = 300
_ESCAPE_BITS = 16
_ESCAPE_WIDTH = 2 ** (PRECISION - _ESCAPE_BITS)


def fold(symbols: Symbols) -> Symbols:
    """0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    return (symbols << 1) ^ (symbols >> 31)


def unfold(folded: Symbols) -> Symbols:
    return (folded >> 1) ^ -(folded & 1)


def count_symbols(symbols: Symbols, indices: Indices) -> NDArray[np.int64]:
    """A histogram for `fit_frequencies`."""
    cells = indices.astype(np.int64) * MAX_ALPHABET + np.minimum(fold(symbols), MAX_ALPHABET - 1)
    return np.bincount(cells.ravel(), minlength=TABLE_COUNT * MAX_ALPHABET).reshape(TABLE_COUNT, MAX_ALPHABET)


def fit_frequencies(counts: NDArray[np.int64] | None = None) -> NDArray[np.int32]:
    """Symmetric tables: logistic distributions, moved towards the observed counts if there are any."""
    frequencies = np.zeros((TABLE_COUNT, MAX_ALPHABET), np.int32)
    for index, row in enumerate(frequencies):
        scale = 2 ** (MIN_LOG2_SCALE + (index + 0.5) / TABLES_PER_OCTAVE)
        radius = min(MAX_ALPHABET // 2 - 1, 3 + int(10 * scale))
        escape = 2 * radius + 1
        magnitudes = (np.arange(escape) + 1) // 2
        inside = (np.tanh((magnitudes + 0.5) / scale / 2) - np.tanh((magnitudes - 0.5) / scale / 2)) / 2
        weights = np.append(inside, max(0.0, 1 - inside.sum())) * _LOGISTIC_PSEUDO_COUNT * radius
        if counts is not None:
            weights += np.append(counts[index, :escape], counts[index, escape:].sum())
            weights[1:escape] = np.repeat(weights[1:escape].reshape(-1, 2).mean(1), 2)
        row[: escape + 1] = 1 + weights / weights.sum() * (2**PRECISION - escape - 1)
        row[0] += 2**PRECISION - row.sum()
    return frequencies


class Tables:
    """Each row's leading non-zero entries are the frequencies of folded symbols; the last of them is the escape."""

    def __init__(self, frequencies: NDArray[np.int32]) -> None:
        sizes = (frequencies > 0).cumprod(1).sum(1)
        rows = [row[:size] for row, size in zip(frequencies, sizes, strict=True)]
        if any(len(row) < 2 or row.sum() != 2**PRECISION for row in rows):
            raise VcmError("the model's frequency tables are damaged")
        self.escapes: Symbols = (sizes - 1).astype(np.int32)
        self.starts = [np.append(0, row.cumsum()).astype(np.int32) for row in rows]


def _sort_by_table(indices: Indices) -> tuple[NDArray[np.intp], list[tuple[int, slice]]]:
    """The order that sorts symbols by table, and where each table's symbols then lie."""
    order = np.argsort(indices, kind="stable")
    bounds = [*np.searchsorted(indices, _EVERY_INDEX, sorter=order).tolist(), len(indices)]
    return order, [(table, slice(*bounds[table : table + 2])) for table in np.flatnonzero(np.diff(bounds)).tolist()]


class SymbolWriter:
    """Collects batches of symbols in decoding order. Training counts them without coding them."""

    def __init__(self) -> None:
        self.batches: list[tuple[Tables, Symbols, Indices]] = []

    def write(self, tables: Tables, symbols: Symbols, indices: Indices) -> None:
        self.batches.append((tables, symbols, indices))

    def finish(self) -> bytes:
        writer = IntervalWriter()
        for tables, symbols, indices in self.batches:
            order, runs = _sort_by_table(indices)
            folded = fold(symbols).take(order)
            for table, run in runs:
                starts, coded = tables.starts[table], np.minimum(folded[run], tables.escapes[table])
                writer.put(starts.take(coded), starts.take(coded + 1) - starts.take(coded))
                if len(escaped := folded[run][coded == tables.escapes[table]]):
                    writer.put(escaped * _ESCAPE_WIDTH, [_ESCAPE_WIDTH] * len(escaped))
        return writer.finish()


class SymbolReader:
    def __init__(self, data: bytes) -> None:
        self._reader = IntervalReader(data)

    def read(self, tables: Tables, indices: Indices) -> Symbols:
        order, runs = _sort_by_table(indices)
        folded = np.empty(len(indices), np.int32)
        for table, run in runs:
            values = self._reader.take(tables.starts[table], run.stop - run.start)
            if count := int(np.count_nonzero(escaped := values == tables.escapes[table])):
                values[escaped] = np.packbits(self._reader.take_bits(count * _ESCAPE_BITS, _ESCAPE_BITS)).view(">u2")
            folded[run] = values
        symbols = np.empty_like(folded)
        symbols[order] = unfold(folded)
        return symbols

    def finish(self) -> None:
        self._reader.finish()
