"""The machine decoder: a U-Net that makes a coarsely coded picture look, to a network, like the original.

finest bands -> stride 2 -> 4 -> 8 -> 16 -> 8 -> 4 -> 2 -> corrected bands
                                                 '-> the trunk's features, which heads read

It enlarges by repeating, and its last filters for details sum to zero. So a flat area stays flat, and it cannot
paint a fixed grid.
"""

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.convolutions import conv_block, zeroed
from vcm.codec.blocks.tiles import corrected
from vcm.codec.wavelet.transform import Bands
from vcm.core.arrays import doubled, sums_of_nine
from vcm.core.options import Settings

ALIGNMENT = 8
TILE = 512

_BANDS = 12
_LOW_UNIT, _DETAIL_UNIT = 192.0, 16.0
_LOW_CHANGE, _DETAIL_CHANGE = 12.0, 6.0


class DecoderSizes(Settings):
    widths: tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt]
    """At strides 2, 4, 8 and 16."""
    down: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]
    """Blocks at strides 4, 8 and 16."""
    up: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]
    """Blocks at strides 8, 4 and 2."""


def _blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(conv_block(width) for _ in range(count)))


def _added(fine: Tensor, coarse: Tensor) -> Tensor:
    return fine + doubled(coarse, *fine.shape[2:])


class MachineDecoder(nn.Module):
    """Bands are of opponent colours in grey levels. `condition` holds the weights of the six qualities."""

    def __init__(self, sizes: DecoderSizes) -> None:
        super().__init__()
        at2, at4, at8, at16 = sizes.widths
        self.enter = nn.Conv2d(_BANDS + 3, at2, 3)
        self.quality4, self.quality16 = nn.Linear(QUALITY_COUNT, at4), nn.Linear(QUALITY_COUNT, at16)
        self.down4, self.down8, self.down16 = (
            nn.Conv2d(at2, at4, 2, 2),
            nn.Conv2d(at4, at8, 2, 2),
            nn.Conv2d(at8, at16, 2, 2),
        )
        self.blocks4, self.blocks8, self.blocks16 = map(_blocks, (at4, at8, at16), sizes.down)
        self.up8, self.up4, self.up2 = nn.Conv2d(at16, at8, 1), nn.Conv2d(at8, at4, 1), nn.Conv2d(at4, at2, 1)
        self.merge8, self.merge4, self.merge2 = map(_blocks, (at8, at4, at2), sizes.up)
        self.leave = zeroed(nn.Conv2d(at2, _BANDS, 3, bias=False))
        reach = 2 + 2 * sum(count * span for count, span in zip(sizes.down + sizes.up, (2, 4, 8, 4, 2, 1), strict=True))
        self.halo = ALIGNMENT * (2 + reach // ALIGNMENT)

    def _entered(self, bands: Tensor) -> Tensor:
        rows, columns = bands.shape[2:]
        # In float32, and with edges apart from brightness, which would drown them.
        with torch.autocast(bands.device.type, enabled=False):
            padded = F.pad(bands, (2, 2 + -columns % ALIGNMENT, 2, 2 + -rows % ALIGNMENT), "replicate")
            low, details = padded[:, :3, 1:-1, 1:-1], padded[:, 3:, 1:-1, 1:-1]
            edges = low - sums_of_nine(padded[:, :3]) / 9
            inputs = torch.cat([low / _LOW_UNIT, edges / _DETAIL_UNIT, details / _DETAIL_UNIT], 1)
        return self.enter(inputs.contiguous(memory_format=torch.channels_last))

    def _trunk(self, at2: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        at4 = self.blocks4(self.down4(F.relu(at2)) + self.quality4(condition)[..., None, None])
        at8 = self.blocks8(self.down8(at4))
        at16 = self.blocks16(self.down16(at8) + self.quality16(condition)[..., None, None])
        return at4, self.merge8(_added(at8, self.up8(at16)))

    def features(self, bands: Bands, condition: Tensor) -> Tensor:
        """At stride 4, and a little larger than the picture if its sides are not multiples of 16."""
        at4, at8 = self._trunk(self._entered(torch.cat(bands, 1)), condition)
        return _added(at4, self.up4(at8))

    def _correction(self, bands: Tensor, condition: Tensor) -> Tensor:
        at2 = self._entered(bands)
        at4, at8 = self._trunk(at2, condition)
        at2 = self.merge2(_added(at2, self.up2(self.merge4(_added(at4, self.up4(at8))))))
        low, details = self.leave.weight.split([3, _BANDS - 3])
        filters = torch.cat([low * _LOW_CHANGE, (details - details.mean((2, 3), keepdim=True)) * _DETAIL_CHANGE])
        with torch.autocast(bands.device.type, enabled=False):
            change = F.conv2d(F.pad(F.relu(at2), (1, 1, 1, 1), "replicate").float(), filters)
        return change[:, :, : bands.shape[2], : bands.shape[3]].contiguous()

    def forward(self, bands: Bands, condition: Tensor) -> Bands:
        result = corrected(torch.cat(bands, 1), lambda tile: self._correction(tile, condition), TILE, self.halo)
        return Bands(result[:, :3], result[:, 3:])
