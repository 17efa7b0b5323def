"""The base layer's weights: the encoder's gate, the coder and the machine decoder. `base_coder.py` does the coding."""

from collections.abc import Sequence
from functools import cached_property

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import DECODER_ID_BYTES, QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import zeroed
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile, scaled
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base import importance as gate
from vcm.codec.layers.base.coder import PASSES, STATES, BaseCoder, BaseLatent, gated, step_size
from vcm.codec.layers.base.machine_decoder import DecoderSizes, MachineDecoder
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.coefficients import CONDITIONS, CoefficientCoder
from vcm.codec.wavelet.entropy_model import SubbandEntropyModel
from vcm.codec.wavelet.pyramid_scan import Quantiser
from vcm.codec.wavelet.transform import GREY, Bands, Pyramid, level_shape
from vcm.core.gradients import revived
from vcm.core.options import Settings
from vcm.core.tensors import arrays_of, from_batch, halved, inference, tensor_digest
from vcm.core.types import Pixels, Size

_WAVELET_REACH = 5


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
            "leave8": zeroed(conv(fine, gate.FINE_OUTPUTS)),
            "leave16": zeroed(conv(coarse, 9, 1)),
            "leave32": zeroed(conv(coarse, 18, 1)),
        }
        for name, width in (("at8", fine), ("at16", coarse), ("at32", coarse), ("deep32", coarse)):
            convs |= {f"{name}_first": conv(width, width), f"{name}_second": conv(width, width)}
        super().__init__(convs)

    def convolve(self, name: str, x: Tensor, stride: int) -> Tensor:
        conv = self[name]
        assert isinstance(conv, nn.Conv2d)
        x = F.conv2d(x.contiguous(memory_format=torch.channels_last), conv.weight, conv.bias, stride, conv.padding)
        return revived(x) if name.endswith("_first") and x.requires_grad else x


def in_colour(levels: Sequence[Bands]) -> Bands:
    """The finest level, with the colour of the level above."""
    finest, above = levels[:2]
    colour = above.details.unflatten(1, (3, 3))[:, :, 1:].flatten(1, 2)
    low = torch.cat([finest.low, wavelet.synthesise(above.low[:, 1:], colour, *finest.low.shape[2:])], 1)
    return Bands(low, F.pad(finest.details[:, :, None], (0, 0, 0, 0, 0, 2)).flatten(1, 2))


def to_picture(bands: Bands, size: Size, halvings: int = 0) -> Tensor:
    """RGB in 0..255, from the finest bands of a picture that has been halved this often."""
    with torch.autocast(bands.low.device.type, enabled=False):
        picture = wavelet.to_rgb(wavelet.synthesise(*bands, *level_shape(size.height, size.width, halvings)))
        for count in reversed(range(halvings)):
            nothing = picture.new_zeros(()).expand(len(picture), 9, *picture.shape[2:])
            picture = wavelet.synthesise(2 * picture, nothing, *level_shape(size.height, size.width, count))
        return picture + GREY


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
        """Names what decides the coefficients of a payload, which is all that a refinement depends on."""
        return tensor_digest(halved(self.coder.state_dict()))[: 2 * DECODER_ID_BYTES]

    @cached_property
    def exact(self) -> BaseCoder:
        return BaseCoder(arrays_of(self))

    @staticmethod
    def _gate_inputs(picture: Tensor, quality: Tensor) -> tuple[Pyramid, Tensor, Tensor]:
        step = step_size(quality).view(-1, 1, 1, 1)
        with torch.autocast(picture.device.type, enabled=False):
            source = Pyramid.of(wavelet.to_opponent_colours(picture - GREY) / step, finest_in_colour=False)
        return source, step, quality_weights(quality)

    def analyse(self, picture: Tensor, quality: Tensor) -> tuple[Pyramid, list[Tensor]]:
        """From RGB, for training: the pyramid in steps, and each level's gate."""
        inputs = self._gate_inputs(picture, quality)
        return inputs[0], gate.gates(self.encoder.convolve, *inputs)

    def gate_features(self, picture: Tensor, quality: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return gate.features(self.encoder.convolve, *self._gate_inputs(picture, quality))

    def simulate(self, quantise: Quantiser, picture: Tensor, quality: Tensor) -> Bands:
        """Code RGB in floating point. Gives the finest bands in grey levels."""
        (source, factors), step = self.analyse(picture, quality), step_size(quality).view(-1, 1, 1, 1)
        return in_colour(self.coder(quantise, source, gated(source, factors), quality)).each(lambda band: band * step)

    def bands(self, latent: BaseLatent) -> Bands:
        """The finest, in grey levels."""
        levels = [level.each(lambda band: torch.from_numpy(band).to(self.device)) for level in latent.levels[:2]]
        return in_colour(levels).each(lambda band: band * (step_size(latent.quality) / UNIT))

    def picture(self, latent: BaseLatent, window: Tile | None = None) -> Tensor:
        """RGB in 0..255, at the source's size. With a `window`, only that part is right."""
        window = window and scaled(window, 0.5 ** (latent.halvings + 1), _WAVELET_REACH)
        restored = self.decoder(self.bands(latent), quality_weights(latent.quality).to(self.device), window)
        return to_picture(restored, latent.source, latent.halvings)

    @inference
    def pixels(self, latent: BaseLatent, window: Tile | None = None) -> Pixels:
        return from_batch(self.picture(latent, window))
