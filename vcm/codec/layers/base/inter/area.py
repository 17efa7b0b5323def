"""The part of a frame that is coded. Its blocks are joined into a small picture, so the work follows the change.

    . a a . . . .
    . a a . . b .     ->    a a b
    . . . . . b .           a a b

Each run of adjacent columns has its own rows, and all runs have equally many.
"""

from typing import NamedTuple, Self

import numpy as np

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.compiled import kernel
from vcm.core.errors import StreamError
from vcm.core.types import Size

SIDE = 64
"""Of a block, in pixels."""


@kernel
def _move(maps: np.ndarray, rows: np.ndarray, columns: np.ndarray, joined: np.ndarray, is_taken: bool) -> None:
    side = joined.shape[1] // len(rows)
    for channel in range(len(maps)):
        for y in range(joined.shape[1]):
            for place in range(len(columns)):
                whole = maps[channel, rows[y // side, place] * side + y % side, columns[place] * side :]
                part = joined[channel, y, place * side :]
                source, target = (whole, part) if is_taken else (part, whole)
                for x in range(side):
                    target[x] = source[x]


def _runs(flags: np.ndarray) -> list[slice]:
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(map(slice, ends[::2], ends[1::2]))


class Area(NamedTuple):
    flags: np.ndarray
    """For each block of the frame."""
    rows: np.ndarray
    """For each block of the joined picture, its row in the frame."""
    columns: np.ndarray

    @classmethod
    def _of(cls, flags: np.ndarray) -> Self:
        columns = np.flatnonzero(flags.any(0))
        return cls(flags, np.nonzero(flags.T)[1].reshape(len(columns), -1).T.copy(), columns)

    @classmethod
    def around(cls, wanted: np.ndarray) -> Self:
        """The least that holds these blocks, of which there must be one. Short runs get the nearest other rows."""
        runs, places = _runs(wanted.max(0)), np.arange(len(wanted))
        needed, flags = [np.flatnonzero(wanted[:, run].any(1)) for run in runs], np.zeros_like(wanted)
        for run, rows in zip(runs, needed, strict=True):
            flags[np.abs(places[:, None] - rows).min(1).argsort(kind="stable")[: max(map(len, needed))], run] = True
        return cls._of(flags)

    def write(self, writer: IntervalWriter) -> None:
        writer.put_bits(columns := self.flags.max(0))
        writer.put_bits(np.concatenate([self.flags[:, run.start] for run in _runs(columns)]))

    @classmethod
    def read(cls, reader: IntervalReader, rows: int, columns: int) -> Self:
        runs, flags = _runs(reader.take_bits(columns) > 0), np.zeros((rows, columns), bool)
        own = reader.take_bits(len(runs) * rows).reshape(len(runs), rows) > 0
        if not own.any() or np.ptp(own.sum(1)):
            raise StreamError("the entropy-coded data is damaged")
        for run, some in zip(runs, own, strict=True):
            flags[some, run] = True
        return cls._of(flags)

    @property
    def size(self) -> Size:
        return Size(len(self.columns) * SIDE, len(self.rows) * SIDE)

    def take(self, maps: np.ndarray) -> np.ndarray:
        """Of 1 x channels x rows x columns, at any stride that divides a block."""
        side = maps.shape[2] // len(self.flags)
        joined = np.empty((*maps.shape[:2], len(self.rows) * side, len(self.columns) * side), np.float32)
        _move(maps[0], self.rows, self.columns, joined[0], True)
        return joined

    def put(self, maps: np.ndarray, joined: np.ndarray) -> None:
        _move(maps[0], self.rows, self.columns, np.ascontiguousarray(joined[0], np.float32), False)
