"""Moving a picture by its blocks' vectors, in integer arithmetic."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vcm.codec.inter.motion import BLOCK

_SAMPLE_LIMIT = np.float32(2**17)
_FILTERS = [[0, 0, 64, 0, 0, 0], [2, -9, 57, 18, -5, 1], [2, -9, 39, 39, -9, 2], [1, -5, 18, 57, -9, 2]]
_TAPS = len(_FILTERS[0])
_SAMPLES_AT_ONCE = 2**18


def _shifted(planes: np.ndarray, corners: np.ndarray, shifts: np.ndarray, side: int) -> np.ndarray:
    """Planes x blocks x side x side. Corners and shifts are blocks x 2. Beyond an edge, its sample repeats."""
    x, y = (
        ((corners + (shifts >> 2))[:, axis, None] + np.arange(1 - _TAPS // 2, side + _TAPS // 2)).clip(0, count - 1)
        for axis, count in enumerate(planes.shape[:0:-1])
    )
    patches = planes.reshape(len(planes), -1).take(y[:, :, None] * planes.shape[2] + x[:, None], 1)
    filters, places = np.zeros((4, side + _TAPS - 1, side), np.float32), np.arange(side)
    filters[:, places + np.arange(_TAPS)[:, None], places] = np.array(_FILTERS)[..., None] / 64
    for axis in (0, 1):
        patches = np.floor(patches @ filters[shifts[:, axis] & 3] + 0.5).clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT)
        patches = patches.swapaxes(2, 3)
    return patches


def change_by(vectors: np.ndarray, planes: np.ndarray, scale: int = 1) -> np.ndarray:
    """What moving adds to planes x rows x columns, which are `scale` times as large as the half-size picture.

    Blocks fade into each other, since a wavelet pays dearly for their edges. Only those that move take any work.
    """
    vectors, planes = np.pad(vectors, ((1, 1), (1, 1), (0, 0)), "edge"), planes.clip(-_SAMPLE_LIMIT, _SAMPLE_LIMIT)
    places, pitch = np.argwhere(vectors.any(2)), BLOCK * scale
    reach = pitch // 4
    side = pitch + 2 * reach
    ramp = np.minimum((np.arange(side) + 0.5) / (2 * reach), 1)
    window = np.outer(*[np.minimum(ramp, ramp[::-1])] * 2)
    canvas = np.zeros((len(planes) + 1, *(pitch * count + 2 * reach for count in vectors.shape[:2])))
    windows = sliding_window_view(canvas, (side, side), (1, 2), writeable=True)[:, ::pitch, ::pitch]
    for parity in range(4):  # The windows of one parity do not overlap.
        alike = places[places % 2 @ (2, 1) == parity]
        for first in range(0, len(alike), count := 1 + _SAMPLES_AT_ONCE // side**2):
            y, x = alike[first : first + count].T
            corners = np.stack([x, y], 1) * pitch - pitch - reach
            windows[1:, y, x] += window * _shifted(planes, corners, vectors[y, x] * scale, side)
            windows[0, y, x] += window
    sums = canvas[:, pitch + reach :, pitch + reach :][:, : planes.shape[1], : planes.shape[2]]
    return np.floor(sums[1:] - sums[0] * planes + 0.5).astype(np.float32)
