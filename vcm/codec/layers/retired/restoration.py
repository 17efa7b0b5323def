"""The picture layer's reconstruction network: a small U-Net that removes the wavelet's artefacts."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.convolutions import conv_block, to_pixels, zeroed
from vcm.codec.blocks.tiles import Tile, corrected

ALIGNMENT = 8
HALO = 64
"""No output depends on a pixel further away than this, so tiles with this margin join without seams."""
TILE = 1024


class Restoration(nn.Module):
    def __init__(self, widths: tuple[int, int, int]) -> None:
        super().__init__()
        at2, at4, at8 = widths
        self.quality = nn.Linear(QUALITY_COUNT, at4, bias=False)
        self.down2 = nn.Conv2d(3, at2, 6, 2, 2)
        self.down4, self.block4 = nn.Conv2d(at2, at4, 2, 2), conv_block(at4)
        self.down8, self.block8 = nn.Conv2d(at4, at8, 2, 2), conv_block(at8)
        self.up4, self.merge4 = nn.Conv2d(at8, 4 * at4, 1), conv_block(at4)
        self.up2, self.merge2 = nn.Conv2d(at4, 4 * at2, 1), nn.Conv2d(at2, at2, 3, padding=1)
        self.leave = zeroed(nn.Conv2d(at2, 12, 3, padding=1))

    def forward(self, picture: Tensor, weights: Tensor, window: Tile | None = None) -> Tensor:
        """Restore a picture given in quantiser steps, in tiles if it is large."""
        return corrected(picture, lambda tile: self._correction(tile, weights), TILE, HALO, window)

    def _correction(self, picture: Tensor, weights: Tensor) -> Tensor:
        height, width = picture.shape[2:]
        padded = F.pad(picture, (2, 2 + -width % ALIGNMENT, 2, 2 + -height % ALIGNMENT), "replicate")
        # Filters that sum to zero see edges and texture, and not brightness, which is far larger in these units.
        filters = self.down2.weight - self.down2.weight.mean((2, 3), keepdim=True)
        at2 = F.conv2d(padded.contiguous(memory_format=torch.channels_last), 4 * filters, self.down2.bias, 2)
        at4 = self.block4(self.down4(F.relu(at2)) + self.quality(weights)[..., None, None])
        at4 = self.merge4(at4 + to_pixels(self.up4(self.block8(self.down8(at4)))))
        at2 = F.relu_(self.merge2(F.relu_(at2 + to_pixels(self.up2(at4)))))
        return to_pixels(self.leave(at2) / 8)[:, :, :height, :width]
