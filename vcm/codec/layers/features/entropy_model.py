"""The prior that every layer uses: four passes over 2x2 positions and four channel groups (Li et al., 2023).

Each pass holds a quarter of every channel's samples, and predicts their mean and scale from the passes before::

    condition, context -> state -> mean, scale -> symbols of pass 0
                            |<----------------------|
                          state -> mean, scale -> symbols of pass 1 ...

It works on the half-size grid of 2x2 cells, so it computes only what the current pass needs.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.entropy import coder
from vcm.codec.entropy.coder import MAX_LOG2_SCALE, MIN_LOG2_SCALE, SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.fixed_point import FixedPointConv, exact_copy, input_limit
from vcm.codec.entropy.integers import UNIT, compand

PASSES = 4
_PASS_PHASES = (0, 3, 1, 2)
_MAX_ROUNDING_BITS = 10.0

Rounding = Literal["real", "noise"] | float
"""How an estimate stands in for rounding.

`real` takes the latent as fixed, and gives the bits of the symbols that the encoder would write. `noise` lets
gradients reach the latent, for training. A number is the sharpness of soft rounding, for optimising one latent.
"""

PassCoder = Callable[[int, Tensor, Tensor], Tensor]
"""Takes a pass's number, means and log2 scales, and gives its quantised values."""


@cache
@torch.inference_mode(False)
def _pass_order(channels: int) -> Tensor:
    """For each pass and channel, its place among a cell's values, which run phase by phase."""
    channel = torch.arange(channels)
    return torch.cat([((channel % 4) ^ phase) * channels + channel for phase in _PASS_PHASES])


def split_passes(latent: Tensor) -> list[Tensor]:
    """Deal a latent to the four passes, padding odd sides with zeros."""
    batch, channels, height, width = latent.shape
    if height % 2 or width % 2:
        latent = F.pad(latent, (0, width % 2, 0, height % 2))
    rows, columns = (height + 1) // 2, (width + 1) // 2
    cells = latent.permute(0, 2, 3, 1).reshape(batch, rows, 2, columns, 2, channels).transpose(2, 3).flatten(3)
    order = _pass_order(channels).to(latent.device).view(PASSES, channels)
    return [cells.gather(3, places.expand(batch, rows, columns, -1)).permute(0, 3, 1, 2) for places in order]


def merge_passes(passes: list[Tensor], height: int, width: int) -> Tensor:
    batch, channels, rows, columns = passes[0].shape
    places = _pass_order(channels).argsort().to(passes[0].device)
    cells = torch.cat(passes, 1).permute(0, 2, 3, 1).gather(3, places.expand(batch, rows, columns, -1))
    latent = cells.view(batch, rows, columns, 2, 2, channels).transpose(2, 3).reshape(batch, 2 * rows, 2 * columns, -1)
    return latent[:, :height, :width].permute(0, 3, 1, 2)


class Conditioner(NamedTuple):
    """What inter coding knows before the passes."""

    cells: Tensor
    """One at each cell that is coded, and zero at each that is skipped."""
    log2_scale: Tensor
    """Added to the predicted scales."""


def _real_samples(shape: tuple[int, ...], device: torch.device, guide: Conditioner | None) -> list[Tensor] | None:
    """Ones where a pass holds a sample to code, and not padding or a skipped cell. None if that is everywhere."""
    if guide is not None:
        return [guide.cells.expand(-1, shape[-3], -1, -1)] * PASSES
    return split_passes(torch.ones(1, *shape[-3:], device=device)) if shape[-2] % 2 or shape[-1] % 2 else None


def shrink(values: Tensor, exact: bool) -> Tensor:
    """Bring signed values into the range of a fixed-point input."""
    return (values / 4).floor_() if exact else values / 4


def _pull_to_zero(log2_scale: Tensor, rate_weight: float) -> Tensor:
    inverse_scale = torch.exp2(-log2_scale.clamp(MIN_LOG2_SCALE, MAX_LOG2_SCALE))
    # A close fit to what a logistic distribution charges for 1 over 0.
    extra_bits = (inverse_scale.square() / (1 + inverse_scale / 4) * 0.34).clamp(max=_MAX_ROUNDING_BITS)
    return extra_bits * (rate_weight / 2)


def quantise(residual: Tensor, log2_scale: Tensor, rate_weight: float) -> Tensor:
    """Round, but towards zero where the bits saved are worth `rate_weight` squared steps each."""
    if not rate_weight:
        return residual.round()
    return (residual.abs() + 0.5 - _pull_to_zero(log2_scale, rate_weight)).floor().clamp(min=0).copysign(residual)


