"""The prior of one wavelet level: five passes over its 2x2 cells, with colour one pass behind luma.

    low band's gradients, the level above -> state -> mean, table -> values of pass 0
                                               |<---------------------|
                                             state -> mean, table -> values of pass 1 ...

Each of the first four passes holds one sample of each luma band, at three different places in the cell. The next pass
holds the two colours at those same places. Values are in quantiser steps, and in 1/64ths of one where they are exact.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.entropy.codebook import TABLE_COUNT
from vcm.codec.entropy.fixed_point import UNIT, FixedPointConv
from vcm.codec.entropy.prior import compand

BANDS = 9
PASSES = 5
TABLES_PER_OCTAVE = 6
MIN_LOG2_SCALE = -4

_PHASE_ORDER = (0, 3, 1, 2)
_BAND_PHASES = (0, 3, 2)
_CONTEXT_CHANNELS = 2 * 4 * 6 + BANDS
_EXPANSION = 4
_CELLS_AT_ONCE = 768
"""So that the widest activations stay in the processor's cache."""


class Forecast(NamedTuple):
    """What the prior expects of one pass. Tensors are batch x rows x columns x samples."""

    number: int
    mean: Tensor
    log2_scale: Tensor
    inside: Tensor | None
    """Which samples lie within the level, if its sides are odd: rows x columns x samples."""


PassCoder = Callable[[Forecast], Tensor]
"""Gives a pass's quantised differences from the mean."""


class Guide(NamedTuple):
    """What is known of the level beforehand, as from a coarser layer or an earlier frame."""

    bands: Tensor
    """A prediction of the bands, which is added to the means."""
    state: Tensor
    """Added to the first state, so that the prior learns where to trust the prediction."""


@cache
@torch.inference_mode(False)
def pass_places() -> list[Tensor]:
    """For each pass, its places among a cell's values, which run by phase, then band, then colour."""
    passes = [
        _PHASE_ORDER.index(phase ^ band_phase) + (colour > 0)
        for phase in range(4)
        for band_phase in _BAND_PHASES
        for colour in range(3)
    ]
    return [torch.tensor([place for place, one in enumerate(passes) if one == number]) for number in range(PASSES)]


def to_cells(maps: Tensor) -> Tensor:
    """Batch x rows x columns x values, with odd sides padded by zeros."""
    batch, channels, height, width = maps.shape
    if height % 2 or width % 2:
        maps = F.pad(maps, (0, width % 2, 0, height % 2))
    rows, columns = (height + 1) // 2, (width + 1) // 2
    return maps.permute(0, 2, 3, 1).reshape(batch, rows, 2, columns, 2, channels).transpose(2, 3).flatten(3)


def _reordered(cells: Tensor, order: Tensor) -> Tensor:
    return cells.gather(3, order.to(cells.device).expand(cells.shape))


def to_passes(bands: Tensor) -> tuple[Tensor, ...]:
    places = pass_places()
    return _reordered(to_cells(bands), torch.cat(places)).split([len(some) for some in places], 3)


def from_passes(passes: list[Tensor], height: int, width: int) -> Tensor:
    cells = _reordered(torch.cat(passes, 3), torch.cat(pass_places()).argsort())
    batch, rows, columns, _ = cells.shape
    bands = cells.view(batch, rows, columns, 2, 2 * BANDS).transpose(2, 3).reshape(batch, 2 * rows, 2 * columns, BANDS)
    return bands[:, :height, :width].permute(0, 3, 1, 2)


def tables_of(log2_scale: Tensor, exact: bool) -> Tensor:
    unit = UNIT if exact else 1
    places = (log2_scale.detach() - MIN_LOG2_SCALE * unit) * (TABLES_PER_OCTAVE / unit)
    return places.clamp_(0, TABLE_COUNT - 1).to(torch.uint8)


def _divided(values: Tensor, divisor: int, exact: bool) -> Tensor:
    return (values / divisor).floor_() if exact else values / divisor


def _log2_scale(output: Tensor, exact: bool) -> Tensor:
    """Piecewise linear, and nearly a logarithm above zero: a network finds a scale more easily than its logarithm."""
    unit = UNIT if exact else 1
    gentle = torch.minimum(_divided(output, 2, exact) + unit, _divided(output, 8, exact) + 2.875 * unit)
    return torch.minimum(F.leaky_relu(output, 2) * 2 - unit / 2, gentle)


