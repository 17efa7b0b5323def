"""A rough picture from the objects layer alone. It is also the prediction that the picture layer starts from."""

from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import Branch, zeroed
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.wavelet.transform import GREY
from vcm.core.options import Settings
from vcm.core.types import Size

UPSCALE = 4
"""Preview pixels a side for each position of the latent."""
_FINE_WIDTH = 16


class PreviewDesign(Settings):
    objects: str
    """The decoder id of the objects layer that it reads."""
    channels: PositiveInt
    width: PositiveInt
    blocks: PositiveInt


class Preview(Component[PreviewDesign]):
    kind = "preview"
    design_class = PreviewDesign

    def __init__(self, design: PreviewDesign) -> None:
        super().__init__(design)
        self.branch = Branch(design.channels, 4 * _FINE_WIDTH, design.width, design.blocks, expansion=2)
        self.branch.leave.reset_parameters()
        # Overlapping filters after each doubling, since block edges here would cost the picture layer bits.
        self.enlarge = nn.Sequential(
            nn.PixelShuffle(2),
            nn.Conv2d(_FINE_WIDTH, _FINE_WIDTH, 3, padding=1, padding_mode="replicate"),
            nn.SiLU(),
            nn.Upsample(scale_factor=UPSCALE // 2, mode="bilinear"),
            zeroed(nn.Conv2d(_FINE_WIDTH, 3, 3, padding=1, padding_mode="replicate")),
        )

    @property
    def depends_on(self) -> str | None:
        return self.design.objects

    def forward(self, objects: FeatureNetwork, latent: Tensor, quality: float | Tensor) -> Tensor:
        """A small RGB picture of the whole network input, padding included."""
        weights = quality_weights(quality).to(self.device)
        values = objects.adapter.dequantise(latent.to(self.device), weights)
        return self.enlarge(self.branch(values, weights)) * 64 + GREY


def enlarge(small: Tensor, stride: int, content: Size, size: Size) -> Tensor:
    """Stretch the part of a preview that shows the image, `content` in network pixels, to `size`."""
    columns, rows = (max(1, (2 * side * UPSCALE + stride) // (2 * stride)) for side in content)
    shown = small[:, :, :rows, :columns].clamp(0, 255).contiguous()
    return F.interpolate(shown, size[::-1], mode="bicubic", antialias=True)
