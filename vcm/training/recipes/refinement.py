"""Training the refinement: corrections of the picture's frozen priors, given bases that are coded for real."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.picture.coder import STATES, RefinementCoder, pyramid_of, step_size
from vcm.codec.layers.picture.refinement import Refinement, RefinementDesign
from vcm.codec.model import Model
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.core.precision import quick_precision
from vcm.core.tensors import arrays_of, to_batch
from vcm.core.types import Pixels
from vcm.metrics.picture import psnr
from vcm.nn.codec import ScalableCodec
from vcm.training.codebook_fitting import CodebookFitting
from vcm.training.crops import DetailedCrops
from vcm.training.recipe import Recipe, TrainingSettings

_HALVINGS = (0, 0, 0, 0, 0, 1, 1, 2)
_SAME_QUALITY = 0.6
_WITH_REGIONS = 0.1


class RefinementSettings(TrainingSettings):
    model: list[Path] = []
    widths: tuple[PositiveInt, PositiveInt] = (16, 32)
    crop: int = Field(192, ge=16)
    learning_rate: PositiveFloat = 3e-3
    bfloat16: bool = False
    statistics_batches: PositiveInt = 300


class Refinable(NamedTuple):
    image: Pixels
    quality: float
    base: BaseLatent


class _Training(nn.Module):
    def __init__(self, design: RefinementDesign) -> None:
        super().__init__()
        self.layer, self.likelihood, self.fitting = Refinement(design), Likelihood(), CodebookFitting()


class RefinementRecipe(Recipe[Refinable]):
    settings_class = RefinementSettings
    settings: RefinementSettings
    module: _Training

    def __init__(self, settings: RefinementSettings) -> None:
        self.settings, model = settings, Model(settings.model, device=settings.device)
        self._photos, self._base = (
            DetailedCrops(settings.data, settings.validation_images),
            model.current("base").module,
        )
        self._picture = model.current("picture-trellis").module
        ids = {"base": self._base.coder_id, "picture": self._picture.decoder_id.hex()}
        self.module = _Training(RefinementDesign(**ids, widths=settings.widths)).to(settings.device)
        self._codec = ScalableCodec.around(self._base, self._picture, self.module.layer, self.module.likelihood)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def _sample(self, image: Pixels, random: np.random.Generator) -> Refinable:
        quality, other = map(stored_quality, random.uniform(0.5, QUALITY_COUNT + 0.5, 2).clip(1, QUALITY_COUNT))
        base_quality, halvings = quality if random.random() < _SAME_QUALITY else other, int(random.choice(_HALVINGS))
        regions = [random.uniform(0, 0.6 * len(image), 4).tolist()] if random.random() < _WITH_REGIONS else None
        _, latent = self._base.exact.encode(image, base_quality, halvings, regions)
        return Refinable(image, quality, latent)

    def draw(self, count: int, random: np.random.Generator) -> list[Refinable]:
        return [self._sample(image, random) for image in self._photos.varied_crops(count, self.settings.crop, random)]

    def loss(self, batch: Sequence[Refinable], progress: float) -> Tensor:
        device, fitting = self.settings.device, self.module.fitting
        picture = torch.cat([to_batch(one.image) for one in batch]).contiguous().to(device)
        quality = torch.tensor([one.quality for one in batch], device=device)
        fitting.fade_at(progress)
        with quick_precision(picture.device, self.settings.bfloat16):
            coded = self._codec.code_refinement(picture, quality, [one.base for one in batch], fitting)
        # Weighted so that a percent saved counts about the same at every quality.
        balance = step_size(quality) / step_size(3.5)
        return (coded.rate.surprise * balance).mean()

    def _stored_layer(self) -> Refinement:
        self.module.layer.tables.keep(self.module.fitting.codebook(STATES))
        return self.module.layer.as_stored()

    @cached_property
    def _validation_images(self) -> list[Pixels]:
        return self._photos.validation_crops(2 * self.settings.crop)

    def validate(self) -> dict[str, float]:
        """From real bytes, against the picture alone."""
        layer, figures = RefinementCoder(arrays_of(self._stored_layer())), {}
        for quality in (1.5, 4.0):
            rows = []
            for image in self._validation_images:
                base, latent = self._base.exact.encode(image, quality)
                source, row = pyramid_of(image, quality), [float(len(base))]
                for given in (layer.given(latent, quality), None):
                    payload, decoded = self._picture.exact.encode(*source, quality, given)
                    row += [len(payload), psnr(image, self._picture.pixels(decoded))]
                rows.append(row)
            base_bytes, refinement_bytes, decibels, alone, decibels_alone = np.mean(rows, 0).tolist()
            figures[f"q{quality:g} base / alone"] = base_bytes / alone
            figures[f"q{quality:g} both / alone"] = (base_bytes + refinement_bytes) / alone
            figures[f"q{quality:g} dB gained"] = decibels - decibels_alone
        return figures

    def export(self) -> None:
        self.gather_statistics(self.settings.statistics_batches)
        self._stored_layer().save(self.settings.output)
