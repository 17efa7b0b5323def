"""The base layer's weights: the encoder's gate, the coder and the machine decoder. `coder.py` does the coding."""

from functools import cached_property

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import zeroed
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.base import importance as gate
from vcm.codec.layers.base.coder import PASSES, STATES, BaseCoder, coder_id, step_size
from vcm.codec.layers.base.machine_decoder import DecoderSizes, MachineDecoder
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.coefficients import CONDITIONS, CoefficientCoder
from vcm.codec.wavelet.entropy_model import SubbandEntropyModel
from vcm.codec.wavelet.transform import GREY, Pyramid
from vcm.core.gradients import revived
from vcm.core.options import Settings
from vcm.core.tensors import arrays_of


class BaseDesign(Settings):
    gate: tuple[PositiveInt, PositiveInt]
    """Widths at stride 8, and at strides 16 and 32."""
    prior: tuple[PositiveInt, PositiveInt, PositiveInt]
    """Widths for the finest level, the next, and all others."""
    decoder: DecoderSizes


class ImportanceNetwork(nn.ModuleDict):
    def __init__(self, fine: int, coarse: int) -> None:
        def conv(inputs: int, outputs: int, side: int = 3) -> nn.Conv2d:
            return nn.Conv2d(inputs, outputs, side, padding=side // 2)

        convs = {
            "quality": conv(QUALITY_COUNT, fine, 1),
            "down8": conv(gate.INPUTS, fine),
            "down16": conv(fine, coarse),
            "down32": conv(coarse, coarse),
            "up16": conv(coarse, coarse, 1),
            "up8": conv(coarse, fine, 1),
            "leave8": zeroed(conv(fine, len(gate.OUTPUTS["leave8"]))),
            "leave16": zeroed(conv(coarse, len(gate.OUTPUTS["leave16"]), 1)),
            "leave32": zeroed(conv(coarse, len(gate.OUTPUTS["leave32"]), 1)),
        }
        for name, width in (("at8", fine), ("at16", coarse), ("at32", coarse), ("deep32", coarse)):
            convs |= {f"{name}_first": conv(width, width), f"{name}_second": conv(width, width)}
        super().__init__(convs)

    def convolve(self, name: str, x: Tensor, stride: int) -> Tensor:
        conv = self[name]
        assert isinstance(conv, nn.Conv2d)
        x = F.conv2d(x.contiguous(memory_format=torch.channels_last), conv.weight, conv.bias, stride, conv.padding)
        return revived(x) if name.endswith("_first") and x.requires_grad else x


class BaseNetwork(Component[BaseDesign]):
    kind = "base"
    design_class = BaseDesign

    def __init__(self, design: BaseDesign) -> None:
        super().__init__(design)
        self.encoder = ImportanceNetwork(*design.gate)
        priors = [
            SubbandEntropyModel(width, CONDITIONS, passes, light=passes.colours == 1, adaptive=True)
            for width, passes in zip(design.prior, PASSES, strict=True)
        ]
        self.coder, self.decoder = CoefficientCoder(priors, STATES), MachineDecoder(design.decoder)

    @cached_property
    def coder_id(self) -> str:
        return coder_id(arrays_of(self))

    @cached_property
    def exact(self) -> BaseCoder:
        return BaseCoder(arrays_of(self))

    @staticmethod
    def _gate_inputs(picture: Tensor, quality: Tensor) -> tuple[Pyramid, Tensor, Tensor]:
        step = step_size(quality).view(-1, 1, 1, 1)
        with torch.autocast(picture.device.type, enabled=False):
            source = Pyramid.of(wavelet.to_opponent_colours(picture - GREY) / step, finest_colours=1)
        return source, step, quality_weights(quality)

    def analyse(
        self, picture: Tensor, quality: Tensor, encoder: ImportanceNetwork | None = None
    ) -> tuple[Pyramid, list[Tensor]]:
        """From RGB, for training: the pyramid in steps, and each level's gate by this `encoder` or its own."""
        inputs = self._gate_inputs(picture, quality)
        return inputs[0], gate.gates((encoder or self.encoder).convolve, *inputs)

    def gate_features(self, picture: Tensor, quality: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return gate.features(self.encoder.convolve, *self._gate_inputs(picture, quality))
