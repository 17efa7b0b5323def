"""A U-Net that corrects a decoded picture. It serves the learned picture and the post-filters of VVC."""

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.blocks.convolutions import conv_block, to_pixels, zeroed
from vcm.codec.blocks.tiles import Tile, corrected
from vcm.core.gradients import revived
from vcm.core.options import Settings

ALIGNMENT = 8
TILE = 768


class UNetSizes(Settings):
    widths: tuple[PositiveInt, PositiveInt, PositiveInt]
    """At strides 2, 4 and 8."""
    blocks: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]
    """Stride 4 has this many on the way down, and again on the way up."""


def _rectified(maps: Tensor) -> Tensor:
    """All that the network gives passes through these, so it would learn no more if they fell silent."""
    return revived(maps).relu() if maps.requires_grad else maps.relu_()


class UNet(nn.Module):
    """The picture is in units of about one quantiser step. `conditions` counts the values that hold for all of it.

    `scale` is 1, or 2 to enlarge.
    """

    def __init__(self, sizes: UNetSizes, conditions: int, scale: int = 1) -> None:
        super().__init__()
        self.scale = scale
        (at2, at4, at8), (count2, count4, count8) = sizes.widths, sizes.blocks

        def blocks(width: int, count: int) -> nn.Sequential:
            return nn.Sequential(*(conv_block(width) for _ in range(count)))

        self.condition = nn.Linear(conditions, at4)
        self.down2 = nn.Conv2d(3, at2, 6, 2)
        self.down4, self.blocks4 = nn.Conv2d(at2, at4, 2, 2), blocks(at4, count4)
        self.down8, self.blocks8 = nn.Conv2d(at4, at8, 2, 2), blocks(at8, count8)
        self.up4, self.merge4 = nn.Conv2d(at8, 4 * at4, 1), blocks(at4, count4)
        self.up2, self.blocks2 = nn.Conv2d(at4, 4 * at2, 1), blocks(at2, count2)
        self.merge2, self.leave = nn.Conv2d(at2, at2, 3, padding=1), zeroed(nn.Conv2d(at2, 12 * scale**2, 3, padding=1))
        # No output depends on a pixel further away, so tiles with this margin join without seams.
        self.halo = -(-(6 + 4 * count2 + 16 * count4 + 16 * count8) // ALIGNMENT) * ALIGNMENT

    def forward(self, picture: Tensor, condition: Tensor, window: Tile | None = None) -> Tensor:
        return corrected(picture, lambda tile: self._correction(tile, condition), TILE, self.halo, window, self.scale)

    def _correction(self, picture: Tensor, condition: Tensor) -> Tensor:
        height, width = picture.shape[2:]
        padded = F.pad(picture, (2, 2 + -width % ALIGNMENT, 2, 2 + -height % ALIGNMENT), "replicate")
        # Filters that sum to zero see edges and texture, and not brightness. In bfloat16, brightness would drown them.
        with torch.autocast(picture.device.type, enabled=False):
            filters = self.down2.weight - self.down2.weight.mean((2, 3), keepdim=True)
            at2 = F.conv2d(padded.contiguous(memory_format=torch.channels_last), 2 * filters, self.down2.bias, 2)
        if torch.is_autocast_enabled(picture.device.type):
            at2 = at2.to(torch.get_autocast_dtype(picture.device.type))
        at4 = self.blocks4(self.down4(F.relu(at2)) + self.condition(condition)[..., None, None])
        at4 = self.merge4(at4 + to_pixels(self.up4(self.blocks8(self.down8(at4)))))
        at2 = _rectified(self.merge2(_rectified(self.blocks2(at2 + to_pixels(self.up2(at4))))))
        if self.scale == 1:
            return to_pixels(self.leave(at2)).float()[:, :, :height, :width] / 4
        change = to_pixels(to_pixels(self.leave(at2))).float()[:, :, : 2 * height, : 2 * width] / 4
        with torch.autocast(picture.device.type, enabled=False):
            return F.interpolate(picture, scale_factor=2.0, mode="bicubic") + change
