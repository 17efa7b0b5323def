"""Training a post-filter on a fixed pool of crops that VVenC has coded."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from vcm.codec.blocks.unet import ALIGNMENT, UNetSizes
from vcm.codec.layers.picture.network import TrellisPicture
from vcm.codec.layers.vvc.pictures import Preset
from vcm.codec.layers.vvc.post_filter import HIGHEST_QP, LOWEST_QP, PostFilter, PostFilterDesign
from vcm.codec.wavelet.transform import to_opponent_colours
from vcm.core.errors import VcmError
from vcm.core.types import Pixels
from vcm.metrics.picture import psnr
from vcm.training.crops import DetailedCrops
from vcm.training.recipe import Recipe, TrainingSettings
from vcm.training.vvc_pool import CodedPicture, VvcPool, as_batches

_USUAL_QP = 37
_VALIDATION_QPS = (27, 42)
_LEAST_ERROR = 2.0
_COLOUR_SHARE = 0.25


class PostFilterSettings(TrainingSettings):
    sizes: UNetSizes
    crop: int = Field(128, ge=16, multiple_of=ALIGNMENT)
    pool: PositiveInt = 2400
    """How many pictures VVenC codes, each twice the crop's side. Their bitstreams are cached."""
    preset: Preset = "medium"
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False
    start_from_picture: Path | None = None
    """A trellis picture, whose restoration has learnt from far more crops than VVenC can code in the time."""


def _turned(crop: CodedPicture, random: np.random.Generator) -> CodedPicture:
    """One of eight ways round, so that the filter cannot learn its pool by heart."""
    turns, mirrored = int(random.integers(4)), random.random() < 0.5
    original, decoded = (
        np.rot90(image[::-1] if mirrored else image, turns).copy() for image in (crop.original, crop.decoded)
    )
    return CodedPicture(original, decoded, crop.qp)


def _errors(difference: Tensor) -> Tensor:
    """Of brightness and of colour. Apart, or the easy repair of subsampled colour takes most of the training."""
    planes = to_opponent_colours(difference).square().mean((2, 3))
    return torch.stack([planes[:, 0], planes[:, 1:].sum(1)], 1)


class PostFilterRecipe(Recipe[CodedPicture]):
    settings_class = PostFilterSettings
    settings: PostFilterSettings
    module: PostFilter

    def __init__(self, settings: PostFilterSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos = DetailedCrops(settings.data, settings.validation_images)
        self._pool = VvcPool(settings.pool, settings.preset, settings.seed, self._member)
        self.module = PostFilter(PostFilterDesign(sizes=settings.sizes)).to(settings.device)
        self.module.to(memory_format=torch.channels_last)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
        elif path := self.settings.start_from_picture:
            picture = TrellisPicture.load(path)
            if picture.design.restoration != self.settings.sizes:
                raise VcmError(f"{path}: the sizes of its restoration differ from those in the config")
            self.module.network.load_state_dict(picture.restoration.state_dict())

    def _member(self, random: np.random.Generator) -> tuple[Pixels, int]:
        (image,) = self._photos.varied_crops(1, 2 * self.settings.crop, random)
        return image, round(random.triangular(LOWEST_QP, _USUAL_QP, HIGHEST_QP))

    def draw(self, count: int, random: np.random.Generator) -> list[CodedPicture]:
        return [_turned(crop, random) for crop in self._pool.crops(count, self.settings.crop, ALIGNMENT, random)]

    def loss(self, batch: Sequence[CodedPicture], progress: float) -> Tensor:
        original, decoded, qp = as_batches(batch, self.settings.device)
        filtered = self.module(decoded, qp, self.settings.bfloat16)
        before, after = (_errors(picture - original) for picture in (decoded, filtered))
        # Relative, so that a tenth of a decibel counts the same at every QP.
        return (after / (before + _LEAST_ERROR) @ after.new_tensor([1 - _COLOUR_SHARE, _COLOUR_SHARE])).mean()

    @cached_property
    def _validation_pictures(self) -> list[CodedPicture]:
        crops = self._photos.validation_crops(2 * self.settings.crop)
        return [self._pool.coded(crop, qp) for crop in crops for qp in _VALIDATION_QPS]

    def validate(self) -> dict[str, float]:
        gains: dict[int, list[float]] = {qp: [] for qp in _VALIDATION_QPS}
        for original, decoded, qp in self._validation_pictures:
            gains[qp].append(psnr(original, self.module.filtered(decoded, qp)) - psnr(original, decoded))
        return {f"dB gained at QP {qp}": float(np.mean(some)) for qp, some in gains.items()}

    def export(self) -> None:
        self.module.as_stored().save(self.settings.output)
