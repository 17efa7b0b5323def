"""Convolutions in NumPy, on one image, so that coding needs no torch."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import as_strided

from vcm.codec.entropy.integers import INPUT_LIMIT, exact_weights
from vcm.core.arrays import COUNTED_MULTIPLY_ADDS

Weights = Mapping[str, np.ndarray]

FLOATS_AT_ONCE = 2**17
"""So that the widest intermediate values stay in the processor's cache."""


def under(weights: Weights, name: str) -> Weights:
    return {key.removeprefix(f"{name}."): value for key, value in weights.items() if key.startswith(f"{name}.")}


class ArrayConv:
    """1 x 1, or 3 x 3 with zeros around it. Maps are 1 x channels x rows x columns.

    If `exact`, it is the fixed-point convolution: it clamps its input, to zero from below if `rectify`, and floors.
    """

    def __init__(self, weight: np.ndarray, bias: np.ndarray, exact: bool = False, rectify: bool = False) -> None:
        weight, bias = exact_weights(weight, bias) if exact else (weight.astype(np.float32), bias.astype(np.float32))
        self._matrix, self._bias, self._side = weight.reshape(len(weight), -1), bias[:, None], weight.shape[2]
        self._depthwise = self._side > 1 and weight.shape[1] == 1
        self._limits = (np.float32(0 if rectify else -INPUT_LIMIT), np.float32(INPUT_LIMIT)) if exact else None

    @classmethod
    def named(cls, weights: Weights, name: str, exact: bool = False, rectify: bool = False) -> Self:
        return cls(weights[f"{name}.weight"], weights[f"{name}.bias"], exact, rectify)

    def _clamped(self, x: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        if not self._limits:
            return x
        # Against rows, which NumPy does several times as quickly as against numbers.
        least, most = (np.full(x.shape[-1], limit) for limit in self._limits)
        x = np.maximum(x, least, out=out)
        return np.minimum(x, most, out=x)

    def _finished(self, sums: np.ndarray) -> np.ndarray:
        if (counts := COUNTED_MULTIPLY_ADDS.get()) is not None:
            counts.append(self._matrix.size * sums.shape[1])
        sums += self._bias
        return np.floor(sums, out=sums) if self._limits else sums

    def of_columns(self, x: np.ndarray, overwrite: bool = False) -> np.ndarray:
        """A 1 x 1 convolution of channels x positions. `overwrite` allows clamping them in place."""
        return self._finished(self._matrix @ self._clamped(x, x if overwrite else None))

    def __call__(self, maps: np.ndarray, stride: int = 1) -> np.ndarray:
        _, channels, rows, columns = maps.shape
        if self._side == 1:
            return self.of_columns(maps.reshape(channels, -1)).reshape(1, -1, rows, columns)
        padded = np.zeros((channels, rows + 3, columns + 2), np.float32)
        padded[:, 1 : rows + 1, 1 : columns + 1] = maps[0]
        self._clamped(padded.reshape(channels, -1), padded.reshape(channels, -1))
        if stride == 1:
            sums = self._of_each_channel(padded) if self._depthwise else self._of_runs(padded)
            return np.ascontiguousarray(sums.reshape(1, len(sums), rows, -1)[..., :columns])
        (channel, row, column), rows, columns = padded.strides, -(-rows // stride), -(-columns // stride)
        windows = as_strided(
            padded, (channels, 3, 3, rows, columns), (channel, row, column, stride * row, stride * column)
        )
        return self._of_windows(windows).reshape(1, -1, rows, columns)

    def _of_windows(self, windows: np.ndarray) -> np.ndarray:
        """Channels x 3 x 3 x positions, on one axis or two."""
        inputs, each = self._matrix.shape[1], windows[0, 0, 0, 0].size
        sums, count = (
            np.empty((len(self._matrix), windows[0, 0, 0].size), np.float32),
            FLOATS_AT_ONCE // (inputs * each) + 1,
        )
        for first in range(0, windows.shape[3], count):
            some = windows[:, :, :, first : first + count].reshape(inputs, -1)
            np.matmul(self._matrix, some, out=sums[:, first * each : (first + count) * each])
        return self._finished(sums)

    def _of_runs(self, padded: np.ndarray) -> np.ndarray:
        """Takes the rows as one run, margins included, which gives NumPy long inner loops."""
        channels, rows, pitch = padded.shape
        return self._of_windows(
            as_strided(padded, (channels, 3, 3, (rows - 3) * pitch), (*padded.strides, padded.itemsize))
        )

    def _of_each_channel(self, padded: np.ndarray) -> np.ndarray:
        (channels, rows, pitch), kernels = padded.shape, self._matrix.reshape(-1, 3, 3)
        runs = as_strided(padded, (3, channels, 3, (rows - 3) * pitch), (padded.itemsize, *padded.strides))
        sums = np.einsum("ci,cin->cn", kernels[..., 0], runs[0])
        for offset in (1, 2):
            sums += np.einsum("ci,cin->cn", kernels[..., offset], runs[offset])
        return self._finished(sums)
