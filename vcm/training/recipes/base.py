"""Training the base layer, with no labels: its gate, its coder and the machine decoder, under a jury of teachers."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.quality import spread_qualities
from vcm.codec.layers.base.coder import STATES
from vcm.codec.layers.base.network import BaseDesign, BaseNetwork
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.core.losses import balanced_cost
from vcm.core.precision import quick_precision
from vcm.core.tensors import to_batch
from vcm.data.images import read_image
from vcm.nn.codec import CodedBase, ScalableCodec
from vcm.training.codebook_fitting import CodebookFitting
from vcm.training.distillation import Distillation, DistillationSettings
from vcm.training.emphasis import Emphasis, EmphasisSettings
from vcm.training.photos import Photos, random_crop
from vcm.training.rate_lambdas import RateLambdas
from vcm.training.recipe import Recipe, TrainingSettings

_VALIDATION_QUALITIES = (1.5, 3.5, 5.5)
_BALANCE_EXPONENT = 0.6
_GUESS_WEIGHT = 0.1


class BaseSettings(TrainingSettings):
    sizes: BaseDesign
    jury: DistillationSettings
    emphasis: EmphasisSettings | None = None
    rates: tuple[PositiveFloat, PositiveFloat]
    """Bits for a pixel of the crops, at the lowest and the highest quality."""
    lambdas: tuple[PositiveFloat, PositiveFloat]
    """The price of a bit for a pixel at those qualities, at the start. It is then steered towards `rates`."""
    steering: NonNegativeFloat = 0.005
    crop: int = Field(192, ge=32)
    long_side: tuple[PositiveInt, PositiveInt]
    """Photos are scaled to a long side in this range before they are cropped."""
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False
    statistics_batches: PositiveInt = 300
    """For fitting the codebook to the final weights."""


def _between(ends: tuple[float, float], quality: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** ((quality - 1) / (QUALITY_COUNT - 1))


def _joined(samples: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    picture, weights = torch.cat(list(samples)).split(3, 1)
    return picture.contiguous(), weights


class _Coding(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.likelihood, self.fitting = Likelihood(), CodebookFitting()


class _Training(nn.Module):
    def __init__(self, settings: BaseSettings) -> None:
        super().__init__()
        self.layer, self.coding = BaseNetwork(settings.sizes), _Coding()
        self.prices = RateLambdas(_between(settings.lambdas, torch.arange(1, QUALITY_COUNT + 1)))
        fine, coarse = settings.sizes.gate
        self.guesses = nn.ModuleList(nn.Conv2d(width, 1, 1) for width in (fine, coarse, coarse))


class BaseRecipe(Recipe[Tensor]):
    """A sample is RGB, and then the weight of each pixel's errors."""

    settings_class = BaseSettings
    settings: BaseSettings
    module: _Training

    def __init__(self, settings: BaseSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos = Photos(settings.data, settings.validation_images)
        self.module = _Training(settings).to(settings.device)
        self.module.layer.to(memory_format=torch.channels_last)
        self._codec = ScalableCodec.around(self.module.layer, likelihood=self.module.coding.likelihood)
        self._jury = Distillation(settings.jury, settings.device)
        self._emphasis = settings.emphasis and Emphasis(settings.emphasis, settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def _sample(self, path: Path, random: np.random.Generator) -> Tensor:
        crop = random_crop(photo := read_image(path), self.settings.crop, self.settings.long_side, random)
        picture = to_batch(crop.of(photo))
        weights = self._emphasis.weights(path, crop) if self._emphasis else torch.ones_like(picture[:, :1])
        return torch.cat([picture, weights], 1).to(self.settings.device)

    def draw(self, count: int, random: np.random.Generator) -> list[Tensor]:
        return [self._sample(path, random) for path in self._photos.draw(count, random)]

    def _code(self, picture: Tensor, quality: Tensor) -> CodedBase:
        with quick_precision(picture.device, self.settings.bfloat16):
            return self._codec.code_base(picture, quality, self.module.coding.fitting)

    def _decode(self, coded: CodedBase, quality: Tensor) -> Tensor:
        with quick_precision(quality.device, self.settings.bfloat16):
            return self._codec.base_picture(coded, quality)

    def _guess_error(self, picture: Tensor, weights: Tensor, quality: Tensor) -> Tensor:
        """The gate's features must tell the weights. The jury's gradient alone would take far longer to teach that."""
        errors = []
        for guess, maps in zip(self.module.guesses, self.module.layer.gate_features(picture, quality), strict=True):
            wanted = F.interpolate(weights, maps.shape[2:], mode="bilinear").log()
            errors.append((guess(maps) - wanted).square().mean((1, 2, 3)))
        return torch.stack(errors).mean(0)

    def loss(self, batch: Sequence[Tensor], progress: float) -> Tensor:
        (picture, weights), quality = _joined(batch), spread_qualities(len(batch), self.settings.device)
        self.module.coding.fitting.fade_at(progress)
        coded, wanted = self._code(picture, quality), _between(self.settings.rates, quality)
        distortion = self._jury(self._decode(coded, quality), picture, weights)
        cost = balanced_cost(distortion, coded.rate.bpp, self.module.prices(quality))
        self.module.prices.steer(quality, coded.rate.bpp / wanted, self.settings.steering * (1 - progress))
        if self._emphasis:
            cost = cost + _GUESS_WEIGHT * self._guess_error(picture, weights, quality)
        return (cost + coded.rate.surprise / wanted**_BALANCE_EXPONENT).mean()

    @cached_property
    def _validation_batches(self) -> list[tuple[Tensor, Tensor]]:
        random, count = np.random.default_rng(0), self.settings.batch
        samples = [self._sample(path, random) for path in self._photos.validation]
        return [_joined(samples[first : first + count]) for first in range(0, len(samples), count)]

    def validate(self) -> dict[str, float]:
        figures = defaultdict[str, list[Tensor]](list)
        for picture, weights in self._validation_batches:
            for value in _VALIDATION_QUALITIES:
                quality = picture.new_full((len(picture),), value)
                coded = self._code(picture, quality)
                errors = self._jury.whole(self._decode(coded, quality), picture, weights)
                figures[f"q{value} estimated bpp"].append(coded.rate.bpp)
                figures[f"q{value} distortion"].append(errors)
                figures[f"q{value} lambda"].append(self.module.prices(quality))
            if self._emphasis:
                figures["error of the gate's guess"].append(self._guess_error(picture, weights, quality))
        return {name: torch.cat(values).mean().item() for name, values in figures.items()}

    @torch.no_grad()
    def export(self) -> None:
        random, layer = np.random.default_rng(self.settings.seed), self.module.layer
        for _ in range(self.settings.statistics_batches):
            picture, _ = _joined(self.draw(self.settings.batch, random))
            self._code(picture, spread_qualities(len(picture), self.settings.device))
        layer.coder.keep(self.module.coding.fitting.codebook(STATES))
        layer.as_stored().save(self.settings.output)
