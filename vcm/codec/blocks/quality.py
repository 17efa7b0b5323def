"""Quality from 1 to 6, stored in steps of 1/32, and interpolation between the six trained qualities."""

import torch
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT


def quality_weights(quality: float | Tensor) -> Tensor:
    """Linear interpolation weights over the trained qualities: batch x 6. Exact for stored qualities."""
    qualities = torch.as_tensor(quality, dtype=torch.float32).reshape(-1, 1).clamp(max=QUALITY_COUNT)
    return (1 - (qualities - torch.arange(1, QUALITY_COUNT + 1, device=qualities.device)).abs()).clamp(min=0)


def spread_qualities(count: int, device: str) -> Tensor:
    """Qualities for a training batch: evenly spread from a random offset, with extra weight on both ends."""
    positions = (torch.arange(count) + torch.rand(())) / count
    return (0.5 + positions * QUALITY_COUNT).clamp(1, QUALITY_COUNT).to(device)
