"""Training another decoder for the trellis picture, from its restoration's weights and on really coded crops."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from PIL import Image
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.layers.picture.coder import aims_at
from vcm.codec.layers.picture.look import Look, LookDesign, LookName
from vcm.codec.layers.picture.network import analyse
from vcm.codec.model import Model
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA, Aim
from vcm.codec.wavelet.transform import Bands
from vcm.core.losses import grid_error, local_log_error
from vcm.core.precision import quick_precision
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels, Size
from vcm.data.images import with_noise
from vcm.training.crops import DetailedCrops
from vcm.training.distillation import Distillation, DistillationSettings
from vcm.training.recipe import Recipe, TrainingSettings

_LEAST_ERROR = 2.0
_LOCAL_WEIGHT, _GRID_WEIGHT = 0.04, 0.2
_VALIDATION_QUALITY = 4.5


class LookSettings(TrainingSettings):
    look: LookName
    model: list[Path] = []
    after_decoding: bool = False
    jury: DistillationSettings | None = None
    """For `sharp`."""
    noise: PositiveFloat = 25.0
    """For `denoise`: the most, as a deviation in grey levels."""
    qualities: tuple[float, float] = (1.0, QUALITY_COUNT)
    crop: int = Field(128, ge=32, multiple_of=32)
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False

    @model_validator(mode="after")
    def _check_jury(self) -> Self:
        if (self.look == "sharp") != bool(self.jury):
            raise ValueError("the look sharp needs a jury, and no other takes one")
        return self


class CodedCrop(NamedTuple):
    low: Tensor
    details: Tensor
    rotation: Tensor
    quality: Tensor
    wanted: Tensor


class LookRecipe(Recipe[CodedCrop]):
    settings_class = LookSettings
    settings: LookSettings
    module: Look

    def __init__(self, settings: LookSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        picture = Model(settings.model, device=settings.device).current("picture-trellis").module
        self._picture, self._photos = picture, DetailedCrops(settings.data, settings.validation_images)
        design = LookDesign(
            name=settings.look,
            picture=picture.decoder_id.hex(),
            sizes=picture.design.restoration,
            after_decoding=settings.after_decoding,
        )
        self.module = Look(design)
        self.module.to(settings.device).to(memory_format=torch.channels_last)
        self._jury = Distillation(settings.jury, settings.device) if settings.jury else None
        self._side = settings.crop * self.module.network.scale

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
            return
        keeps_its_end = self.module.network.scale == 1 and not self.settings.after_decoding
        weights = self._picture.restoration.state_dict()
        self.module.network.load_state_dict(
            {k: v for k, v in weights.items() if keeps_its_end or "leave" not in k}, False
        )

    def _source(self, wanted: Pixels, random: np.random.Generator) -> Pixels:
        if self.settings.look == "upscale":
            filters = (Image.Resampling.BICUBIC, Image.Resampling.LANCZOS, Image.Resampling.BOX)
            return np.array(
                Image.fromarray(wanted).resize((self.settings.crop,) * 2, filters[random.choice([0, 0, 1, 2])])
            )
        return (
            with_noise(wanted, random.uniform(0, self.settings.noise), random)
            if self.settings.look == "denoise"
            else wanted
        )

    def _coded(self, crops: Sequence[Pixels], quality: Tensor, random: np.random.Generator) -> list[CodedCrop]:
        device, codebook = self.settings.device, self._picture.coder.codebook
        pyramid, rotation = analyse(
            torch.cat([to_batch(self._source(one, random)) for one in crops]).contiguous().to(device), quality
        )

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            return forecast.quantise(codebook, aim.bands - forecast.mean, RD_LAMBDA)[0]

        with self._computing():
            finest = self._picture.coder(quantise, pyramid, aims_at(pyramid), quality)[0]
        wanted = torch.cat(list(map(to_batch, crops))).contiguous().to(device)
        return list(map(CodedCrop, *finest, torch.from_numpy(rotation), quality, wanted))

    def _computing(self) -> torch.autocast:
        return quick_precision(self.module.device, self.settings.bfloat16)

    def draw(self, count: int, random: np.random.Generator) -> list[CodedCrop]:
        quality = torch.from_numpy(random.uniform(*self.settings.qualities, count)).float().to(self.settings.device)
        return self._coded(self._photos.varied_crops(count, self._side, random), quality, random)

    def _errors(self, batch: Sequence[CodedCrop]) -> Tensor:
        low, details, rotation, quality, wanted = map(torch.stack, zip(*batch, strict=True))
        with self._computing():
            size = Size(self.settings.crop, self.settings.crop)
            decoded = self._picture.reconstruct(Bands(low, details), rotation.numpy(), size, quality, self.module)
        errors = decoded - wanted
        if self._jury is None:
            return errors.square().mean((1, 2, 3)) + _LEAST_ERROR
        return self._jury(decoded, wanted) + _LOCAL_WEIGHT * local_log_error(errors) + _GRID_WEIGHT * grid_error(errors)

    def loss(self, batch: Sequence[CodedCrop], progress: float) -> Tensor:
        """A logarithm, so that a percent counts the same at every quality."""
        return (self._errors(batch) + 1e-3).log().mean()

    @cached_property
    def _validation_crops(self) -> list[CodedCrop]:
        crops = self._photos.validation_crops(self._side)
        quality = torch.full((len(crops),), _VALIDATION_QUALITY, device=self.settings.device)
        return self._coded(crops, quality, np.random.default_rng(0))

    def validate(self) -> dict[str, float]:
        return {"error in dB": self.loss(self._validation_crops, 1.0).item() * 10 / math.log(10)}

    def export(self) -> None:
        self.module.as_stored().save(self.settings.output)
