"""Motion between two frames: a vector at each node of a grid, how it is coded, and moving a picture by it.

Vectors point from a place to where its content was, in 1/16ths of a pixel of the half-size picture. A field is
2 x rows x columns, x first. All of it is integer arithmetic.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vcm.codec.layers.wavelet import level_shape
from vcm.core.types import Size

SPACING = 16
"""Of the nodes, in pixels of the half-size picture."""
PHASES = 16
GRID_STEPS = {16: 1, 4: 1, 2: 2, 1: 3}
"""A field is a sum of grids. For each one's spacing in nodes, the step of its values."""
VECTOR_LIMIT = 2**12

_SAMPLE_LIMIT = np.float32(2**17)
_HALF_OF_SIX_TAPS = [
    [0, 0, 64, 0, 0, 0],
    [1, -3, 62, 5, -1, 0],
    [1, -5, 61, 9, -2, 0],
    [1, -7, 61, 12, -4, 1],
    [2, -9, 57, 18, -5, 1],
    [2, -10, 54, 23, -6, 1],
    [2, -10, 49, 29, -7, 1],
    [2, -10, 44, 35, -8, 1],
    [2, -9, 39, 39, -9, 2],
]
_SHARP = np.array(_HALF_OF_SIX_TAPS + [row[::-1] for row in _HALF_OF_SIX_TAPS[-2:0:-1]], np.float32) / 64
_LINEAR = np.array([[PHASES - phase, phase] for phase in range(PHASES)], np.float32) / PHASES


def node_shape(view: Size) -> tuple[int, int]:
    rows, columns = level_shape(view.height, view.width, 1)
    return (rows - 1) // SPACING + 2, (columns - 1) // SPACING + 2


@cache
def tents(count: int, spacing: int) -> np.ndarray:
    """The matrix that interpolates `count` values from nodes this far apart: count x nodes."""
    nodes = np.arange((count - 1) // spacing + 2)
    return np.maximum(0, 1 - np.abs(np.arange(count)[:, None] / spacing - nodes))


def spread(grid: np.ndarray, rows: int, columns: int, spacing: int) -> np.ndarray:
    """Bilinear, and exact in float64, since spacings are powers of two."""
    down, across = tents(rows, spacing), tents(columns, spacing)
    return down @ grid[..., : down.shape[1], : across.shape[1]] @ across.T


def added(field: np.ndarray, grid: np.ndarray, spacing: int) -> np.ndarray:
    change = np.floor(spread(grid * GRID_STEPS[spacing], field.shape[1], field.shape[2], spacing) + 0.5)
    return (field + change).clip(-VECTOR_LIMIT, VECTOR_LIMIT)


class Motion(NamedTuple):
    """A field as it is coded."""

    continues: bool
    """Whether it starts from the frame before's field, and not from zero."""
    grids: dict[int, np.ndarray]
    """Those that are not all zero, by their spacing."""

    def field(self, before: np.ndarray) -> np.ndarray:
        field = before if self.continues else np.zeros_like(before)
        for spacing, grid in self.grids.items():
            field = added(field, grid, spacing)
        return field

    def write(self, put_bits: Callable[[np.ndarray], None], put_grid: Callable[[np.ndarray], None]) -> None:
        put_bits(np.array([self.continues, *(spacing in self.grids for spacing in GRID_STEPS)]))
        for grid in self.grids.values():
            put_grid(grid.astype(np.intp).ravel())

    @classmethod
    def read(
        cls, take_bits: Callable[[int], np.ndarray], take_grid: Callable[[int], np.ndarray], nodes: tuple[int, ...]
    ) -> "Motion":
        (continues, *present), grids = take_bits(1 + len(GRID_STEPS)), {}
        for spacing in (spacing for spacing, flag in zip(GRID_STEPS, present, strict=True) if flag):
            shape = (2, *(tents(count, spacing).shape[1] for count in nodes))
            grids[spacing] = take_grid(int(np.prod(shape))).reshape(shape)
        return cls(bool(continues), grids)


STILL = Motion(False, {})


def _along_rows(planes: np.ndarray, shifts: np.ndarray, first: int, filters: np.ndarray) -> np.ndarray:
    """Planes x rows x columns, sampled at `first` + column + shift. Beyond an edge, its sample repeats."""
    (_, rows, columns), taps = planes.shape, filters.shape[1]
    padded = np.pad(planes, ((0, 0), (0, 0), (taps // 2 - 1, taps // 2)), "edge")
    places = (shifts + PHASES * np.arange(first, first + shifts.shape[1])).clip(0, PHASES * (columns - 1))
    starts = (places >> 4) + padded.shape[2] * np.arange(rows)[:, None]
    weights = filters.take(places & PHASES - 1, 0)
    moved = [np.einsum("yxt,yxt->yx", sliding_window_view(plane.ravel(), taps)[starts], weights) for plane in padded]
    return np.floor(np.stack(moved) + 0.5).clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT)


def change_by(field: np.ndarray, planes: np.ndarray, scale: float = 1, sharp: bool = True) -> np.ndarray:
    """What moving adds to planes x rows x columns, which are `scale` times as large as the half-size picture.

    They move along the rows, and then along the columns. Only the rectangle that moves takes any work.
    """
    (_, rows, columns), change = planes.shape, np.zeros_like(planes)
    shifts = np.floor(spread(field * scale, rows, columns, int(SPACING * scale)) + 0.5).astype(np.intp)
    moving, filters = shifts.any(0), _SHARP if sharp else _LINEAR
    if not moving.any():
        return change
    down, across = (slice(found[0], found[-1] + 1) for found in (np.flatnonzero(moving.any(axis)) for axis in (1, 0)))
    planes = planes.clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT)
    halfway = planes[:, :, across].copy()
    halfway[:, down] = _along_rows(planes[:, down], shifts[0, down, across], across.start, filters)
    moved = _along_rows(halfway.swapaxes(1, 2), shifts[1, down, across].T, down.start, filters).swapaxes(1, 2)
    change[:, down, across] = moved - planes[:, down, across]
    return change