def quantise_softly(
    residual: Tensor, log2_scale: Tensor, rate_weight: float, sharpness: float
) -> tuple[Tensor, Tensor]:
    """A blend of the two nearest symbols and of their bits, which tends to `quantise` as sharpness grows."""
    if rate_weight:
        pull = _pull_to_zero(log2_scale.detach(), rate_weight)
        residual = residual - (residual * pull / (0.5 + pull)).clamp(-pull, pull)
    below = residual.detach().floor()
    share = 0.5 + torch.tanh(sharpness * (residual - below - 0.5)) / (2 * math.tanh(sharpness / 2))
    return below + share, torch.lerp(logistic_bits(below, log2_scale), logistic_bits(below + 1, log2_scale), share)


class _ClampScale(torch.autograd.Function):
    """Clamps to the tables' range, and lets through only gradients that lead back into it."""

    @staticmethod
    def forward(context: Any, log2_scale: Tensor) -> Tensor:
        clamped = log2_scale.clamp(MIN_LOG2_SCALE, MAX_LOG2_SCALE)
        context.save_for_backward(clamped - log2_scale)
        return clamped

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient * (context.saved_tensors[0] * gradient <= 0)


def logistic_bits(residual: Tensor, log2_scale: Tensor) -> Tensor:
    """The cost of the unit bin around `residual`, in a form that stays finite far out in the tails."""
    inverse = torch.exp2(-_ClampScale.apply(log2_scale))
    distance = residual.abs() * inverse
    nats = F.softplus(distance - inverse / 2) + F.softplus(-distance - inverse / 2) - torch.log(-torch.expm1(-inverse))
    return nats / math.log(2)


class _Update(nn.Module):
    """Folds new information into the state, and spreads it to the neighbouring cells."""

    def __init__(self, inputs: int, width: int, kernel: int = 1, stride: int = 1) -> None:
        super().__init__()
        self.embed = FixedPointConv(inputs, width, kernel, stride)
        self.spread = FixedPointConv(width, width, 3, groups=width, rectify=True)
        self.expand = FixedPointConv(width, width)
        self.reduce = FixedPointConv(width, width, rectify=True)

    def forward(self, state: Tensor, news: Tensor) -> Tensor:
        """`news` is already clamped."""
        state = self.embed.convolve(news).add_(state)
        return self.reduce(self.expand(self.spread(state), overwrite=True), overwrite=True).add_(state)


