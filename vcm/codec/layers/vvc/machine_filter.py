"""The machine decoder, trained for VVC's pictures. It gives the anchor what it gives the base."""

from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.base.machine_decoder import DecoderSizes, MachineDecoder
from vcm.codec.layers.base.picture import to_picture
from vcm.codec.layers.vvc.post_filter import VvcFilter
from vcm.codec.wavelet import transform as wavelet
from vcm.core.options import Settings
from vcm.core.precision import quick_precision
from vcm.core.types import Size

LOWEST_QP, HIGHEST_QP = 27, 52
"""About as coarse as the base's highest and lowest qualities."""


class MachineFilterDesign(Settings):
    sizes: DecoderSizes


class MachineFilter(VvcFilter[MachineFilterDesign]):
    kind = "machine-filter"
    design_class = MachineFilterDesign

    def __init__(self, design: MachineFilterDesign) -> None:
        super().__init__(design)
        self.decoder = MachineDecoder(design.sizes)

    def forward(self, picture: Tensor, qp: Tensor, bfloat16: bool = False) -> Tensor:
        coarseness = ((qp.to(picture) - LOWEST_QP) / (HIGHEST_QP - LOWEST_QP)).clamp(0, 1)
        bands = wavelet.Bands(*wavelet.analyse(wavelet.to_opponent_colours(picture - wavelet.GREY)))
        with quick_precision(picture.device, bfloat16):
            bands = self.decoder(bands, quality_weights(QUALITY_COUNT - coarseness * (QUALITY_COUNT - 1)))
        return to_picture(bands, Size(picture.shape[3], picture.shape[2]))
