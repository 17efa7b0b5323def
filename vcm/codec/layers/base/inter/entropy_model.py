"""The entropy model of an inter frame's level under torch, for training. `exact_model.py` codes with its weights.

It codes what is added to the prediction, and sees the prediction beside what has been decoded. Its means restore the
prediction where that is good, and take it away where the coarser levels have shown that it is not.
"""

import torch
from torch import Tensor, nn

from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.layers.base.inter.conditions import STIRRED, context_size, mean_of
from vcm.codec.wavelet import formulas
from vcm.codec.wavelet.entropy_model import Block, Forecast, SubbandEntropyModel
from vcm.codec.wavelet.passes import Passes, to_cells
from vcm.codec.wavelet.pyramid_scan import Level


class ConditionalModel(SubbandEntropyModel):
    def __init__(self, width: int, conditions: int, passes: Passes, light: bool) -> None:
        super().__init__(width, conditions, passes, light)
        self.see_context = Block(context_size(passes.colours), width, 1)
        self.predictors = nn.ModuleList(FixedPointConv(width, 3 * len(some)) for some in passes.places)
        self.start_quietly()

    def context(self, level: Level) -> Tensor:
        assert level.prediction
        (low, clues), shrink = level.prediction.clues, 2**level.halvings
        known = torch.cat([to_cells(level.low), to_cells(level.prediction.bands)], 1)
        pairs = torch.stack(formulas.news_of(known, known, shrink, False), 2).flatten(1, 2)
        return torch.cat([super().context(level._replace(low=level.low + low)), 0 * clues[:, :1], pairs, clues], 1)

    def forecast(self, number: int, state: Tensor, level: Level, inside: Tensor) -> Forecast:
        assert level.prediction
        places, (_, clues) = self.passes.places[number], level.prediction.clues
        offset, trust, scale = self.predictors[number](state).contiguous().float().chunk(3, 1)
        is_stirred = (to_cells(level.low[:, :1]).abs() > STIRRED).any(1, keepdim=True) | (clues[:, :1] > 0)
        mean = mean_of(to_cells(level.prediction.bands)[:, places], offset, trust, level.halvings, False) * is_stirred
        octaves = level.prediction.condition[:, [place % self.passes.colours for place in places], None, None]
        step, log2_scale = formulas.own_step(octaves, formulas.log2_scale_of(scale, level.halvings, False), False)
        return Forecast(mean, log2_scale, step, inside)
