"""A rough picture from the objects layer alone. It is also the prediction that the picture layer starts from."""

from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.blocks import Branch
from vcm.codec.machine_layer import MachineLayer
from vcm.codec.part import Part
from vcm.codec.quality import quality_weights
from vcm.options import Settings
from vcm.types import Size

GREY = 118.0
UPSCALE = 4
"""Preview pixels a side for each position of the latent."""


class PreviewDesign(Settings):
    objects: str
    """The decoder id of the objects layer that it reads."""
    channels: PositiveInt
    width: PositiveInt
    blocks: PositiveInt


class Preview(Part[PreviewDesign]):
    kind = "preview"
    design_class = PreviewDesign

    def __init__(self, design: PreviewDesign) -> None:
        super().__init__(design)
        self.branch = Branch(design.channels, 3 * UPSCALE**2, design.width, design.blocks, expansion=2)

    def forward(self, objects: MachineLayer, latent: Tensor, quality: float | Tensor) -> Tensor:
        """A small RGB picture of the whole network input, padding included."""
        weights = quality_weights(quality).to(self.device)
        values = objects.adapter.dequantise(latent.to(self.device), weights)
        return F.pixel_shuffle(self.branch(values, weights), UPSCALE) * 64 + GREY


def enlarge(small: Tensor, stride: int, content: Size, size: Size) -> Tensor:
    """Stretch the part of a preview that shows the image, `content` in network pixels, to `size`."""
    columns, rows = (max(1, (2 * side * UPSCALE + stride) // (2 * stride)) for side in content)
    shown = small[:, :, :rows, :columns].clamp(0, 255).contiguous()
    return F.interpolate(shown, size[::-1], mode="bicubic", antialias=True)
