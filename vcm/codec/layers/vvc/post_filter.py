"""A post-filter for VVC pictures. It changes no byte of the bitstream."""

from typing import Any

import torch
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component, Design
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile
from vcm.codec.blocks.unet import UNet, UNetSizes
from vcm.codec.wavelet import transform as wavelet
from vcm.core.options import Settings
from vcm.core.precision import quick_precision
from vcm.core.tensors import from_batch, to_batch
from vcm.core.types import Pixels

LOWEST_QP, HIGHEST_QP = 7, 57
"""Beyond these, the filter does what it does at them."""

_CHROMA_ERROR = 8.0
"""Subsampled colour leaves an error at any QP."""


class PostFilterDesign(Settings):
    sizes: UNetSizes


class VvcFilter(Component[Design]):
    """Called with RGB batches in 0..255, at the size at which they were coded, and with their QPs."""

    @torch.no_grad()
    def filtered(self, image: Pixels, qp: int, **options: Any) -> Pixels:
        return from_batch(self(to_batch(image).contiguous().to(self.device), torch.tensor([qp]), **options))


class PostFilter(VvcFilter[PostFilterDesign]):
    kind = "post-filter"
    design_class = PostFilterDesign

    def __init__(self, design: PostFilterDesign) -> None:
        super().__init__(design)
        self.network = UNet(design.sizes, QUALITY_COUNT)

    def forward(self, picture: Tensor, qp: Tensor, bfloat16: bool = False, window: Tile | None = None) -> Tensor:
        qp = qp.to(picture).clamp(LOWEST_QP, HIGHEST_QP)
        unit = (torch.exp2((qp - 7) / 3) + _CHROMA_ERROR**2).sqrt().view(-1, 1, 1, 1)
        condition = quality_weights(1 + (HIGHEST_QP - qp) * (QUALITY_COUNT - 1) / (HIGHEST_QP - LOWEST_QP))
        picture = wavelet.to_opponent_colours(picture - wavelet.GREY).div_(unit)
        with quick_precision(picture.device, bfloat16):
            picture = self.network(picture, condition, window)
        return wavelet.to_rgb(picture).mul_(unit).add_(wavelet.GREY)
