"""Inter coding of the objects layer: each latent is coded given the decoded one before it.

    previous latent, its last change -> moved, if the design has motion -> prediction, scales, context
    latent - prediction -> for each 2x2 cell, skip or code -> the four-pass prior -> bytes

A skipped cell keeps its moved values exactly. The encoder compares with what the decoder has, and not with the
previous frame's true latent, so the latent's error stays bounded over a period.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT, read_length, write_length
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.convolutions import zeroed
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.coder import SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.fixed_point import FixedPointConv, check_exact_arithmetic, exact_copy, input_limit
from vcm.codec.entropy.integers import UNIT, compand
from vcm.codec.inter.motion import Motion
from vcm.codec.layers.features import skip_flags
from vcm.codec.layers.features.entropy_model import Conditioner, ExactLatentModel, LatentEntropyModel, shrink
from vcm.codec.layers.features.motion import LATENT_LIMIT, LatentMover
from vcm.core.errors import StreamError
from vcm.core.options import Settings

CONDITIONS = QUALITY_COUNT + 2

_CELL_BITS = 8.0
"""About what a coded cell's flag and zeros cost."""
_SYMBOL_BITS = 9.0
"""About what a symbol other than zero costs."""


class TemporalDesign(Settings):
    objects: str
    """The decoder id of the objects layer that it codes."""
    channels: PositiveInt
    width: PositiveInt
    prior_width: PositiveInt
    motion_width: NonNegativeInt = 0
    """With 0, no motion is sent."""


class Memory(NamedTuple):
    """What both ends keep of the frames so far. In 1/64ths of a step wherever the arithmetic is exact."""

    latent: Tensor
    change: Tensor
    coded: Tensor | None
    """Ones at the cells that the last frame coded, or None if it was intra."""
    vectors: Tensor
    odds: Tensor
    """These two are the last frame's motion. Only real coding keeps them."""

    @classmethod
    def after_intra(cls, latent: Tensor) -> "Memory":
        return cls(
            latent, torch.zeros_like(latent), None, *map(torch.from_numpy, Motion.after_intra(*latent.shape[2:]))
        )

    @property
    def motion(self) -> Motion:
        return Motion(self.vectors.numpy(), self.odds.numpy())

    def with_motion(self, motion: Motion) -> "Memory":
        return self._replace(vectors=torch.from_numpy(motion.vectors), odds=torch.from_numpy(motion.odds))


class _Forecast(NamedTuple):
    latent: Tensor
    log2_scale: Tensor
    context: Tensor
    condition: Tensor

    def for_cells(self, coded: Tensor, unit: int) -> tuple[Tensor, Conditioner]:
        return torch.cat([self.context, _at_positions(coded) * unit], 1), Conditioner(coded, self.log2_scale)


def _at_positions(cells: Tensor) -> Tensor:
    return cells.repeat_interleave(2, 2).repeat_interleave(2, 3)


