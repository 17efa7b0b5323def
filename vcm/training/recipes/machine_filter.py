"""Training the machine decoder for VVC's pictures, from the base's own and under the same jury."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from vcm.codec.layers.vvc.machine_filter import HIGHEST_QP, LOWEST_QP, MachineFilter, MachineFilterDesign
from vcm.codec.layers.vvc.pictures import Preset
from vcm.codec.model import Model
from vcm.core.types import Pixels
from vcm.data.images import read_image
from vcm.training.distillation import Distillation, DistillationSettings
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, TrainingSettings
from vcm.training.vvc_pool import CodedPicture, VvcPool, as_batches

_ALIGNMENT = 16
_USUAL_QP = 42
_VALIDATION_QPS = (32, 47)
_QPS_TO_HALVE_THE_ERROR = 12


class MachineFilterSettings(TrainingSettings):
    jury: DistillationSettings
    model: list[Path] = []
    """Its base gives the sizes and the first weights."""
    crop: int = Field(192, ge=32, multiple_of=_ALIGNMENT)
    long_side: tuple[PositiveInt, PositiveInt]
    pool: PositiveInt = 3000
    """How many pictures VVenC codes, each a third wider than the crop."""
    preset: Preset = "medium"
    weight_decay: NonNegativeFloat = 0.1
    bfloat16: bool = False


class MachineFilterRecipe(Recipe[CodedPicture]):
    settings_class = MachineFilterSettings
    settings: MachineFilterSettings
    module: MachineFilter

    def __init__(self, settings: MachineFilterSettings) -> None:
        self.settings, self.weight_decay = settings, settings.weight_decay
        self._photos, self._base = (
            Photos(settings.data, settings.validation_images),
            Model(settings.model).current("base").module,
        )
        self._pool = VvcPool(settings.pool, settings.preset, settings.seed, self._member)
        self.module = MachineFilter(MachineFilterDesign(sizes=self._base.design.decoder)).to(settings.device)
        self.module.to(memory_format=torch.channels_last)
        self._jury = Distillation(settings.jury, settings.device)

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
        else:
            self.module.decoder.load_state_dict(self._base.decoder.state_dict())

    def _cropped(self, path: Path, side: int, random: np.random.Generator) -> Pixels:
        photo = read_image(path)
        return random_crop(photo, side, self.settings.long_side, random).of(photo)

    def _member(self, random: np.random.Generator) -> tuple[Pixels, int]:
        image = self._cropped(self._photos.draw(1, random)[0], self.settings.crop * 4 // 3, random)
        return image, round(random.triangular(LOWEST_QP - 8, _USUAL_QP, HIGHEST_QP))

    def draw(self, count: int, random: np.random.Generator) -> list[CodedPicture]:
        return self._pool.crops(count, self.settings.crop, _ALIGNMENT, random)

    def loss(self, batch: Sequence[CodedPicture], progress: float) -> Tensor:
        original, decoded, qp = as_batches(batch, self.settings.device)
        errors = self._jury(self.module(decoded, qp, self.settings.bfloat16), original)
        return (errors * torch.exp2((_USUAL_QP - qp.to(errors)) / _QPS_TO_HALVE_THE_ERROR)).mean()

    @cached_property
    def _validation_pictures(self) -> dict[int, list[CodedPicture]]:
        random = np.random.default_rng(0)
        crops = [self._cropped(path, self.settings.crop, random) for path in self._photos.validation]
        return {qp: [self._pool.coded(crop, qp) for crop in crops] for qp in _VALIDATION_QPS}

    def validate(self) -> dict[str, float]:
        figures = {}
        for value, pictures in self._validation_pictures.items():
            original, decoded, qp = as_batches(pictures, self.settings.device)
            for name, picture in {"plain": decoded, "filtered": self.module(decoded, qp)}.items():
                figures[f"QP {value} {name}"] = self._jury.whole(picture, original).mean().item()
        return figures

    def export(self) -> None:
        self.module.as_stored().save(self.settings.output)
