"""Training the preview on a frozen objects layer."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.blocks.quality import spread_qualities
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.features.preview import UPSCALE, Preview, PreviewDesign
from vcm.codec.wavelet import transform as wavelet
from vcm.core.registry import make_split_network
from vcm.core.types import Size
from vcm.training.photos import Photos, crop_batch
from vcm.training.recipe import Recipe, TrainingSettings

_COLOUR_WEIGHT = 0.03
_STEP = 6.0


def _log_error(errors: Tensor) -> Tensor:
    return (errors.square().mean((1, 2, 3)) + 1).log().mean()


def _detail_bits(errors: Tensor) -> Tensor:
    """A stand-in for what the picture layer pays to mend these errors, in bits a sample."""
    low, costs = wavelet.to_opponent_colours(errors.contiguous()) / _STEP, []
    for _ in range(3):
        low, details = wavelet.analyse(low)
        costs.append((1 + details.square()).log2().sum() / 2)
    return torch.stack(costs).sum() / errors.numel()


class PreviewSettings(TrainingSettings):
    objects: Path
    width: PositiveInt = 96
    blocks: PositiveInt = 4
    crop: int = Field(256, ge=32, multiple_of=32)
    long_side: tuple[PositiveInt, PositiveInt] = (300, 480)


class PreviewSample(NamedTuple):
    latent: Tensor
    quality: Tensor
    picture: Tensor


class PreviewRecipe(Recipe[PreviewSample]):
    settings_class = PreviewSettings
    settings: PreviewSettings
    module: Preview

    def __init__(self, settings: PreviewSettings) -> None:
        self.settings = settings
        self._photos = Photos(settings.data, settings.validation_images)
        self._objects = FeatureNetwork.load(settings.objects).to(settings.device)
        self._network = make_split_network(self._objects.design.network, settings.device)
        design = PreviewDesign(
            objects=self._objects.decoder_id.hex(),
            channels=self._objects.design.sizes.channels,
            width=settings.width,
            blocks=settings.blocks,
        )
        self.module = Preview(design).to(settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)

    def _samples(self, paths: Sequence[Path], random: np.random.Generator) -> list[PreviewSample]:
        side, device = self.settings.crop, self.settings.device
        crops = crop_batch(paths, side, self.settings.long_side, random, device)
        quality = spread_qualities(len(crops), device)
        latent = self._objects.analyse(self._network.front(self._network.normalise(crops)), Size(side, side), quality)
        latent, _ = self._objects.estimate(latent, quality, rounding="real")
        small = F.adaptive_avg_pool2d(crops, UPSCALE * latent.shape[2])
        return list(map(PreviewSample, latent.split(1), quality.split(1), small.split(1)))

    def draw(self, count: int, random: np.random.Generator) -> list[PreviewSample]:
        return self._samples(self._photos.draw(count, random), random)

    def _errors(self, batch: Sequence[PreviewSample]) -> Tensor:
        latent, quality, picture = (torch.cat(column) for column in zip(*batch, strict=True))
        return self.module(self._objects, latent, quality) - picture

    def loss(self, batch: Sequence[PreviewSample], progress: float) -> Tensor:
        errors = self._errors(batch)
        return _detail_bits(errors) + _COLOUR_WEIGHT * _log_error(errors)

    @cached_property
    def _validation_samples(self) -> list[PreviewSample]:
        random, paths = np.random.default_rng(0), self._photos.validation
        return [
            sample for start in range(0, len(paths), 6) for sample in self._samples(paths[start : start + 6], random)
        ]

    def validate(self) -> dict[str, float]:
        errors, pictures = self._errors(self._validation_samples), [one.picture for one in self._validation_samples]
        return {
            "PSNR at the preview's size": float(10 * (2 * np.log(255) - _log_error(errors).item()) / np.log(10)),
            "detail bits over no preview": float(_detail_bits(errors) / _detail_bits(torch.cat(pictures))),
        }

    def export(self) -> None:
        self.module.save(self.settings.output)
