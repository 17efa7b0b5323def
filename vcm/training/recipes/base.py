"""Training the base layer, with no labels: its gate, its coder and the machine decoder, under a jury of teachers."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from vcm.codec.layers.base import BaseDesign, BaseLayer, to_picture
from vcm.codec.layers.base_coder import STATES
from vcm.codec.layers.quality import quality_weights, spread_qualities
from vcm.codec.stream.container import QUALITY_COUNT
from vcm.core.losses import balanced_cost
from vcm.core.types import Size
from vcm.training.base_coding import BaseCoding, BitPrices, Coded
from vcm.training.jury import Jury, JurySettings
from vcm.training.photos import Photos, crop_batch
from vcm.training.recipe import Recipe, TrainingSettings

_VALIDATION_QUALITIES = (1.5, 3.5, 5.5)
_BALANCE_EXPONENT = 0.6


class BaseSettings(TrainingSettings):
    sizes: BaseDesign
    jury: JurySettings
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


class _Training(nn.Module):
    def __init__(self, settings: BaseSettings) -> None:
        super().__init__()
        self.layer, self.coding = BaseLayer(settings.sizes), BaseCoding()
        self.prices = BitPrices(_between(settings.lambdas, torch.arange(1, QUALITY_COUNT + 1)))


class BaseRecipe(Recipe[Tensor]):
    settings_class = BaseSettings
    settings: BaseSettings
    module: _Training

    def __init__(self, settings: BaseSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos = Photos(settings.data, settings.validation_images)
        self.module = _Training(settings).to(settings.device)
        self.module.layer.to(memory_format=torch.channels_last)
        self._jury = Jury(settings.jury, settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def draw(self, count: int, random: np.random.Generator) -> list[Tensor]:
        paths, settings = self._photos.draw(count, random), self.settings
        return list(crop_batch(paths, settings.crop, settings.long_side, random, settings.device))

    def _code(self, picture: Tensor, quality: Tensor) -> Coded:
        with torch.autocast(picture.device.type, torch.bfloat16, self.settings.bfloat16):
            return self.module.coding(self.module.layer, picture, quality, self.module.coding.fitting.codebook(STATES))

    def _decode(self, coded: Coded, picture: Tensor, quality: Tensor) -> Tensor:
        with torch.autocast(picture.device.type, torch.bfloat16, self.settings.bfloat16):
            bands = self.module.layer.decoder(coded.bands, quality_weights(quality))
        return to_picture(bands, Size(picture.shape[3], picture.shape[2]))

    def loss(self, batch: Sequence[Tensor], progress: float) -> Tensor:
        picture, quality = torch.stack(list(batch)).contiguous(), spread_qualities(len(batch), self.settings.device)
        self.module.coding.fitting.fade_at(progress)
        coded, wanted = self._code(picture, quality), _between(self.settings.rates, quality)
        distortion = self._jury(self._decode(coded, picture, quality), picture)
        cost = balanced_cost(distortion, coded.bpp, self.module.prices(quality))
        self.module.prices.steer(quality, coded.bpp / wanted, self.settings.steering * (1 - progress))
        return (cost + coded.surprise / wanted**_BALANCE_EXPONENT).mean()

    @cached_property
    def _validation_batches(self) -> Sequence[Tensor]:
        settings, random = self.settings, np.random.default_rng(0)
        crops = crop_batch(self._photos.validation, settings.crop, settings.long_side, random, settings.device)
        return crops.contiguous().split(settings.batch)

    def validate(self) -> dict[str, float]:
        figures = defaultdict[str, list[Tensor]](list)
        for picture in self._validation_batches:
            for value in _VALIDATION_QUALITIES:
                quality = picture.new_full((len(picture),), value)
                coded = self._code(picture, quality)
                errors = self._jury.whole(self._decode(coded, picture, quality), picture)
                figures[f"q{value} estimated bpp"].append(coded.bpp)
                figures[f"q{value} distortion"].append(errors)
                figures[f"q{value} lambda"].append(self.module.prices(quality))
        return {name: torch.cat(values).mean().item() for name, values in figures.items()}

    @torch.no_grad()
    def export(self) -> None:
        random, layer = np.random.default_rng(self.settings.seed), self.module.layer
        for _ in range(self.settings.statistics_batches):
            picture = torch.stack(self.draw(self.settings.batch, random)).contiguous()
            self._code(picture, spread_qualities(len(picture), self.settings.device))
        layer.coder.keep(self.module.coding.fitting.codebook(STATES))
        layer.as_stored().save(self.settings.output)
