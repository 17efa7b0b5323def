"""Other decoders for a trellis picture's coefficients: twice the size, denoised, or sharp. None changes a stream.

Each takes the place of the picture's restoration, so it costs no more than plain decoding does.
"""

from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.unet import UNet, UNetSizes
from vcm.codec.layers.interface import LookName
from vcm.core.options import Settings


class LookDesign(Settings):
    name: LookName
    picture: str
    """The decoder id of the trellis picture."""
    sizes: UNetSizes
    after_decoding: bool = False
    """For a rival, which runs on the restored picture."""


class Look(Component[LookDesign]):
    kind = "look"
    design_class = LookDesign

    def __init__(self, design: LookDesign) -> None:
        super().__init__(design)
        self.network = UNet(design.sizes, QUALITY_COUNT, 2 if design.name == "upscale" else 1)

    @property
    def role(self) -> str:
        return self.design.name

    @property
    def depends_on(self) -> str | None:
        return self.design.picture

    def forward(self, picture: Tensor, condition: Tensor, restoration: UNet) -> Tensor:
        if self.design.after_decoding:
            picture = restoration(picture, condition)
        return self.network(picture, condition)
