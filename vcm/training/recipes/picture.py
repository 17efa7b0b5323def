"""Training the picture layer's priors and restoration for rate and squared error."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.quality import spread_qualities
from vcm.codec.entropy.coder import SymbolWriter
from vcm.codec.layers.features.codec import FeatureCodec
from vcm.codec.layers.interface import InputFrame
from vcm.codec.layers.retired.picture import LEVELS, PictureDesign, PictureSizes, RetiredPicture, step_size
from vcm.codec.layers.table import kind_named
from vcm.codec.model import Model
from vcm.codec.wavelet.transform import GREY
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels, Size
from vcm.data.images import read_image, resize, size_of
from vcm.training.calibration import calibrate
from vcm.training.photos import Photos
from vcm.training.recipe import Recipe, TrainingSettings

_CROPS_PER_PHOTO = 2


class PictureSettings(TrainingSettings):
    sizes: PictureSizes
    model: list[Path] | None = None
    """The objects layer and preview that predict the picture; `[]` for the shipped ones. If unset, it stands alone."""
    crop: int = Field(128, ge=64, multiple_of=64)
    scale: tuple[PositiveFloat, PositiveFloat] = (0.6, 1.0)
    """Photos are first shrunk by a factor in this range, which hides their own JPEG artefacts."""
    rate_weight: NonNegativeFloat = 0.14
    """Squared quantiser steps that the quantiser gives up to save a bit."""
    bit_price: PositiveFloat = 0.14
    """The same price in the training loss."""
    statistics_crops: PositiveInt = 400


class PictureSample(NamedTuple):
    picture: Tensor
    prediction: Tensor


def _preview(model: Model, image: Pixels, quality: float) -> Tensor:
    objects = FeatureCodec(model, FeatureCodec.headers(model, kind_named("objects"), quality, False)[0], size_of(image))
    objects.encode(InputFrame(image), 0)
    return objects.preview().cpu()


class PictureRecipe(Recipe[PictureSample]):
    settings_class = PictureSettings
    settings: PictureSettings
    module: RetiredPicture

    def __init__(self, settings: PictureSettings) -> None:
        self.settings = settings
        self._photos = Photos(settings.data, settings.validation_images)
        self._model = Model(settings.model, device=settings.device) if settings.model is not None else None
        preview = (
            self._model and self._model.current("preview", self._model.current("objects").decoder_id).row.decoder_id
        )
        self.module = RetiredPicture(PictureDesign(sizes=settings.sizes, preview=preview or None)).to(settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
        else:
            # Roughly what photos give: more in luma, at coarse levels and at high qualities.
            by_condition = torch.cat([torch.arange(QUALITY_COUNT) * 0.4, torch.arange(LEVELS) * 0.8 - 3])
            for prior in self.module.priors:
                prior.raise_scales((by_condition[:, None] - torch.tensor([0, 0.5, 0.6] * 3)).to(self.module.device))
        self.module.encoder.rate_weight.fill_(self.settings.rate_weight)

    def _crops(self, path: Path, count: int, random: np.random.Generator) -> list[PictureSample]:
        image, side = read_image(path), self.settings.crop
        scale = random.uniform(*self.settings.scale)
        image = resize(image, Size(*(max(side, round(extent * scale)) for extent in size_of(image))))
        picture = to_batch(image).contiguous()
        # Always drawn, so that runs with and without a model see the same crops.
        quality = stored_quality(random.choice([1.0, random.uniform(1, QUALITY_COUNT)]))
        prediction = _preview(self._model, image, quality) if self._model else torch.full_like(picture, GREY)
        samples = []
        for _ in range(count):
            top, left = (random.integers(extent - side + 1) for extent in image.shape[:2])
            pair = torch.cat([picture, prediction])[:, :, top : top + side, left : left + side]
            pair = pair.flip(3) if random.random() < 0.5 else pair
            pair = pair.transpose(2, 3) if random.random() < 0.25 else pair
            samples.append(PictureSample(*pair.contiguous().to(self.settings.device).split(1)))
        return samples

    def draw(self, count: int, random: np.random.Generator) -> list[PictureSample]:
        paths = self._photos.draw(-(-count // _CROPS_PER_PHOTO), random)
        return [sample for path in paths for sample in self._crops(path, _CROPS_PER_PHOTO, random)][:count]

    def _code(self, batch: Sequence[PictureSample], quality: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's mean squared error and bits per pixel."""
        picture, prediction = (torch.cat(column) for column in zip(*batch, strict=True))
        decoded, bits = self.module(picture, prediction, quality)
        return (decoded - picture).square().mean((1, 2, 3)), bits / self.settings.crop**2

    def loss(self, batch: Sequence[PictureSample], progress: float) -> Tensor:
        quality = spread_qualities(len(batch), self.settings.device)
        error, bpp = self._code(batch, quality)
        step = step_size(quality).flatten()
        # Weighted so that a percent saved counts about the same at every quality.
        return ((3 * error / step**2 / self.settings.bit_price + bpp) * step / step_size(3.5).item()).mean()

    @cached_property
    def _validation_samples(self) -> list[PictureSample]:
        random = np.random.default_rng(0)
        return [sample for path in self._photos.validation for sample in self._crops(path, 1, random)]

    def validate(self) -> dict[str, float]:
        figures, samples = {}, self._validation_samples
        for quality in (1, 3, 5):
            batches = [samples[start : start + 8] for start in range(0, len(samples), 8)]
            coded = [
                self._code(batch, torch.full((len(batch),), quality, device=self.settings.device)) for batch in batches
            ]
            error, bpp = (torch.cat(column).mean() for column in zip(*coded, strict=True))
            figures[f"q{quality} estimated bpp"] = bpp.item()
            figures[f"q{quality} PSNR"] = 10 * (255**2 / error).log10().item()
        return figures

    @torch.no_grad()
    def export(self) -> None:
        layer, random = self.module.as_stored(), np.random.default_rng(self.settings.seed)

        def writers() -> Iterator[SymbolWriter]:
            for _ in range(0, self.settings.statistics_crops, _CROPS_PER_PHOTO):
                for sample in self.draw(_CROPS_PER_PHOTO, random):
                    writer = SymbolWriter()
                    layer.write(writer, *sample, stored_quality(random.uniform(1, QUALITY_COUNT)))
                    yield writer

        pairs = zip(layer.integer_priors, layer.priors, strict=True)
        calibrate({exact.tables: prior for exact, prior in pairs}, writers())
        layer.save(self.settings.output)
