"""Making up for a quantised low band in the details that are coded after it. The wavelet is not quite orthogonal."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.wavelet.transform import synthesise


@cache
@torch.inference_mode(False)
def _overlaps() -> Tensor:
    """The inner products of a low sample's basis function with those of the details around it, as 3 filters."""
    side, reach = 16, 3
    impulses = torch.eye(3 * side * side).view(-1, 3, side, side)
    low = torch.zeros(1, 1, side, side)
    low[..., side // 2, side // 2] = 1
    theirs = synthesise(0 * impulses[:, :1], impulses, 2 * side, 2 * side)
    products = (theirs * synthesise(low, 0 * impulses[:1], 2 * side, 2 * side)).sum((1, 2, 3)).view(3, 1, side, side)
    near = slice(side // 2 - reach, side // 2 + reach + 1)
    return products[..., near, near].flip(2, 3)


def compensation(low_error: Tensor) -> Tensor:
    """The change of the details that best makes up for the low band's error."""
    batch, colours, height, width = low_error.shape
    with torch.autocast(low_error.device.type, enabled=False):
        bands = F.conv2d(low_error.reshape(-1, 1, height, width), _overlaps().to(low_error), padding="same")
    return bands.view(batch, colours, 3, height, width).transpose(1, 2).flatten(1, 2)
