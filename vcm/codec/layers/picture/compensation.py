"""Making up for a quantised low band in the details that are coded after it. The wavelet is not quite orthogonal."""

from functools import cache

import numpy as np

from vcm.codec.entropy.convolution import FloatConvolution
from vcm.codec.wavelet.transform import synthesise
from vcm.core.arrays import Array, library, like, permuted

_REACH = 3


@cache
def _overlaps() -> np.ndarray:
    """The inner products of a low sample's basis function with those of the details around it, as 3 filters."""
    side = 2 * _REACH + 1
    impulses = np.pad(np.eye(3 * side**2, dtype=np.float32).reshape(-1, 3, side, side), [(0, 0)] * 2 + [(4, 4)] * 2)
    size, low = 2 * impulses.shape[2], impulses[side**2 // 2, None, :1]
    products = synthesise(0 * impulses[:, :1], impulses, size, size) * synthesise(low, 0 * impulses[:1], size, size)
    return products.sum((1, 2, 3)).reshape(3, 1, side, side)[..., ::-1, ::-1].copy()


@cache
def _kernel() -> FloatConvolution:
    return FloatConvolution(_overlaps(), np.zeros(3))


def compensation(low_error: Array) -> Array:
    """The change of the details that best makes up for the low band's error. It passes no gradient."""
    batch, colours, height, width = low_error.shape
    planes = low_error.reshape(-1, 1, height, width)
    if isinstance(planes, np.ndarray):
        bands = np.concatenate([_kernel()(plane[None]) for plane in planes])
    else:
        torch = library(planes)
        with torch.autocast(planes.device.type, enabled=False):
            bands = torch.nn.functional.conv2d(planes.detach(), like(_overlaps(), planes), padding="same")
    return permuted(bands.reshape(batch, colours, 3, height, width), 0, 2, 1, 3, 4).reshape(batch, -1, height, width)
