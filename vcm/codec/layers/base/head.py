"""A head on the base: from its coefficients to a network's features at its split, with no pixels in between.

a machine decoder's trunk, at stride 4 ---.
                                          |-> resampled to the network's grid -> stride 4 -> 8 -> ... -> features
the finest low band, at stride 2 ---------'
"""

import math
from typing import NamedTuple

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import conv_block, zeroed
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.machine_decoder import DecoderSizes, MachineDecoder
from vcm.codec.layers.base.picture import finest_bands
from vcm.codec.layers.features.network import Stacking, grid
from vcm.core.arrays import sums_of_nine
from vcm.core.interfaces import FeatureShape, TaskNetwork
from vcm.core.options import Settings
from vcm.core.precision import quick_precision
from vcm.core.tensors import inference
from vcm.core.types import Features, Size

FIRST_STRIDE = 4

_LOW_UNIT, _EDGE_UNIT = 192.0, 24.0
_SCALE_OCTAVES = 2.0


class BaseHeadDesign(Settings):
    layer: str
    """The decoder id of the base that it reads."""
    inputs: PositiveInt
    network: str
    task: str
    features: dict[str, FeatureShape]
    width: PositiveInt
    """At stride 4. It grows by half of that with each doubling of the stride."""
    blocks: NonNegativeInt
    """At each stride."""
    trunk: DecoderSizes | None = None
    """Of a light machine decoder, which the head holds a copy of. Without one it reads the base's own."""


class Framing(NamedTuple):
    """How a network sees a source."""

    region: tuple[float, float, float, float]
    content: Size
    padded: Size

    @classmethod
    def of(cls, network: TaskNetwork, source: Size) -> "Framing":
        return cls(network.source_region(source), network.content_size(source), network.input_size(source))


def _resampling(count: int, first: float, spacing: float, available: int) -> Tensor:
    """A matrix that takes `count` samples from a row, by a cubic kernel that widens when it shrinks."""
    places = (first + spacing * torch.arange(count)).clamp(0, available - 1)
    far = (places[:, None] - torch.arange(available)).abs() / max(1.0, spacing)
    weights = torch.where(far < 1, (1.5 * far - 2.5) * far**2 + 1, -0.5 * (far - 1) * (far.clamp(max=2) - 2) ** 2)
    return weights / weights.sum(1, keepdim=True)


def _resampled(maps: Tensor, centre: float, stride: int, halvings: int, framing: Framing, to_stride: int) -> Tensor:
    """The first sample of `maps` lies at `centre`, in pixels of a view that has been halved this often."""
    counts = [side * FIRST_STRIDE // to_stride for side in grid(framing.padded, FIRST_STRIDE)[::-1]]
    matrices = []
    for axis in (0, 1):
        start, pixel = framing.region[axis], (framing.region[axis + 2] - framing.region[axis]) / framing.content[axis]
        first = ((start + pixel * to_stride / 2 - 0.5) / 2**halvings - centre) / stride
        spacing = pixel * to_stride / (stride << halvings)
        matrices.append(_resampling(counts[axis], first, spacing, maps.shape[3 - axis]))
    return matrices[1].to(maps) @ maps.contiguous() @ matrices[0].T.to(maps)


def aligned(decoder: MachineDecoder, latent: BaseLatent, framing: Framing) -> Tensor:
    """All that a head reads, at stride 4 of the network's input."""
    device = decoder.enter.weight.device
    bands, weights = (
        finest_bands(latent).each(lambda band: band.to(device)),
        quality_weights(latent.quality).to(device),
    )
    trunk = _resampled(decoder.features(bands, weights), 1.5, 4, latent.halvings, framing, FIRST_STRIDE)
    with torch.autocast(device.type, enabled=False):
        low = _resampled(bands.low, 0.0, 2, latent.halvings, framing, 2)
    edges = low - sums_of_nine(F.pad(low, (1, 1, 1, 1), "replicate")) / 9
    pixel = (framing.region[2] - framing.region[0]) / framing.content.width / 2**latent.halvings
    facts = F.pad(weights, (0, 1), value=max(-_SCALE_OCTAVES, min(math.log2(pixel), _SCALE_OCTAVES)))
    maps = [trunk, F.avg_pool2d(low, 2) / _LOW_UNIT, F.pixel_unshuffle(edges, 2) / _EDGE_UNIT]
    result = torch.cat([*maps, facts[..., None, None].expand(-1, -1, *trunk.shape[2:])], 1)
    rows, columns = grid(framing.content, FIRST_STRIDE)
    result[:, :, rows:], result[:, :, :, columns:] = 0, 0
    return result.contiguous(memory_format=torch.channels_last)


def aligned_channels(sizes: DecoderSizes) -> int:
    return sizes.widths[1] + 3 + 12 + QUALITY_COUNT + 1


class BaseHead(Component[BaseHeadDesign]):
    kind = "base-head"
    design_class = BaseHeadDesign

    def __init__(self, design: BaseHeadDesign) -> None:
        super().__init__(design)
        coarsest = max(FIRST_STRIDE, *(shape.stride for shape in design.features.values()))
        self.stages, self.stackings, self.leaves = nn.ModuleList(), nn.ModuleDict(), nn.ModuleDict()
        self.trunk = MachineDecoder(design.trunk) if design.trunk else None
        before = design.inputs
        for doublings in range((coarsest // FIRST_STRIDE).bit_length()):
            stride, width = FIRST_STRIDE << doublings, design.width * (2 + doublings) // 2
            enter = nn.Conv2d(before, width, 3, 2, 1) if doublings else nn.Conv2d(before, width, 1)
            self.stages.append(nn.Sequential(enter, *(conv_block(width) for _ in range(design.blocks))))
            shapes = {name: one for name, one in design.features.items() if max(one.stride, FIRST_STRIDE) == stride}
            if shapes:
                self.stackings[str(stride)] = stacking = Stacking(shapes, stride)
                self.leaves[str(stride)] = zeroed(nn.Conv2d(width, sum(stacking.widths), 1))
            before = width

    @property
    def depends_on(self) -> str | None:
        return self.design.layer

    def standardise(self, batches: list[Features], size: Size) -> None:
        for stacking in self.stackings.values():
            assert isinstance(stacking, Stacking)
            stacking.standardise(batches, size)

    def forward(self, x: Tensor, size: Size) -> Features:
        """From what `aligned` gives, for a network's input of this size."""
        features: Features = {}
        for doublings, stage in enumerate(self.stages):
            x, key = stage(x), str(FIRST_STRIDE << doublings)
            if key in self.stackings:
                stacking = self.stackings[key]
                assert isinstance(stacking, Stacking)
                features |= stacking.unstack(self.leaves[key](x).float(), size)
        return features

    @inference
    def read(self, decoder: MachineDecoder, latent: BaseLatent, network: TaskNetwork) -> Features:
        framing = Framing.of(network, latent.source)
        with quick_precision(self.device):
            return self(aligned(decoder, latent, framing), framing.padded)