class _Block(nn.Module):
    """Folds what is new into the state, then mixes it between neighbouring cells and between channels."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.embed = FixedPointConv(inputs, width, 3) if inputs else None
        self.spread = FixedPointConv(width, width, 3, groups=width)
        self.expand = FixedPointConv(width, _EXPANSION * width)
        self.reduce = FixedPointConv(_EXPANSION * width, width, rectify=True)
        self.spread.weight.data[:, :, 1, 1] += 1

    def forward(self, state: Tensor, news: Tensor | None = None) -> Tensor:
        """`news` is batch x rows x columns x channels."""
        if self.embed is not None and news is not None:
            state = self.embed(news.permute(0, 3, 1, 2), overwrite=True) + state
        spread = self.spread(state)
        if not self.spread.exact:
            return state + self.reduce(self.expand(spread))
        rows = max(1, _CELLS_AT_ONCE // state.shape[3])
        for part, some in zip(state.split(rows, 2), spread.split(rows, 2), strict=True):
            part += self.reduce(self.expand(some, overwrite=True), overwrite=True)
        return state


class LevelPrior(nn.Module):
    """`conditions` counts the values that hold for a whole level."""

    def __init__(self, width: int, conditions: int) -> None:
        super().__init__()
        places = pass_places()
        self.start = FixedPointConv(conditions, width)
        self.see_context, self.deepen = _Block(_CONTEXT_CHANNELS, width), _Block(0, width)
        self.updates = nn.ModuleList(_Block(2 * len(some), width) for some in places[:-1])
        self.predictors = nn.ModuleList(FixedPointConv(width, 2 * len(some)) for some in places)
        for name, parameter in self.named_parameters():
            if name.endswith("bias") or name.startswith("predictors"):
                nn.init.zeros_(parameter)
        for predictor, some in zip(self.predictors, places, strict=True):
            predictor.get_parameter("bias").data[len(some) :] = (some % 3 > 0) * -0.5

    def run(
        self,
        code: PassCoder,
        low: Tensor,
        parents: Tensor,
        condition: Tensor,
        halvings: int = 0,
        guide: Guide | None = None,
    ) -> Tensor:
        """Walk the passes, and give the decoded bands. Training, encoding and decoding differ only in `code`.

        `low` is the decoded low band of this level, and `parents` the bands of the level above. The network sees all
        values halved `halvings` times, which keeps those of coarse levels within its range.
        """
        exact, (height, width), shrink = self.start.exact, low.shape[2:], 2**halvings
        edged = F.pad(low, (0, 1, 0, 1), "replicate")
        gradients = to_cells(torch.cat([edged[:, :, :-1, 1:] - low, edged[:, :, 1:, :-1] - low], 1))
        context = [
            _divided(gradients, 4 * shrink, exact),
            compand(_divided(gradients, 2 * shrink, exact), exact),
            compand(_divided(parents, shrink, exact), exact).permute(0, 2, 3, 1),
        ]
        state = self.start(condition[..., None, None])
        state = self.deepen(self.see_context(state + guide.state if guide else state, torch.cat(context, 3)))
        inside = to_passes(low.new_ones(1, BANDS, height, width)) if height % 2 or width % 2 else None
        known, passes = to_passes(guide.bands) if guide else None, []
        for number, predictor in enumerate(self.predictors):
            mean, scale = predictor(state).float().permute(0, 2, 3, 1).chunk(2, 3)
            mean = mean * (2 * shrink) + known[number] if known else mean * (2 * shrink)
            log2_scale = _log2_scale(scale, exact) + halvings * (UNIT if exact else 1)
            differences = code(Forecast(number, mean, log2_scale, inside[number][0] > 0 if inside else None))
            # Gradients that reach the mean through its own quantised values are only noise.
            passes.append((differences + mean.detach()) * inside[number] if inside else differences + mean.detach())
            if number < PASSES - 1:
                news = [_divided(passes[-1], 2 * shrink, exact), compand(_divided(differences, shrink, exact), exact)]
                state = self.updates[number](state, torch.cat(news, 3))
        return from_passes(passes, height, width)
