"""Entropy coding: stored frequency tables, chosen per symbol by a scale index, and an ANS coder.

The coder is constriction's where that is installed, and otherwise a slower one in Python that gives the same bytes.
Both read any bytes without leaving their buffer, so garbage decodes to garbage and is caught by `finish`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vcm.codec.entropy.ans import PRECISION, IntervalReader, IntervalWriter, words_of
from vcm.core.errors import StreamError, VcmError

try:
    from constriction import stream
except ImportError:  # It has no build for Linux on ARM.
    stream = None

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


class _Table:
    def __init__(self, frequencies: NDArray[np.int32]) -> None:
        self.frequencies = frequencies

    @cached_property
    def model(self) -> Any:
        # constriction adds one to each weight after scaling to the room left, so these come out exactly as stored.
        return stream.model.Categorical(self.frequencies - 1.0, perfect=False)

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        return np.append(0, self.frequencies.cumsum())

    @cached_property
    def start_list(self) -> list[int]:
        return self.starts.tolist()


class _EscapedValues(_Table):
    def __init__(self) -> None:
        super().__init__(np.full(2**16, 2 ** (PRECISION - 16), np.int32))

    @cached_property
    def model(self) -> Any:
        return stream.model.Uniform(len(self.frequencies))


_ESCAPED = _EscapedValues()


class Tables:
    """Each row's leading non-zero entries are the frequencies of folded symbols; the last of them is the escape."""

    def __init__(self, frequencies: NDArray[np.int32]) -> None:
        sizes = (frequencies > 0).cumprod(1).sum(1)
        rows = [row[:size] for row, size in zip(frequencies, sizes, strict=True)]
        if any(len(row) < 2 or row.sum() != 2**PRECISION for row in rows):
            raise VcmError("the model's frequency tables are damaged")
        self.escapes: Symbols = (sizes - 1).astype(np.int32)
        self.rows = [_Table(row) for row in rows]


def _sort_by_table(indices: Indices) -> tuple[NDArray[np.intp], list[tuple[int, slice]]]:
    """The order that sorts symbols by table, and where each table's symbols then lie."""
    order = np.argsort(indices, kind="stable")
    bounds = [*np.searchsorted(indices, _EVERY_INDEX, sorter=order).tolist(), len(indices)]
    return order, [(table, slice(*bounds[table : table + 2])) for table in np.flatnonzero(np.diff(bounds)).tolist()]


class SymbolWriter:
    """Collects batches of symbols in decoding order. ANS is a stack, so they are coded backwards at the end."""

    def __init__(self) -> None:
        self.batches: list[tuple[Tables, Symbols, Indices]] = []

    def write(self, tables: Tables, symbols: Symbols, indices: Indices) -> None:
        self.batches.append((tables, symbols, indices))

    def _runs_backwards(self) -> Iterator[tuple[Symbols, _Table]]:
        for tables, symbols, indices in reversed(self.batches):
            order, runs = _sort_by_table(indices)
            folded = fold(symbols).take(order)
            for table, run in reversed(runs):
                values, escape = folded[run], tables.escapes[table]
                if values[values.argmax()] >= escape:  # Quicker than max() on short runs.
                    yield values[values >= escape], _ESCAPED
                    values = np.minimum(values, escape)
                yield values, tables.rows[table]

    def finish(self) -> bytes:
        if stream is None:
            writer = IntervalWriter()
            for values, table in reversed(list(self._runs_backwards())):
                writer.put(table.starts.take(values), table.frequencies.take(values))
            return writer.finish()
        coder = stream.stack.AnsCoder()
        for values, table in self._runs_backwards():
            coder.encode_reverse(values, table.model)
        return bytes(coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


class SymbolReader:
    def __init__(self, data: bytes) -> None:
        self._coder = stream.stack.AnsCoder(words_of(data)) if stream else IntervalReader(data)

    def _take(self, table: _Table, count: int) -> Symbols:
        if isinstance(self._coder, IntervalReader):
            return np.array([self._coder.take(table.start_list) for _ in range(count)], np.int32)
        return self._coder.decode(table.model, count)

    def read(self, tables: Tables, indices: Indices) -> Symbols:
        order, runs = _sort_by_table(indices)
        folded = np.empty(len(indices), np.int32)
        for table, run in runs:
            values = self._take(tables.rows[table], run.stop - run.start)
            if values[values.argmax()] == tables.escapes[table]:
                escaped = values == tables.escapes[table]
                values[escaped] = self._take(_ESCAPED, int(escaped.sum()))
            folded[run] = values
        symbols = np.empty_like(folded)
        symbols[order] = unfold(folded)
        return symbols

    def finish(self) -> None:
        if isinstance(self._coder, IntervalReader):
            self._coder.finish()
        elif not self._coder.is_empty():
            raise StreamError("the entropy-coded data is damaged")
