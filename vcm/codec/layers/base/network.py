"""The base layer's weights: the encoder's gate, the coder and the machine decoder. `coder.py` does the coding."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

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
from vcm.weights.object_network import OBJECT_CONVS, OBJECTS, STRENGTHS


class BaseDesign(Settings):
    gate: tuple[PositiveInt, PositiveInt]
    """Widths at stride 8, and at strides 16 and 32."""
    prior: tuple[PositiveInt, PositiveInt, PositiveInt]
    """Widths for the finest level, the next, and all others."""
    decoder: DecoderSizes


def _gate_inputs(picture: Tensor, quality: Tensor) -> tuple[Pyramid, Tensor, Tensor]:
    step = step_size(quality).view(-1, 1, 1, 1)
    with torch.autocast(picture.device.type, enabled=False):
        source = Pyramid.of(wavelet.to_opponent_colours(picture - GREY) / step, finest_colours=1)
    return source, step, quality_weights(quality)


def _conv(inputs: int, outputs: int, side: int = 3) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, side, padding=side // 2)


def _blocks(**widths: int) -> dict[str, nn.Conv2d]:
    return {f"{name}_{part}": _conv(width, width) for name, width in widths.items() for part in ("first", "second")}


class ImportanceNetwork(nn.ModuleDict):
    """It has the network that finds objects whenever the weights that it loads do."""

    def __init__(self, fine: int, coarse: int) -> None:
        convs = {
            "quality": _conv(QUALITY_COUNT, fine, 1),
            "down8": _conv(gate.INPUTS, fine),
            "down16": _conv(fine, coarse),
            "down32": _conv(coarse, coarse),
            "up16": _conv(coarse, coarse, 1),
            "up8": _conv(coarse, fine, 1),
            "leave8": zeroed(_conv(fine, len(gate.OUTPUTS["leave8"]))),
            "leave16": zeroed(_conv(coarse, len(gate.OUTPUTS["leave16"]), 1)),
            "leave32": zeroed(_conv(coarse, len(gate.OUTPUTS["leave32"]), 1)),
        }
        super().__init__(convs | _blocks(at8=fine, at16=coarse, at32=coarse, deep32=coarse))

    @property
    def finds_objects(self) -> bool:
        return f"{OBJECTS}leave" in self

    def _hold_objects(self, is_wanted: bool) -> None:
        if is_wanted and not self.finds_objects:
            with torch.random.fork_rng([]):
                device = self["down8"].get_parameter("weight").device
                convs = {name: _conv(inputs, outputs, side) for name, (outputs, inputs, side) in OBJECT_CONVS.items()}
                zeroed(convs[f"{OBJECTS}strength"])
                self.update({name: conv.to(device) for name, conv in convs.items()})
        for name in [name for name in self if name.startswith(OBJECTS) and not is_wanted]:
            del self[name]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self._hold_objects(any(name.startswith(prefix + OBJECTS) for name in state_dict))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def with_objects(self, weights: Mapping[str, Tensor] | None, strengths: Sequence[float] | None = None) -> Self:
        """A copy in which only the network that finds objects learns: from these weights, or from nothing."""
        twin = copy.deepcopy(self).requires_grad_(False)
        for is_wanted in (False, True):
            twin._hold_objects(is_wanted)
        own = {name: value for name, value in (weights or {}).items() if name.startswith(OBJECTS)}
        own |= {STRENGTHS: torch.tensor(strengths).view(1, -1, 1, 1)} if strengths else {}
        twin.load_state_dict(twin.state_dict() | own)
        twin[f"{OBJECTS}strength"].requires_grad_(False)
        return twin

    def objects(self, picture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From RGB. See `importance.objects`."""
        source, step, _ = _gate_inputs(picture, picture.new_ones(len(picture)))
        return gate.objects(self.convolve, source, step)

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

    def analyse(self, picture: Tensor, quality: Tensor) -> tuple[Pyramid, list[Tensor]]:
        """From RGB, for training: the pyramid in steps, and each level's gate."""
        inputs = _gate_inputs(picture, quality)
        return inputs[0], gate.gates(self.encoder.convolve, *inputs, self.encoder.finds_objects)

    def gate_features(self, picture: Tensor, quality: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return gate.features(self.encoder.convolve, *_gate_inputs(picture, quality))
