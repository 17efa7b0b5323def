"""Turning the opponent colours to one image's principal axes, so that luma carries the colour that follows it."""

from collections.abc import Sequence

import numpy as np

from vcm.core.arrays import Array, as_numpy

CODE_LIMIT = 127

_LEVELS = 3
_QUIET, _LOUD = 0.7, 4.7
"""Coefficients count from where they begin to cost bits, and the few largest do not decide everything."""
_MOST_SAMPLES = 2**17


def fit_rotation(levels: Sequence[Array]) -> np.ndarray:
    """From detail bands in quantiser steps, the rotation's code: batch x 3 bytes."""
    stride = 1 + int((levels[0].shape[2] * levels[0].shape[3] / _MOST_SAMPLES) ** 0.5)
    # The small diagonal leaves the axes where they are if the image says nothing of them.
    covariance = np.tile(np.diag([3.0, 2.0, 1.0]), (len(levels[0]), 1, 1))
    for level in levels[:_LEVELS]:
        colours = as_numpy(level[:, :, ::stride, ::stride]).reshape(len(level), 3, 3, -1)
        sizes = np.sqrt(np.einsum("bkcn,bkcn->bkn", colours, colours)).clip(_QUIET)[:, :, None]
        colours = colours * ((np.minimum(sizes, _LOUD) - _QUIET) / sizes)
        covariance += np.nan_to_num(np.einsum("bkcn,bkdn->bcd", colours, colours))
    third, second, first = np.linalg.eigh(covariance)[1].transpose(2, 0, 1)
    first, second = first * np.copysign(1, first[:, :1]), second * np.copysign(1, second[:, 1:2])
    third = np.cross(first, second)
    trace = first[:, 0] + second[:, 1] + third[:, 2]
    turn = [third[:, 1] - second[:, 2], first[:, 2] - third[:, 0], second[:, 0] - first[:, 1]]
    return np.rint(_unit(np.stack([1 + trace, *turn], 1))[:, 1:] * CODE_LIMIT).astype(np.int8)


def _unit(quaternions: np.ndarray) -> np.ndarray:
    return quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True).clip(1e-12)


def rotation_matrix(code: np.ndarray) -> np.ndarray:
    """Batch x 3 x 3. The code is the vector part of a unit quaternion. Any three numbers give a rotation."""
    vector = code / CODE_LIMIT
    scalar, x, y, z = _unit(np.column_stack([np.sqrt((1 - np.square(vector).sum(1)).clip(0)), vector])).T
    cross = np.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], 1).reshape(-1, 3, 3)
    return np.eye(3) + 2 * scalar[:, None, None] * cross + 2 * cross @ cross
