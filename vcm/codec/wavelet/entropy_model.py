"""The entropy model of a level's subbands under torch, for training. `exact_model.py` codes with the same weights.

low band's gradients, the level above -> state -> mean, table, step -> values of pass 0
                                           |<---------------------------|
                                         state -> mean, table, step -> values of pass 1 ...
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from vcm.codec.entropy.codebook import NOT_CODED, Codebook, Quantised
from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.wavelet import formulas
from vcm.codec.wavelet.passes import Passes, to_cells
from vcm.codec.wavelet.pyramid_scan import Aim, Level
from vcm.core.arrays import as_numpy
from vcm.core.gradients import bounded

_EXPANSION = 4


class Forecast(NamedTuple):
    """What the entropy model expects of one pass, in quantiser steps. Tensors are batch x places x rows x columns."""

    mean: Tensor
    log2_scale: Tensor
    """In the sample's own step."""
    step: Tensor | None
    """The sample's own step, if it is not the layer's."""
    inside: Tensor
    """1 for the samples that lie within the level, whose sides may be odd."""

    def shaped(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).view(self.mean.shape).to(self.mean)

    def quantise(self, codebook: Codebook, residual: Tensor, price: float) -> tuple[Tensor, Quantised]:
        """For real, as an encoder would. No gradient passes."""
        quantised = codebook.quantise(as_numpy(residual).ravel(), self.tables, price)
        return self.shaped(codebook.values(quantised, residual.numel())), quantised

    @property
    def tables(self) -> np.ndarray:
        tables = formulas.table_of(self.log2_scale.nan_to_num(), False).where(self.inside > 0, NOT_CODED)
        return as_numpy(tables).astype(np.uint8).ravel()


Quantiser = Callable[[Forecast, Aim], Tensor]
"""Gives a pass's quantised differences from the mean."""


class Block(nn.Module):
    """Folds what is new into the state, then mixes it between neighbouring cells and between channels."""

    def __init__(self, inputs: int, width: int, side: int = 3) -> None:
        super().__init__()
        self.embed = FixedPointConv(inputs, width, side) if inputs else None
        self.spread = FixedPointConv(width, width, 3, groups=width)
        self.expand = FixedPointConv(width, _EXPANSION * width)
        self.reduce = FixedPointConv(_EXPANSION * width, width, rectify=True)
        self.spread.weight.data[:, :, 1, 1] += 1

    def forward(self, state: Tensor, news: Tensor | None = None) -> Tensor:
        if self.embed is not None and news is not None:
            state = self.embed(news.contiguous(memory_format=torch.channels_last)) + state
        return state + self.reduce(self.expand(self.spread(state)))


class SubbandEntropyModel(nn.Module):
    """`conditions` counts the values that hold for a whole level.

    A `light` one is shallower, and its means are zero. An `adaptive` one also chooses each sample's step. Its steps
    and its encoder learn from a task, whose gradients are too noisy for the rest of it, so none pass through its state.
    """

    def __init__(
        self, width: int, conditions: int, passes: Passes, light: bool = False, adaptive: bool = False
    ) -> None:
        super().__init__()
        self.passes, places = passes, passes.places
        self.start = FixedPointConv(conditions, width)
        self.see_context, self.deepen = (
            Block((2 * 4 * 2 + 3) * passes.colours, width),
            Block(0, width) if not light else None,
        )
        self.updates = nn.ModuleList(Block(2 * len(some), width) for some in places[:-1])
        self.predictors = nn.ModuleList(FixedPointConv(width, (2 - light) * len(some)) for some in places)
        self.steppers = nn.ModuleList(FixedPointConv(width, len(some)) for some in places if adaptive)
        self.start_quietly()

    def start_quietly(self) -> None:
        """With means of zero, and colour's scales below luma's."""
        for name, parameter in self.named_parameters():
            if name.endswith("bias") or name.startswith(("predictors", "steppers")):
                nn.init.zeros_(parameter)
        for predictor, some in zip(self.predictors, self.passes.places, strict=True):
            predictor.get_parameter("bias").data[-len(some) :] = (torch.tensor(some) % self.passes.colours > 0) * -0.5

    def _heard(self, values: Tensor) -> Tensor:
        return values.detach() if self.steppers else values

    def context(self, level: Level) -> Tensor:
        low, shrink = level.low, 2**level.halvings
        right, below = torch.cat([low[..., 1:], low[..., -1:]], 3), torch.cat([low[:, :, 1:], low[:, :, -1:]], 2)
        gradients = formulas.context_of(to_cells(torch.cat([right - low, below - low], 1)), shrink, False)
        return torch.cat([*gradients, formulas.size_of(level.parents, shrink, False)], 1)

    def _begin(self, level: Level) -> Tensor:
        state = self.see_context(self.start(level.condition[..., None, None]), self._heard(self.context(level)))
        return self.deepen(state) if self.deepen else state

    def forecast(self, number: int, state: Tensor, level: Level, inside: Tensor) -> Forecast:
        halvings = level.halvings
        outputs, count, step = self.predictors[number](state).contiguous().float(), inside.shape[1], None
        log2_scale = formulas.log2_scale_of(outputs[:, -count:], halvings, False)
        mean = outputs[:, :count] * (2 << halvings) if outputs.shape[1] > count else torch.zeros_like(log2_scale)
        if self.steppers:
            octaves = self.steppers[number](state.detach()).contiguous()
            octaves = bounded(octaves, formulas.STEP_OCTAVES) if octaves.requires_grad else octaves
            step, log2_scale = formulas.own_step(octaves.float(), log2_scale, False)
        return Forecast(mean, log2_scale, step, inside)

    def scan(self, quantise: Quantiser, level: Level) -> Tensor:
        """Gives the decoded bands."""
        assert level.aim is not None
        passes, (height, width), state, decoded = self.passes, level.low.shape[2:], self._begin(level), []
        aims = [passes.split(part) for part in level.aim if part is not None]
        correct = (
            level.prediction
            and level.corrector
            and level.corrector.correction(level.prediction, passes, level.halvings, level.cautious)
        )
        for number, inside in enumerate(passes.split(level.low.new_ones(1, 3 * passes.colours, height, width))):
            alone = forecast = self.forecast(number, state, level, inside)
            if correct:
                mean, log2_scale = correct(number, alone.mean, alone.log2_scale)
                forecast = Forecast(mean, log2_scale, alone.step, inside)
            differences = quantise(forecast, Aim(*(part[number] for part in aims)))
            if correct:  # The network then hears what it would have heard alone.
                differences = differences + (forecast.mean - alone.mean).detach() * inside
            # Gradients that reach the mean through its own quantised values are only noise.
            decoded.append((differences + alone.mean.detach()) * inside)
            if number < len(self.updates):
                news = torch.cat(formulas.news_of(decoded[-1], differences, 2**level.halvings, False), 1)
                state = self.updates[number](state, self._heard(news))
        return passes.merge(decoded, height, width)
