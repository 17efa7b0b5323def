"""The network of a `Correction` under torch, for training."""

import torch
from torch import Tensor, nn

from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.wavelet.correction import INPUTS, OUTPUTS


class Corrector(nn.Module):
    def __init__(self, width: int, conditions: int) -> None:
        super().__init__()
        self.start, self.enter = FixedPointConv(conditions, width), FixedPointConv(INPUTS, width)
        self.middle, self.leave = (
            FixedPointConv(width, width, rectify=True),
            FixedPointConv(width, OUTPUTS, rectify=True),
        )
        for parameter in self.leave.parameters():
            nn.init.zeros_(parameter)

    def forward(self, condition: Tensor, inputs: Tensor) -> Tensor:
        """A sample whose conditions are all zero has no prediction, and gets no correction."""
        hidden = self.enter(inputs.contiguous(memory_format=torch.channels_last)) + self.start(
            condition[..., None, None]
        )
        return self.leave(self.middle(hidden)).contiguous() * condition.any(1).view(-1, 1, 1, 1)
