"""Training a post-filter on a fixed pool of crops that VVenC has coded."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from vcm.codec.layers.post_filter import HIGHEST_QP, LOWEST_QP, PostFilter, PostFilterDesign
from vcm.codec.layers.unet import ALIGNMENT, UNetSizes
from vcm.codec.standard.vvc import Preset, VvencEncoder
from vcm.codec.standard.yuv import decode_picture
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels
from vcm.data.images import pixel_digest
from vcm.metrics.picture import psnr
from vcm.system.files import cache_folder, read_bytes, write_atomically
from vcm.training.crops import DetailedCrops
from vcm.training.recipe import Recipe, TrainingSettings

_USUAL_QP = 37
_VALIDATION_QPS = (27, 42)
_LEAST_ERROR = 2.0


class PostFilterSettings(TrainingSettings):
    sizes: UNetSizes
    crop: int = Field(128, ge=16, multiple_of=ALIGNMENT)
    pool: PositiveInt = 2400
    """How many pictures VVenC codes, each twice the crop's side. Their bitstreams are cached."""
    preset: Preset = "medium"
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False


class CodedPicture(NamedTuple):
    original: Pixels
    decoded: Pixels
    qp: int


class PostFilterRecipe(Recipe[CodedPicture]):
    settings_class = PostFilterSettings
    settings: PostFilterSettings
    module: PostFilter

    def __init__(self, settings: PostFilterSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos = DetailedCrops(settings.data, settings.validation_images)
        self._encoder = VvencEncoder(settings.preset)
        self._streams = cache_folder() / "training" / f"vvenc-{self._encoder.versions()['vvenc']}-{settings.preset}"
        self._pool: dict[int, CodedPicture] = {}
        self.module = PostFilter(PostFilterDesign(sizes=settings.sizes)).to(settings.device)
        self.module.to(memory_format=torch.channels_last)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)

    def _coded(self, image: Pixels, qp: int) -> CodedPicture:
        path = self._streams / f"{pixel_digest(image)}-{qp}.vvc"
        if not path.exists():
            write_atomically(path, self._encoder.encode(image, qp))
        return CodedPicture(image, decode_picture(read_bytes(path), "vvc"), qp)

    def _member(self, number: int) -> CodedPicture:
        if number not in self._pool:
            random = np.random.default_rng([self.settings.seed, number])
            (image,) = self._photos.varied_crops(1, 2 * self.settings.crop, random)
            self._pool[number] = self._coded(image, round(random.triangular(LOWEST_QP, _USUAL_QP, HIGHEST_QP)))
        return self._pool[number]

    def draw(self, count: int, random: np.random.Generator) -> list[CodedPicture]:
        side, samples = self.settings.crop, []
        for number in random.integers(self.settings.pool, size=count).tolist():
            whole = self._member(number)
            # On VVC's grid of blocks, where the filter will find it in use.
            top, left = ALIGNMENT * random.integers(side // ALIGNMENT + 1, size=2)
            part = slice(top, top + side), slice(left, left + side)
            samples.append(CodedPicture(whole.original[part], whole.decoded[part], whole.qp))
        return samples

    def loss(self, batch: Sequence[CodedPicture], progress: float) -> Tensor:
        originals, pictures, qps = zip(*batch, strict=True)
        original, decoded = (
            torch.cat([to_batch(image) for image in images]).contiguous().to(self.settings.device)
            for images in (originals, pictures)
        )
        filtered = self.module(decoded, torch.tensor(qps), self.settings.bfloat16)
        before, after = ((picture - original).square().mean((1, 2, 3)) for picture in (decoded, filtered))
        # Relative, so that a tenth of a decibel counts the same at every QP.
        return (after / (before + _LEAST_ERROR)).mean()

    @cached_property
    def _validation_pictures(self) -> list[CodedPicture]:
        crops = self._photos.validation_crops(2 * self.settings.crop)
        return [self._coded(crop, qp) for crop in crops for qp in _VALIDATION_QPS]

    def validate(self) -> dict[str, float]:
        gains: dict[int, list[float]] = {qp: [] for qp in _VALIDATION_QPS}
        for original, decoded, qp in self._validation_pictures:
            gains[qp].append(psnr(original, self.module.filtered(decoded, qp)) - psnr(original, decoded))
        return {f"dB gained at QP {qp}": float(np.mean(some)) for qp, some in gains.items()}

    def export(self) -> None:
        self.module.as_stored().save(self.settings.output)
