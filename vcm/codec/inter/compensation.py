"""Overlapped block motion compensation (Orchard and Sullivan, 1994), in integer arithmetic."""

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.inter.motion import BACKGROUND, BLOCK

_SAMPLE_LIMIT = np.float32(2**17)
_FILTERS = np.array([[0, 0, 64, 0, 0, 0], [2, -9, 57, 18, -5, 1], [2, -9, 39, 39, -9, 2], [1, -5, 18, 57, -9, 2]])
_FILTERS = (_FILTERS / 64).astype(np.float32)
_TAPS = _FILTERS.shape[1]
_BEFORE = 2
"""Of the taps, those that lie before the sample."""


@inlined
def _filter(source: np.ndarray, spacing: int, phase: int, target: np.ndarray) -> None:
    for place in range(len(target)):
        total = np.float32(0.5)
        for tap in range(_TAPS):
            total += _FILTERS[phase, tap] * source[np.uintp(place + tap * spacing)]
        target[place] = min(max(np.floor(total), -_SAMPLE_LIMIT), _SAMPLE_LIMIT)


@inlined
def _move(plane: np.ndarray, top: int, left: int, across: int, down: int, side: int, patches: np.ndarray) -> int:
    """Gives where the square starts in `patches`, with `_TAPS` - 1 further samples after each of its rows."""
    (height, width), wide = plane.shape, side + _TAPS - 1
    top, left, room = top + (down >> 2) - _BEFORE, left + (across >> 2) - _BEFORE, wide * wide
    for y in range(wide):  # Beyond an edge, its sample repeats.
        source, target = plane[min(max(top + y, 0), height - 1)], patches[y * wide :]
        if 0 <= left <= width - wide:
            for x in range(wide):
                target[x] = source[np.uintp(left + x)]
        else:
            for x in range(wide):
                target[x] = source[min(max(left + x, 0), width - 1)]
    if across & 3:
        _filter(patches, 1, across & 3, patches[room : 2 * room - _TAPS + 1])
    start = room if across & 3 else _BEFORE
    if down & 3:
        _filter(patches[start:], wide, down & 3, patches[2 * room : 2 * room + side * wide])
    return 2 * room if down & 3 else start + _BEFORE * wide


@kernel
def _add_blocks(
    plane: np.ndarray,
    background: np.ndarray,
    vectors: np.ndarray,
    ramp: np.ndarray,
    patches: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds each block's change, weighted by `ramp` along both axes. A ring of further blocks repeats the edge's."""
    (height, width), side, (rows, columns, _) = plane.shape, len(ramp), vectors.shape
    pitch, wide = side * 2 // 3, side + _TAPS - 1
    for row in range(-1, rows + 1):
        for column in range(-1, columns + 1):
            vector = vectors[min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)]
            if vector[0] == 0 and vector[1] == 0:
                continue
            top, left = row * pitch - pitch // 4, column * pitch - pitch // 4
            source, across = (background, 0) if vector[0] == BACKGROUND else (plane, vector[0])
            start = _move(source, top, left, across * pitch >> 3, vector[1] * pitch >> 3, side, patches)
            first, last = max(0, -left), min(side, width - left)
            for y in range(max(0, -top), min(side, height - top)):
                moved, weights = patches[start + y * wide + first :], ramp[first:]
                still, target = plane[top + y, left + first :], sums[top + y, left + first :]
                for x in range(last - first):
                    target[x] += ramp[y] * weights[x] * (moved[x] - still[x])


def add_change(vectors: np.ndarray, block: int, plane: np.ndarray, background: np.ndarray, sums: np.ndarray) -> None:
    """Adds to `sums` what moving adds to a plane in which a block has this side.

    Blocks fade into each other, since a wavelet pays dearly for their edges. Only those that move take any work.
    """
    side = block * 3 // 2
    ramp = np.minimum((np.arange(side, dtype=sums.dtype) + 0.5) / (side // 3), 1)
    patches = np.zeros(3 * (side + _TAPS - 1) ** 2, np.float32)
    _add_blocks(plane, background, np.ascontiguousarray(vectors, np.int64), np.minimum(ramp, ramp[::-1]), patches, sums)


def change_by(vectors: np.ndarray, planes: np.ndarray, scale: int = 1) -> np.ndarray:
    """What moving adds to planes x rows x columns, which are `scale` times as large as the half-size picture."""
    sums, planes = np.full(planes.shape, 0.5), planes.clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT).astype(np.float32, "C")
    for plane, target in zip(planes, sums, strict=True):
        add_change(vectors, BLOCK // 2 * scale, plane, plane, target)
    return np.floor(sums, out=sums).astype(np.float32)
