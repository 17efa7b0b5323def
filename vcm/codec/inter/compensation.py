"""Overlapped block motion compensation (Orchard and Sullivan, 1994), in integer arithmetic."""

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.inter.motion import BLOCK

_SAMPLE_LIMIT = np.float32(2**17)
_FILTERS = np.array([[0, 0, 64, 0, 0, 0], [2, -9, 57, 18, -5, 1], [2, -9, 39, 39, -9, 2], [1, -5, 18, 57, -9, 2]])
_FILTERS = (_FILTERS / 64).astype(np.float32)
_TAPS = _FILTERS.shape[1]


@inlined
def _filter(source: np.ndarray, spacing: int, phase: int, target: np.ndarray) -> None:
    for place in range(len(target)):
        total = np.float32(0.5)
        for tap in range(_TAPS):
            total += _FILTERS[phase, tap] * source[np.uintp(place + tap * spacing)]
        target[place] = min(max(np.floor(total), -_SAMPLE_LIMIT), _SAMPLE_LIMIT)


@kernel
def _add_blocks(
    plane: np.ndarray, vectors: np.ndarray, ramp: np.ndarray, patches: np.ndarray, sums: np.ndarray
) -> None:
    """Adds each block's change, weighted by `ramp` along both axes. `vectors` has a ring of further blocks."""
    (height, width), side = plane.shape, len(ramp)
    pitch, wide = side * 2 // 3, side + _TAPS - 1
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            across, down = vectors[row, column, 0], vectors[row, column, 1]
            if across == 0 and down == 0:
                continue
            top, left = (row - 1) * pitch - pitch // 4, (column - 1) * pitch - pitch // 4
            for y in range(wide):  # Beyond an edge, its sample repeats.
                source = plane[min(max(top + (down >> 2) - 2 + y, 0), height - 1)]
                for x in range(wide):
                    patches[0, y * wide + x] = source[min(max(left + (across >> 2) - 2 + x, 0), width - 1)]
            _filter(patches[0], 1, across & 3, patches[1, : wide * wide - _TAPS + 1])
            _filter(patches[1], wide, down & 3, patches[0, : side * wide])
            first, last = max(0, -left), min(side, width - left)
            for y in range(max(0, -top), min(side, height - top)):
                moved, weights = patches[0, y * wide + first :], ramp[first:]
                still, target = plane[top + y, left + first :], sums[top + y, left + first :]
                for x in range(last - first):
                    target[x] += ramp[y] * weights[x] * (moved[x] - still[x])


def change_by(vectors: np.ndarray, planes: np.ndarray, scale: int = 1) -> np.ndarray:
    """What moving adds to planes x rows x columns, which are `scale` times as large as the half-size picture.

    Blocks fade into each other, since a wavelet pays dearly for their edges. Only those that move take any work.
    """
    vectors, side = np.pad(vectors * scale, ((1, 1), (1, 1), (0, 0)), "edge"), BLOCK * scale * 3 // 2
    ramp, sums = np.minimum((np.arange(side) + 0.5) / (side // 3), 1), np.full(planes.shape, 0.5)
    patches = np.zeros((2, (side + _TAPS - 1) ** 2), np.float32)
    for plane, target in zip(
        planes.clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT).astype(np.float32, "C", copy=False), sums, strict=True
    ):
        _add_blocks(plane, np.ascontiguousarray(vectors, np.intp), np.minimum(ramp, ramp[::-1]), patches, target)
    return np.floor(sums, out=sums).astype(np.float32)