class LatentEntropyModel(nn.Module):
    """`conditions` counts values that hold for a whole latent, `context` the channels of a map of its size."""

    frequencies: Tensor

    def __init__(self, channels: int, width: int, conditions: int, context: int = 0, context_kernel: int = 4) -> None:
        super().__init__()
        self.channels, self.width = channels, width
        self.start = FixedPointConv(conditions, width + 4 * channels)
        self.see_context = _Update(context, width, context_kernel, 2) if context else None
        self.updates = nn.ModuleList(_Update(2 * channels, width) for _ in range(PASSES - 1))
        self.predictors = nn.ModuleList(FixedPointConv(width, 2 * channels) for _ in range(PASSES))
        # A direct path from each channel's own decoded neighbours, which the narrow state cannot carry.
        self.neighbours = nn.ModuleList(
            FixedPointConv(2 * channels, 2 * channels, 3, groups=2 * channels)
            for _ in range(PASSES * (PASSES - 1) // 2)
        )
        for part in (*self.predictors, *self.neighbours, self.start):
            for parameter in part.parameters():
                nn.init.zeros_(parameter)
        self.register_buffer("frequencies", torch.from_numpy(coder.fit_frequencies()))

    @torch.no_grad()
    def raise_scales(self, log2_scales: Tensor) -> None:
        """Add to the scales (conditions x channels), so that training need not find them."""
        for first in (self.channels, 3 * self.channels):
            self.start.weight[self.width + first : self.width + first + self.channels, :, 0, 0] += log2_scales.T

    def run(
        self,
        code: PassCoder,
        shape: tuple[int, ...],
        condition: Tensor,
        context: Tensor | None,
        guide: Conditioner | None = None,
    ) -> Tensor:
        """Walk the four passes. Training, encoding and decoding differ only in `code`."""
        height, width = shape[-2:]
        exact, real = self.start.exact, _real_samples(shape, condition.device, guide)
        limit = input_limit(exact)
        state, *offsets = self.start(condition[..., None, None]).split([self.width, *[2 * self.channels] * 2], 1)
        if self.see_context is not None and context is not None:
            context = F.hardtanh(context, -limit, limit)
            state = self.see_context(
                state, F.pad(context, (0, width % 2, 0, height % 2)) if width % 2 or height % 2 else context
            )
        known_scales = split_passes(guide.log2_scale) if guide else None
        neighbours = cast(Iterator[FixedPointConv], iter(self.neighbours))
        passes: list[Tensor] = []
        seen: list[Tensor] = []
        for number, predictor in enumerate(self.predictors):
            prediction = predictor(state).add_(offsets[min(number, 1)])
            for earlier in seen:
                prediction = next(neighbours).convolve(earlier).add_(prediction)
            mean, log2_scale = prediction.expand(-1, -1, (height + 1) // 2, (width + 1) // 2).chunk(2, 1)
            values = code(number, mean * 4, log2_scale + known_scales[number] if known_scales else log2_scale)
            passes.append(values * real[number] if real else values)
            if number < PASSES - 1:
                news = torch.cat([shrink(passes[-1], exact), compand(passes[-1], exact)], 1)
                seen.append(F.hardtanh(news, -limit, limit, exact).contiguous(memory_format=torch.channels_last))
                state = self.updates[number](state, seen[-1])
        return merge_passes(passes, height, width)

    def forward(
        self,
        latent: Tensor,
        condition: Tensor,
        context: Tensor | None,
        rate_weight: float,
        rounding: Rounding,
        guide: Conditioner | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Estimate coding differentiably, giving the quantised latent and each sample's bits."""
        targets, real = split_passes(latent), _real_samples(latent.shape, latent.device, guide)
        bits = []

        def code(number: int, mean: Tensor, log2_scale: Tensor) -> Tensor:
            residual = targets[number] - mean
            if isinstance(rounding, str):
                symbols = quantise(residual.detach(), log2_scale.detach(), rate_weight)
                rounded = residual + (symbols - residual).detach()
                priced = rounded if rounding == "real" else residual + torch.rand_like(residual) - 0.5
                values, cost = symbols if rounding == "real" else rounded, logistic_bits(priced, log2_scale)
            else:
                values, cost = quantise_softly(residual, log2_scale, rate_weight, rounding)
            bits.append((cost * real[number] if real else cost).sum((1, 2, 3)))
            return mean + values

        return self.run(code, latent.shape, condition, context, guide), torch.stack(bits).sum(0)


class ExactLatentModel:
    """A trained prior in exact arithmetic. Its contexts and results count 1/64ths of a quantiser step."""

    def __init__(self, prior: LatentEntropyModel) -> None:
        self.exact = exact_copy(prior)
        self.tables = Tables(self.exact.frequencies.numpy())

    def encode(
        self,
        writer: SymbolWriter,
        latent: Tensor,
        condition: Tensor,
        context: Tensor | None = None,
        rate_weight: float = 0.0,
        guide: Conditioner | None = None,
    ) -> Tensor:
        """Quantise and write a latent that is in quantiser steps. Gives what the decoder will get."""
        targets, real = split_passes(latent.cpu()), _real_samples(latent.shape, condition.device, guide)

        def code(number: int, mean: Tensor, log2_scale: Tensor) -> Tensor:
            symbols = quantise(targets[number] - mean / UNIT, log2_scale / UNIT, rate_weight)
            symbols = symbols.nan_to_num_().clamp_(-coder.MAX_SYMBOL, coder.MAX_SYMBOL)
            coded = _flat(real[number]) > 0 if real else slice(None)
            writer.write(self.tables, _flat(symbols.int())[coded], _table_indices(log2_scale)[coded])
            return torch.add(mean, symbols, alpha=UNIT)

        return self.exact.run(code, latent.shape, condition * UNIT, context, guide)

    def decode(
        self,
        reader: SymbolReader,
        height: int,
        width: int,
        condition: Tensor,
        context: Tensor | None = None,
        guide: Conditioner | None = None,
    ) -> Tensor:
        shape = (1, self.exact.channels, height, width)
        real = _real_samples(shape, condition.device, guide)

        def code(number: int, mean: Tensor, log2_scale: Tensor) -> Tensor:
            coded = _flat(real[number]) > 0 if real else slice(None)
            symbols = np.zeros(mean.numel(), np.float32)
            symbols[coded] = reader.read(self.tables, _table_indices(log2_scale)[coded])
            cells = torch.from_numpy(symbols).view(1, *mean.shape[2:], -1)
            return torch.add(mean, cells.permute(0, 3, 1, 2), alpha=UNIT)

        return self.exact.run(code, shape, condition * UNIT, context, guide)


def _flat(values: Tensor) -> np.ndarray:
    """In coding order: by row, then column, then channel."""
    return values.permute(0, 2, 3, 1).reshape(-1).numpy()


def _table_indices(log2_scale: Tensor) -> coder.Indices:
    steps = (log2_scale - MIN_LOG2_SCALE * UNIT).mul_(coder.TABLES_PER_OCTAVE / UNIT)
    return _flat(steps.clamp_(0, coder.TABLE_COUNT - 1).to(torch.uint8))