class _Predictor(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.direct = zeroed(FixedPointConv(4 * channels, 4 * channels, 3, groups=4 * channels))
        self.start = FixedPointConv(CONDITIONS, width)
        self.embed = FixedPointConv(4 * channels, width)
        self.spread = FixedPointConv(width, width, 3, groups=width, rectify=True)
        self.mix = FixedPointConv(width, width)
        self.leave = zeroed(FixedPointConv(width, 3 * channels, rectify=True))

    def forward(self, memory: Memory, condition: Tensor) -> _Forecast:
        exact = self.start.exact
        limit = input_limit(exact)
        small = shrink(memory.latent, exact).clamp(-limit, limit)
        seen = torch.cat([small, memory.change, compand(memory.latent, exact), compand(memory.change, exact)], 1)
        seen = F.hardtanh(seen, -limit, limit, exact).contiguous(memory_format=torch.channels_last)
        hidden = self.embed.convolve(seen) + self.start(condition[..., None, None] * (UNIT if exact else 1))
        hidden = hidden + self.mix(self.spread(hidden))
        shift, fade, log2_scale = self.leave(hidden).chunk(3, 1)
        from_latent, from_change, scale_from_latent, scale_from_change = self.direct.convolve(seen).chunk(4, 1)
        faded = small * fade.clamp(-limit, limit)
        latent = memory.latent + 4 * from_latent + from_change + shift + ((faded / UNIT).floor_() if exact else faded)
        return _Forecast(latent, log2_scale + scale_from_latent + scale_from_change, hidden, condition)


class _Prices(nn.Module):
    """What the encoder gives up, in squared steps, to save one bit."""

    rounding: Tensor
    skipping: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("rounding", torch.zeros(()))
        self.register_buffer("skipping", torch.zeros(()))


def _condition(quality: float | Tensor, gap: int | Tensor, memory: Memory) -> Tensor:
    weights = quality_weights(quality)
    distance = (torch.as_tensor(gap).to(weights).reshape(-1, 1).clamp(max=9) - 1) / 4
    return torch.cat([weights, distance, torch.full_like(distance, memory.coded is None)], 1)


def _updated(memory: Memory, decoded: Tensor, coded: Tensor) -> Memory:
    latent = torch.where(_at_positions(coded) > 0, decoded.clamp(-LATENT_LIMIT, LATENT_LIMIT), memory.latent)
    return memory._replace(latent=latent, change=latent - memory.latent, coded=coded)


def _moved(mover: LatentMover | None, memory: Memory, vectors: Tensor) -> Memory:
    if mover is None or not vectors.any():
        return memory
    latent, change = mover(memory.latent, memory.change, vectors)
    return memory._replace(latent=latent, change=change)


def _read_motion(payload: bytes, memory: Memory) -> tuple[bytes, Memory]:
    """Gives the rest of the payload too."""
    length, start = read_length(payload + bytes(1), 0)
    if start + length > len(payload):
        raise StreamError("the entropy-coded data is damaged")
    motion = memory.motion.read(reader := IntervalReader(payload[start : start + length]))
    reader.finish()
    return payload[start + length :], memory.with_motion(motion)


class TemporalNetwork(Component[TemporalDesign]):
    """Latents have even sides, as the objects layer's do. `gap` counts the frames since the previous latent."""

    kind = "temporal"
    design_class = TemporalDesign
    flag_frequencies: Tensor

    def __init__(self, design: TemporalDesign) -> None:
        super().__init__(design)
        self.encoder = _Prices()
        self.predictor = _Predictor(design.channels, design.width)
        self.prior = LatentEntropyModel(
            design.channels, design.prior_width, CONDITIONS, design.width + 1, context_kernel=2
        )
        self.register_buffer("flag_frequencies", torch.from_numpy(skip_flags.fit_frequencies()))
        self.mover = LatentMover(design.channels, design.motion_width) if design.motion_width else None

    @property
    def depends_on(self) -> str | None:
        return self.design.objects

    @cached_property
    def exact_model(self) -> ExactLatentModel:
        return ExactLatentModel(self.prior)

    @cached_property
    def flag_tables(self) -> Tables:
        return Tables(self.flag_frequencies.cpu().numpy())

    @cached_property
    def _integer_predictor(self) -> _Predictor:
        return exact_copy(self.predictor)

    @cached_property
    def _integer_mover(self) -> LatentMover | None:
        return self.mover and exact_copy(self.mover)

    @torch.no_grad()
    def _worth_coding(self, latent: Tensor, memory: Memory, forecast: _Forecast, unit: int) -> Tensor:
        """The cells where coding should cost less, in error plus bits, than the error of skipping.

        An estimate: a trial run of the prior would double the time of an inter frame.
        """
        price = float(self.encoder.skipping)
        skipping = torch.sub(latent, memory.latent, alpha=1 / unit).square_()
        coding = torch.sub(latent, forecast.latent, alpha=1 / unit).square_().clamp_(max=1 / 12 + price * _SYMBOL_BITS)
        return (4 * F.avg_pool2d(skipping.sub_(coding).sum(1, keepdim=True), 2) > price * _CELL_BITS).float()

    def forward(
        self,
        latent: Tensor,
        memory: Memory,
        quality: Tensor,
        gap: Tensor,
        vectors: Tensor,
        forced: Tensor | None = None,
    ) -> tuple[Memory, Tensor]:
        """Estimate coding differentiably: the new memory, and each sample's bits without the flags and the motion.

        Cells where `forced` is one are coded whatever they cost.
        """
        memory = _moved(self.mover, memory, vectors)
        forecast = self.predictor(memory, _condition(quality, gap, memory))
        coded = self._worth_coding(latent, memory, forecast, 1)
        coded = coded if forced is None else coded.maximum(forced)
        context, guide = forecast.for_cells(coded, 1)
        rounding = float(self.encoder.rounding)
        residual, bits = self.prior(latent - forecast.latent, forecast.condition, context, rounding, "real", guide)
        return _updated(memory, forecast.latent + residual, coded), bits

    def write(self, writer: SymbolWriter, latent: Tensor, memory: Memory, quality: float, gap: int) -> Memory:
        """Code a latent that is in quantiser steps. `memory` holds this frame's motion already."""
        check_exact_arithmetic()
        memory = _moved(self._integer_mover, memory, memory.vectors[None])
        latent, forecast = latent.cpu(), self._integer_predictor(memory, _condition(quality, gap, memory))
        coded = self._worth_coding(latent, memory, forecast, UNIT)
        skip_flags.write_flags(writer, self.flag_tables, coded, memory.latent, memory.coded)
        if not coded.any():
            return _updated(memory, memory.latent, coded)
        context, guide = forecast.for_cells(coded, UNIT)
        target, rounding = latent - forecast.latent / UNIT, float(self.encoder.rounding)
        residual = self.exact_model.encode(writer, target, forecast.condition, context, rounding, guide)
        return _updated(memory, forecast.latent + residual, coded)

    def compress(
        self, latent: Tensor, memory: Memory, quality: float, gap: int, vectors: np.ndarray | None = None
    ) -> tuple[bytes, Memory]:
        writer, start = SymbolWriter(), b""
        if self.mover:
            vectors = 0 * memory.motion.vectors if vectors is None else vectors
            memory = memory.with_motion(memory.motion.write(motion_writer := IntervalWriter(), vectors))
            start = write_length(len(data := motion_writer.finish())) + data
        memory = self.write(writer, latent, memory, quality, gap)
        return start + writer.finish(), memory

    def decompress(self, payload: bytes, memory: Memory, quality: float, gap: int) -> Memory:
        check_exact_arithmetic()
        if mover := self._integer_mover:
            payload, memory = _read_motion(payload, memory)
            memory = _moved(mover, memory, memory.vectors[None])
        reader = SymbolReader(payload)
        decoded, coded = memory.latent, skip_flags.read_flags(reader, self.flag_tables, memory.latent, memory.coded)
        if coded.any():
            forecast = self._integer_predictor(memory, _condition(quality, gap, memory))
            height, width = decoded.shape[2:]
            decoded = forecast.latent + self.exact_model.decode(
                reader, height, width, forecast.condition, *forecast.for_cells(coded, UNIT)
            )
        reader.finish()
        return _updated(memory, decoded, coded)
