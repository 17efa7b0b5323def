"""Training the entropy models of the base's inter frames, on frames from the real encoder's closed loop."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import stored_quality
from vcm.codec.blocks.tiles import Tile
from vcm.codec.layers.base.coder import BaseCoder
from vcm.codec.layers.base.inter.coder import Wanted
from vcm.codec.layers.base.inter.conditions import STATES, Conditions, Steps
from vcm.codec.layers.base.inter.encoder import STEPS, InterEncoder
from vcm.codec.layers.base.inter.network import ConditionalDesign, ConditionalNetwork
from vcm.codec.layers.base.inter.period import Period
from vcm.codec.model import Model
from vcm.codec.wavelet.correction import Conditioning, Prediction
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Pyramid
from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Size
from vcm.nn.predictions import batched
from vcm.training.closed_loop import ClosedLoopRecipe
from vcm.training.runs import RunSettings

_QUALITIES = (1.0, 5.3)
_QUALITIES_TO_DOUBLE_THE_BITS = 1.3
_STEP_SPREAD = 2
"""Runs and frames take other steps than the encoder's own, so that an encoder is free to choose."""


class BaseInterSettings(RunSettings):
    widths: tuple[PositiveInt, PositiveInt, PositiveInt] = (16, 32, 40)


class Sample(NamedTuple):
    known: Conditions
    wanted: Wanted


class BaseInterRecipe(ClosedLoopRecipe[Sample, ConditionalNetwork]):
    settings_class = BaseInterSettings
    settings: BaseInterSettings
    weight_decay = 0.02

    def __init__(self, settings: BaseInterSettings) -> None:
        super().__init__(settings, layer := ConditionalNetwork(ConditionalDesign(widths=settings.widths)), layer.coder)
        self._base = Model(settings.model).current("base").for_clips.built(BaseCoder)

    def _coded(
        self, frames: Sequence[Pixels], quality: float, random: np.random.Generator | None = None
    ) -> Iterator[tuple[bytes, tuple[Conditions, Wanted] | None]]:
        _, intra = self._base.encode(frames[0], quality, begins_period=True)
        encoder = InterEncoder(Period(self._stored_layer().exact, intra), frames[0], intra, self._base, quality)
        steps, encoder.codes_all, spread = np.array(STEPS), True, (-_STEP_SPREAD, _STEP_SPREAD + 1)
        if random:
            steps += random.integers(*spread) + random.integers(-1, 2, len(steps))
        varies = random and random.random() < 0.3
        for frame in frames[1:]:
            own = steps + (random.integers(*spread) if random and varies else 0)
            yield encoder.encode(frame, None, Steps(*own.clip(0, 15).tolist())), encoder.last_work

    def draw(self, count: int, random: np.random.Generator) -> list[Sample]:
        samples: list[Sample] = []
        for _ in range(100 * count):
            quality = stored_quality(random.uniform(*_QUALITIES))
            coded = self._coded(self._runs.draw(random), quality, random)
            samples += [Sample(*work) for _, work in coded if work]
            if len(samples) >= count:
                return [samples[index] for index in random.permutation(len(samples))[:count]]
        raise VcmError(f"{self.settings.data[0].folder}: nothing moves in these clips")

    def _costs(self, batch: Sequence[Sample]) -> Tensor:
        """Each sample's rate plus priced distortion, in bits a pixel."""
        fitting, device, costs = self.module.fitting, self.settings.device, []
        codebook, size = fitting.codebook(STATES), Size(self.settings.crop, self.settings.crop)

        coded = torch.ones(())

        def joined(arrays: Sequence[np.ndarray]) -> Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(device)

        def aims(level: int, tile: Tile, _: Tensor) -> Aim:
            nonlocal coded
            coded = torch.tensor([level >= one.wanted.finest for one in batch], device=device).view(-1, 1, 1, 1)
            return Aim(
                *(joined(maps)[..., *tile] for maps in zip(*(one.wanted.aims[level] for one in batch), strict=True))
            )

        def predict(level: int, tile: Tile) -> Prediction | None:
            return batched([one.known.prediction(level, tile) for one in batch], device)

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            step = forecast.step
            assert aim.gate is not None and step is not None
            residual, forecast = (
                (aim.bands - forecast.mean) * aim.gate / step,
                forecast._replace(inside=forecast.inside * coded),
            )
            costs.append(self.module.likelihood.of_pass(residual, forecast))
            return fitting.quantise(codebook, residual, forecast)[0] * step

        source = Pyramid([joined([one.wanted.low for one in batch])], [], size)
        known, condition = Conditioning([None], predict), joined([one.known.whole for one in batch])
        self.module.layer.coder(
            quantise, source, aims, 0, known, condition, LEVELS - min(one.wanted.finest for one in batch)
        )
        return torch.stack(costs).sum(0) / size.pixels

    def loss(self, batch: Sequence[Sample], progress: float) -> Tensor:
        self.module.fitting.fade_at(progress)
        costs, self._stored = self._costs(batch), None
        return (
            costs * costs.new_tensor([2 ** ((5 - one.known.quality) / _QUALITIES_TO_DOUBLE_THE_BITS) for one in batch])
        ).mean()

    @cached_property
    def _held_out(self) -> list[list[Pixels]]:
        return self._runs.held_out()

    def validate(self) -> dict[str, float]:
        """From real bytes. The error is that of the details that the encoder wanted, in steps."""
        figures = {}
        for quality in (2.5, 5.0):
            coded = [frame for run in self._held_out for frame in self._coded(run, quality)]
            errors = (np.square(bands * gate).sum() for _, work in coded if work for bands, gate in work[1].aims)
            figures[f"q{quality:g} bytes"] = sum(len(payload) for payload, _ in coded) / len(coded)
            figures[f"q{quality:g} error of prediction"] = float(sum(errors)) / len(coded)
        return figures
