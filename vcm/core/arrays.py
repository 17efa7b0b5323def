"""The few operations that NumPy and torch spell differently.

Code written with these trains under torch and codes under NumPy alone, from one source. Maps are batch x channels x
rows x columns.
"""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array or a torch tensor."""

COUNTED_MULTIPLY_ADDS = ContextVar[list[int] | None]("multiply-adds", default=None)
"""While something is counting, convolutions under NumPy add theirs here."""


def library(x: Array) -> ModuleType:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def like(values: Any, x: Array) -> Array:
    """The values, with the library, type and device of `x`."""
    return np.asarray(values, x.dtype) if isinstance(x, np.ndarray) else library(x).as_tensor(values).to(x)


def zeros(shape: Sequence[int], x: Array) -> Array:
    return np.zeros(shape, x.dtype) if isinstance(x, np.ndarray) else x.new_zeros(shape)


def cast(x: Array, name: str) -> Array:
    return x.astype(name, copy=False) if isinstance(x, np.ndarray) else x.to(getattr(library(x), name))


def floor(x: Array) -> Array:
    return library(x).floor(x)


def minimum(x: Array, y: Array) -> Array:
    return library(x).minimum(x, y)


def maximum(x: Array, y: Array) -> Array:
    return library(x).maximum(x, y)


def clip(x: Array, least: float, most: float) -> Array:
    return x.clip(least, most)


def detached(x: Array) -> Array:
    return x if isinstance(x, np.ndarray) else x.detach()


def as_numpy(x: Array) -> np.ndarray:
    return x if isinstance(x, np.ndarray) else x.detach().cpu().numpy()


def permuted(x: Array, *order: int) -> Array:
    return x.transpose(order) if isinstance(x, np.ndarray) else x.permute(order)


def join(arrays: Sequence[Array], axis: int = 1) -> Array:
    return library(arrays[0]).concatenate(list(arrays), axis)


def along(x: Array, axis: int, part: slice) -> Array:
    return x[(slice(None),) * axis + (part,)]


def evened(maps: Array, repeat: bool) -> Array:
    """With odd sides lengthened by zeros, or by repeating their last sample."""
    for axis in (2, 3):
        if maps.shape[axis] % 2:
            last = along(maps, axis, slice(-1, None))
            maps = join([maps, last if repeat else zeros(last.shape, last)], axis)
    return maps


def doubled(maps: Array, rows: int, columns: int) -> Array:
    """Each sample repeated 2 x 2 times, and the result cut to this size."""
    if isinstance(maps, np.ndarray):
        return maps.repeat(2, 3).repeat(2, 2)[:, :, :rows, :columns]
    return library(maps).nn.functional.interpolate(maps, scale_factor=2.0)[:, :, :rows, :columns]


def maxima_of_four(maps: np.ndarray) -> np.ndarray:
    """Over each 2 x 2 cell. Odd sides repeat their last sample."""
    maps = evened(maps, repeat=True)
    rows = np.maximum(maps[:, :, ::2], maps[:, :, 1::2])
    return np.maximum(rows[..., ::2], rows[..., 1::2])


def sums_of_nine(maps: Array) -> Array:
    """Over each 3 x 3 places, so the result is two rows and two columns smaller."""
    rows = maps[:, :, :-2] + maps[:, :, 1:-1] + maps[:, :, 2:]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def array_digest(arrays: Mapping[str, np.ndarray], prefix: str = "") -> str:
    hasher = hashlib.sha256(prefix.encode())
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name}{array.shape}".encode())
        hasher.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return hasher.hexdigest()
