"""Training another machine decoder for the base, on the coefficients of real streams."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.base.decoders import BaseDecoder, BaseDecoderDesign, DecoderName
from vcm.codec.layers.base.machine_decoder import DecoderSizes
from vcm.codec.layers.base.picture import base_pixels, finest_bands, to_picture
from vcm.codec.model import Model
from vcm.codec.wavelet.transform import Bands
from vcm.core.precision import quick_precision
from vcm.core.tensors import to_batch
from vcm.core.types import Size
from vcm.data.images import read_image
from vcm.training.distillation import Distillation, DistillationSettings
from vcm.training.emphasis import Emphasis, EmphasisSettings
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, TrainingSettings

_VALIDATION_QUALITIES = (1.5, 3.5, 5.5)


class BaseDecoderSettings(TrainingSettings):
    name: DecoderName
    sizes: DecoderSizes | None = None
    """Without them it starts as a copy of the base's own decoder."""
    jury: DistillationSettings | None = None
    """Without teachers it learns the picture of the base's own decoder, which is a quick start."""
    emphasis: EmphasisSettings | None = None
    model: list[Path] = []
    crop: int = Field(256, ge=32)
    long_side: tuple[PositiveInt, PositiveInt] = (320, 640)
    bfloat16: bool = False


class Sample(NamedTuple):
    low: Tensor
    details: Tensor
    quality: Tensor
    wanted: Tensor
    weights: Tensor
    """Of each pixel's errors."""


class BaseDecoderRecipe(Recipe[Sample]):
    settings_class = BaseDecoderSettings
    settings: BaseDecoderSettings
    module: BaseDecoder
    weight_decay = 0.05

    def __init__(self, settings: BaseDecoderSettings) -> None:
        self.settings, self._size = settings, Size(settings.crop, settings.crop)
        self._photos = Photos(settings.data, settings.validation_images)
        self._base = Model(settings.model, device=settings.device).current("base").module
        sizes = settings.sizes or self._base.design.decoder
        design = BaseDecoderDesign(name=settings.name, coder=self._base.coder_id, sizes=sizes)
        self.module = BaseDecoder(design).to(settings.device)
        self.module.to(memory_format=torch.channels_last)
        self._jury = settings.jury and Distillation(settings.jury, settings.device)
        self._emphasis = settings.emphasis and Emphasis(settings.emphasis, settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
        elif not self.settings.sizes:
            self.module.network.load_state_dict(self._base.decoder.state_dict())

    def _sample(self, path: Path, quality: float, random: np.random.Generator) -> Sample:
        crop = random_crop(photo := read_image(path), self.settings.crop, self.settings.long_side, random)
        _, latent = self._base.exact.encode(image := crop.of(photo), quality)
        wanted = to_batch(image if self._jury else base_pixels(self._base.decoder, latent))
        weights = self._emphasis.weights(path, crop) if self._emphasis else torch.ones_like(wanted[:, :1])
        values = *finest_bands(latent), torch.tensor([quality]), wanted, weights
        return Sample(*(value.to(self.settings.device) for value in values))

    def draw(self, count: int, random: np.random.Generator) -> list[Sample]:
        qualities = map(stored_quality, random.uniform(0.5, QUALITY_COUNT + 0.5, count).clip(1, QUALITY_COUNT).tolist())
        return [self._sample(path, next(qualities), random) for path in self._photos.draw(count, random)]

    def _errors(self, samples: Sequence[Sample], every_teacher: bool = False) -> Tensor:
        batch = Sample(*map(torch.cat, zip(*samples, strict=True)))
        with quick_precision(batch.low.device, self.settings.bfloat16):
            bands = self.module.network(Bands(batch.low, batch.details), quality_weights(batch.quality))
        picture = to_picture(bands, self._size)
        if not self._jury:
            return (picture - batch.wanted).square().mean((1, 2, 3)) + 1
        return (self._jury.whole if every_teacher else self._jury)(picture, batch.wanted, batch.weights)

    def loss(self, batch: Sequence[Sample], progress: float) -> Tensor:
        return self._errors(batch).log().mean()  # So that the large errors of low qualities do not drown the others.

    @cached_property
    def _validation_samples(self) -> dict[float, list[Sample]]:
        random, paths = np.random.default_rng(0), self._photos.validation
        return {quality: [self._sample(path, quality, random) for path in paths] for quality in _VALIDATION_QUALITIES}

    def validate(self) -> dict[str, float]:
        return {
            f"q{quality} distortion": float(
                np.mean([self._errors([one], every_teacher=True).item() for one in samples])
            )
            for quality, samples in self._validation_samples.items()
        }

    def export(self) -> None:
        self.module.save(self.settings.output)
