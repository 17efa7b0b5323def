"""Searching a few settings of the base's encoder as a black box, by antithetic evolution strategies.

A network's gradient through the quantiser is mostly noise. So each crop is coded for real with the settings moved a
little one way and then the other, and the difference in cost says which way to go (Salimans et al., 2017).
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from vcm.codec.layers.base.importance import MOST_STRENGTH, OUTPUTS
from vcm.weights.object_network import STRENGTHS

_GAINS = [(0, False), (1, False), (2, False), (3, False), (1, True), (2, True), (3, True)]
"""A level, of which the last stands for all coarser ones too, and whether it is the level's colour."""
_UNIT = 40.0
"""An optimiser's steps suit a network's weights, and these settings must move further."""
_REACH = 0.7
_STRENGTH_UNIT = 0.15


class EncoderSearch(nn.Module):
    """The settings are a gain for each level and colour, and how far the gate closes away from objects."""

    def __init__(self) -> None:
        super().__init__()
        self.settings = nn.Parameter(torch.zeros(len(_GAINS) + 1))

    @torch.no_grad()
    def weights(self, encoder: nn.Module, shift: Tensor | float = 0) -> dict[str, Tensor]:
        """Of an importance network. The gains go into its last biases, so the camera does no more work."""
        (*gains, strength), weights = (_UNIT * self.settings + shift).tolist(), dict(encoder.state_dict())
        weights[STRENGTHS] = (weights[STRENGTHS] + _STRENGTH_UNIT * strength).clamp(0, MOST_STRENGTH)
        for name, channels in OUTPUTS.items():
            shifts = [gains[_GAINS.index((min(level, 3), colour > 0))] for level, colour in channels]
            weights[f"{name}.bias"] = weights[f"{name}.bias"] + weights[f"{name}.bias"].new_tensor(shifts)
        return weights

    def loss(self, encoder: nn.Module, costs: Sequence[Callable[[Mapping[str, Tensor]], float]]) -> Tensor:
        """Its gradient is the estimate of the mean cost's. Each of `costs` codes one crop with the weights given."""
        slope = torch.zeros_like(self.settings)
        for cost in costs:
            shift = _REACH * torch.randn_like(slope).sign()
            slope += shift * (cost(self.weights(encoder, shift)) - cost(self.weights(encoder, -shift)))
        return slope @ self.settings / len(costs)
