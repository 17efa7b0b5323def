"""The masks of the `answers` codec: each sampled on a square grid over its box, and range coded row by row."""

from collections.abc import Callable, Sequence
from typing import Any

import constriction
import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from vcm.core.types import Size
from vcm.data.masks import encode_mask

_REACH = 2
_CONTEXT_BITS = 2 * _REACH + 2
_ONES = np.array([context.bit_count() for context in range(1 << _CONTEXT_BITS)])
_MODEL = constriction.stream.model.Bernoulli(perfect=False)


def _cells(box: Sequence[float], source: Size) -> tuple[slice, slice]:
    x, y, width, height = box
    left, top = min(round(x), source.width - 1), min(round(y), source.height - 1)
    bottom, right = min(round(y + height), source.height), min(round(x + width), source.width)
    return slice(top, max(top + 1, bottom)), slice(left, max(left + 1, right))


def _resized(inside: np.ndarray, size: tuple[int, int], resample: Image.Resampling) -> np.ndarray:
    return np.asarray(Image.fromarray(inside.astype(np.uint8) * 255).resize(size, resample)) > 127


def to_grid(rle: Any, box: Sequence[float], source: Size, side: int) -> np.ndarray:
    return _resized(coco_mask.decode(rle)[_cells(box, source)], (side, side), Image.Resampling.BOX)


def from_grid(grid: np.ndarray, box: Sequence[float], source: Size) -> dict[str, Any]:
    mask, cells = np.zeros(source[::-1], np.uint8, "F"), _cells(box, source)
    height, width = mask[cells].shape
    mask[cells] = _resized(grid, (width, height), Image.Resampling.BILINEAR)
    return encode_mask(mask)


def _scan(count: int, side: int, row_of: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """Go down all grids at once. A cell's chance is counted from the earlier cells that had the same ones above."""
    framed = np.zeros((count, side + 2, side + 2 * _REACH), np.int32)
    ones, seen = 0.1 + _ONES / _CONTEXT_BITS, np.full(len(_ONES), 1.2)
    for row in range(side):
        above = [framed[:, row + 1, shift : shift + side] for shift in range(2 * _REACH + 1)]
        contexts = np.sum(
            [cells << bit for bit, cells in enumerate([*above, framed[:, row, _REACH:-_REACH]])], 0
        ).ravel()
        values = row_of(row, (ones / seen)[contexts])
        ones, seen = ones + np.bincount(contexts, values, len(ones)), seen + np.bincount(contexts, None, len(ones))
        framed[:, row + 2, _REACH:-_REACH] = values.reshape(count, side)
    return framed[:, 2:, _REACH:-_REACH] > 0


def encode_grids(grids: np.ndarray) -> bytes:
    encoder = constriction.stream.queue.RangeEncoder()

    def row_of(row: int, chances: np.ndarray) -> np.ndarray:
        values = grids[:, row].ravel().astype(np.int32)
        encoder.encode(values, _MODEL, chances)
        return values

    _scan(len(grids), grids.shape[1], row_of)
    return encoder.get_compressed().astype("<u4").tobytes()


def decode_grids(data: bytes, count: int, side: int) -> np.ndarray:
    decoder = constriction.stream.queue.RangeDecoder(np.frombuffer(data, "<u4").astype(np.uint32))
    return _scan(count, side, lambda _, chances: decoder.decode(_MODEL, chances))
