"""Training another machine decoder for the base, on the coefficients of real streams."""

from collections.abc import Sequence
from functools import cached_property
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.decoders import BaseDecoder, BaseDecoderDesign, DecoderName
from vcm.codec.layers.base.machine_decoder import DecoderSizes
from vcm.codec.layers.base.picture import base_pixels, finest_bands, to_picture
from vcm.codec.model import Model
from vcm.codec.wavelet.transform import Bands
from vcm.core.precision import quick_precision
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels, Size
from vcm.data.images import read_image
from vcm.training.distillation import Distillation, DistillationSettings
from vcm.training.emphasis import Emphasis, EmphasisSettings
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, TrainingSettings
from vcm.training.runs import ClipShare, InterFrames, drawn_quality

_VALIDATION_QUALITIES = (1.5, 3.5, 5.5)


class BaseDecoderSettings(TrainingSettings):
    name: DecoderName
    sizes: DecoderSizes | None = None
    """Without them it starts as a copy of the base's own decoder."""
    jury: DistillationSettings | None = None
    """Without teachers it learns the picture of the base's own decoder, which is a quick start."""
    emphasis: EmphasisSettings | None = None
    clips: ClipShare | None = None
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
        model, clips = Model(settings.model, device=settings.device), settings.clips
        self._base = model.current("base").module
        self._clips = InterFrames(clips.model_copy(update={"crop": settings.crop}), model) if clips else None
        sizes = settings.sizes or self._base.design.decoder
        design = BaseDecoderDesign(name=settings.name, coder=self._base.coder_id, sizes=sizes)
        self.module = BaseDecoder(design).to(settings.device)
        self.module.to(memory_format=torch.channels_last)
        self._jury = settings.jury and Distillation(settings.jury, settings.device)
        self._emphasis = Emphasis(settings.emphasis, settings.device) if settings.emphasis else None

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
        elif not self.settings.sizes:
            self.module.network.load_state_dict(self._base.decoder.state_dict())

    def _sample(self, image: Pixels, latent: BaseLatent, weights: Tensor | None) -> Sample:
        wanted = to_batch(image if self._jury else base_pixels(self._base.decoder, latent))
        weights = torch.ones_like(wanted[:, :1]) if weights is None else weights
        values = *finest_bands(latent), torch.tensor([latent.quality]), wanted, weights
        return Sample(*(value.to(self.settings.device) for value in values))

    def _still(self, path: Path, quality: float, random: np.random.Generator) -> Sample:
        crop = random_crop(photo := read_image(path), self.settings.crop, self.settings.long_side, random)
        _, latent = self._base.exact.encode(image := crop.of(photo), quality)
        return self._sample(image, latent, self._emphasis.weights(path, crop) if self._emphasis else None)

    def _moving(self, frame: Pixels, latent: BaseLatent) -> Sample:
        return self._sample(frame, latent, self._emphasis.of_square(frame) if self._emphasis else None)

    def draw(self, count: int, random: np.random.Generator) -> list[Sample]:
        if self._clips and (frames := self._clips.draw(count, random)):
            return list(starmap(self._moving, frames))
        qualities = [drawn_quality(random) for _ in range(count)]
        return [self._still(*pair, random) for pair in zip(self._photos.draw(count, random), qualities, strict=True)]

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
    def _validation_samples(self) -> dict[str, list[Sample]]:
        random, paths = np.random.default_rng(0), self._photos.validation
        samples = {f"q{one}": [self._still(path, one, random) for path in paths] for one in _VALIDATION_QUALITIES}
        if self._clips:
            samples["q3.5 inter"] = list(starmap(self._moving, self._clips.held_out(3.5)))
        return samples

    def validate(self) -> dict[str, float]:
        return {
            f"{name} distortion": float(np.mean([self._errors([one], every_teacher=True).item() for one in samples]))
            for name, samples in self._validation_samples.items()
        }

    def export(self) -> None:
        self.module.save(self.settings.output)
