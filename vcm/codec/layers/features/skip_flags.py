"""Coding which cells of an inter frame are coded: two checkerboard passes, under counted contexts."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from vcm.codec.entropy.coder import PRECISION, Indices, SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.integers import UNIT

CONTEXTS = 3 * 4 * 3 * 6

_CORNERS_AND_SIDES = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
_SIDES = [(0, 1), (1, 0), (1, 2), (2, 1)]


def fit_frequencies(counts: NDArray[np.int64] | None = None) -> NDArray[np.int32]:
    """For each context: skipped, coded, and the escape that every table has. `counts` is contexts x 2."""
    seen = 0.5 + (np.zeros((CONTEXTS, 2)) if counts is None else counts)
    coded = (seen[:, 1] / seen.sum(1) * 2**PRECISION).clip(2**12, 2**PRECISION - 2**12).astype(np.int32)
    return np.stack([2**PRECISION - 1 - coded, coded, np.ones_like(coded)], 1)


def _count(flags: np.ndarray, places: list[tuple[int, int]]) -> np.ndarray:
    framed, (rows, columns) = np.pad(flags, 1), flags.shape
    return np.sum([framed[row : row + rows, column : column + columns] for row, column in places], 0)


def _walk(code: Callable[[np.ndarray, Indices], np.ndarray], latent: Tensor, before: Tensor | None) -> Tensor:
    """`code` takes a pass's cells and their tables, and gives their flags."""
    rows, columns = (side // 2 for side in latent.shape[2:])
    large = (latent[0].abs() >= UNIT).sum(0).reshape(rows, 2, columns, 2).sum((1, 3)).numpy()
    last = np.zeros((rows, columns), np.int64) if before is None else before[0, 0].long().numpy()
    around = np.digitize(_count(last, _CORNERS_AND_SIDES), (1, 3, 6))
    past = ((2 if before is None else last) * 4 + around) * 3 + np.digitize(large, (3, 24))
    flags, second = np.zeros_like(last), np.add.outer(np.arange(rows), np.arange(columns)) % 2 == 1
    flags[~second] = code(~second, (6 * past + 5)[~second].astype(np.uint8))
    flags[second] = code(second, (6 * past + _count(flags, _SIDES))[second].astype(np.uint8))
    return torch.from_numpy(flags).float()[None, None]


def write_flags(writer: SymbolWriter, tables: Tables, coded: Tensor, latent: Tensor, before: Tensor | None) -> None:
    def code(cells: np.ndarray, indices: Indices) -> np.ndarray:
        flags = coded[0, 0].int().numpy()[cells]
        writer.write(tables, -flags, indices)  # -1 is the second symbol of a table.
        return flags

    _walk(code, latent, before)


def read_flags(reader: SymbolReader, tables: Tables, latent: Tensor, before: Tensor | None) -> Tensor:
    return _walk(lambda _, indices: reader.read(tables, indices) != 0, latent, before)
