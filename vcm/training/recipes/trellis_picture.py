"""Training the picture coder: its priors by likelihood, its codebook by Lloyd's algorithm, and its restoration.

Every step quantises for real, and needs no gradient through that.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from vcm.codec.blocks.quality import spread_qualities
from vcm.codec.blocks.unet import UNetSizes
from vcm.codec.entropy.codebook import Codebook
from vcm.codec.layers.picture.coder import STATES, aims_at, pyramid_of, step_size
from vcm.codec.layers.picture.network import PriorSizes, TrellisPicture, TrellisPictureDesign, analyse
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA, Aim
from vcm.core.precision import quick_precision
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels
from vcm.metrics.picture import psnr
from vcm.training.codebook_fitting import CodebookFitting
from vcm.training.crops import DetailedCrops
from vcm.training.recipe import Recipe, TrainingSettings

_BALANCE_EXPONENT = 0.8


class TrellisPictureSettings(TrainingSettings):
    prior: PriorSizes
    restoration: UNetSizes
    crop: int = Field(192, ge=16)
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False
    """Nearly twice as quick on processors that have the type. Others stay with float32."""
    statistics_batches: PositiveInt = 300
    """For fitting the codebook to the final weights."""


class _Training(nn.Module):
    def __init__(self, design: TrellisPictureDesign) -> None:
        super().__init__()
        self.layer, self.likelihood, self.fitting = TrellisPicture(design), Likelihood(), CodebookFitting()


class TrellisPictureRecipe(Recipe[Pixels]):
    settings_class = TrellisPictureSettings
    settings: TrellisPictureSettings
    module: _Training

    def __init__(self, settings: TrellisPictureSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos = DetailedCrops(settings.data, settings.validation_images)
        self.module = _Training(TrellisPictureDesign(prior=settings.prior, restoration=settings.restoration))
        self.module.to(settings.device)
        self.module.layer.to(memory_format=torch.channels_last)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def draw(self, count: int, random: np.random.Generator) -> list[Pixels]:
        return self._photos.varied_crops(count, self.settings.crop, random)

    def _code(self, batch: Sequence[Pixels], quality: Tensor, codebook: Codebook) -> tuple[Tensor, Tensor]:
        """Each crop's squared error in steps, and its negative log-likelihood, both for a pixel. Counts the symbols."""
        picture = torch.cat([to_batch(crop) for crop in batch]).contiguous().to(self.settings.device)
        (pyramid, rotation), layer, costs = analyse(picture, quality), self.module.layer, []

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            residual = aim.bands - forecast.mean
            costs.append(self.module.likelihood.of_pass(residual, forecast))
            return self.module.fitting.quantise(codebook, residual, forecast)[0]

        with quick_precision(picture.device, self.settings.bfloat16):
            finest = layer.coder(quantise, pyramid, aims_at(pyramid), quality)[0]
            decoded = layer.reconstruct(finest, rotation, pyramid.size, quality)
        error = (decoded - picture).square().sum((1, 2, 3)) / step_size(quality) ** 2
        return error / pyramid.size.pixels, torch.stack(costs).sum(0) / pyramid.size.pixels

    def loss(self, batch: Sequence[Pixels], progress: float) -> Tensor:
        quality = spread_qualities(len(batch), self.settings.device)
        self.module.fitting.fade_at(progress)
        error, bits = self._code(batch, quality, self.module.fitting.codebook(STATES))
        # Weighted so that a percent saved counts about the same at every quality.
        balance = (step_size(quality) / step_size(3.5)) ** _BALANCE_EXPONENT
        return ((error / RD_LAMBDA + bits) * balance).mean()

    def _stored_layer(self) -> TrellisPicture:
        self.module.layer.coder.keep(self.module.fitting.codebook(STATES))
        return self.module.layer.as_stored()

    @cached_property
    def _validation_pictures(self) -> list[Pixels]:
        return self._photos.validation_crops(2 * self.settings.crop)

    def validate(self) -> dict[str, float]:
        layer, figures = self._stored_layer(), dict[str, float]()
        for quality in (1.5, 4.0):
            rates, decibels = [], []
            for picture in self._validation_pictures:
                payload, latent = layer.exact.encode(*pyramid_of(picture, quality), quality)
                rates.append(8 * len(payload) / latent.size.pixels)
                decibels.append(psnr(picture, layer.pixels(latent)))
            figures |= {f"q{quality:g} bpp": float(np.mean(rates)), f"q{quality:g} PSNR": float(np.mean(decibels))}
        return figures

    @torch.no_grad()
    def export(self) -> None:
        random, fitting = np.random.default_rng(self.settings.seed), self.module.fitting
        for _ in range(self.settings.statistics_batches):
            batch = self.draw(self.settings.batch, random)
            self._code(batch, spread_qualities(len(batch), self.settings.device), fitting.codebook(STATES))
        self._stored_layer().save(self.settings.output)
