"""A compressed-domain head: lets another network read a machine layer that was made without it."""

import torch
from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import Branch
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.features.network import FeatureNetwork, Stacking, grid
from vcm.core.interfaces import FeatureShape, TaskNetwork
from vcm.core.options import Settings
from vcm.core.types import Features, Size


class HeadDesign(Settings):
    layer: str
    """The decoder id of the layer that it reads."""
    inputs: PositiveInt
    network: str
    task: str
    features: dict[str, FeatureShape]
    stride: PositiveInt
    width: PositiveInt
    blocks: PositiveInt


def _source_span(network: TaskNetwork, source: Size, stride: int) -> tuple[Tensor, Tensor]:
    """Where a map of this stride on the network's input starts in the source image, and how far it reaches."""
    corners = torch.tensor(network.source_region(source), dtype=torch.float32)
    covered = torch.tensor(grid(network.input_size(source), stride)[::-1]) * stride
    return corners[:2], (corners[2:] - corners[:2]) * covered / torch.tensor(network.content_size(source))


class Head(Component[HeadDesign]):
    kind = "head"
    design_class = HeadDesign

    def __init__(self, design: HeadDesign) -> None:
        super().__init__(design)
        self.stacking = Stacking(design.features, design.stride)
        self.branch = Branch(design.inputs, sum(self.stacking.widths), design.width, design.blocks, expansion=2)

    @property
    def depends_on(self) -> str | None:
        return self.design.layer

    def align(
        self, layer: FeatureNetwork, latent: Tensor, quality: float, source: Size, own: TaskNetwork, other: TaskNetwork
    ) -> Tensor:
        """The layer's decoded features, resampled from its `own` network's view of the image to the `other`'s."""
        stacked = layer.adapter(latent.to(self.device), quality_weights(quality).to(self.device))
        start, extent = _source_span(own, source, layer.design.sizes.stride)
        other_start, other_extent = _source_span(other, source, self.design.stride)
        shift = (2 * (other_start - start) + other_extent) / extent - 1
        affine = torch.cat([torch.diag(other_extent / extent), shift[:, None]], 1)[None].to(self.device)
        places = F.affine_grid(affine, [1, 1, *grid(other.input_size(source), self.design.stride)], align_corners=False)
        aligned = F.grid_sample(stacked, places, padding_mode="border", align_corners=False)
        return aligned.contiguous(memory_format=torch.channels_last)

    def forward(self, aligned: Tensor, quality: float | Tensor, size: Size) -> Features:
        return self.stacking.unstack(self.branch(aligned, quality_weights(quality).to(self.device)), size)
