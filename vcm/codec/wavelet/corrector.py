"""The conditional entropy model of `correction.py` under torch, for training."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.wavelet.correction import INPUTS, OUTPUTS, Prediction
from vcm.codec.wavelet.formulas import corrected_mean, corrector_inputs
from vcm.codec.wavelet.passes import Passes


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

    def correction(
        self, prediction: Prediction, passes: Passes, halvings: int, cautious: bool
    ) -> Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]:
        """Gives what corrects the means and the log2 scales of a pass."""
        own = passes._replace(colours=prediction.bands.shape[1] // 3)
        bands, *clues = (own.split(maps) for maps in (prediction.bands, *prediction.clues))

        def correct(number: int, means: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
            some = [index for index, place in enumerate(passes.places[number]) if place % passes.colours < own.colours]
            if not some:
                return means, scales
            known, mean, scale = bands[number], means[:, some], scales[:, some]
            inputs = [*corrector_inputs(known, mean, scale, 2**halvings, False), *(clue[number] for clue in clues)]
            outputs = self(prediction.condition, torch.stack(inputs, 1).flatten(2, 3)).float()
            trust, gain, surer = outputs.unflatten(2, (len(some), -1)).unbind(1)
            means, scales = means.clone(), scales.clone()
            means[:, some], scales[:, some] = corrected_mean(known, mean, trust, gain, cautious, False), scale + surer
            return means, scales

        return correct
