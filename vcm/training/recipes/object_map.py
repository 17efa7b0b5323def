"""Teaching the base's importance map where objects are, from a detector's boxes and features."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import TunedEncoder
from vcm.codec.layers.base.importance import MOST_STRENGTH
from vcm.codec.layers.base.network import ImportanceNetwork
from vcm.codec.model import Model
from vcm.core.losses import object_error, relative_error
from vcm.core.precision import quick_precision
from vcm.core.registry import make_split_network
from vcm.core.tensors import to_batch
from vcm.core.tracing import TracedTeacher
from vcm.data.images import read_image
from vcm.training.emphasis import Emphasis, EmphasisSettings, objectness
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, TrainingSettings

_FEATURE_WEIGHT = 2.0
_COLOUR_SPREAD = 0.15


class ObjectMapSettings(TrainingSettings):
    detector: str
    strengths: list[Annotated[float, Field(ge=0, le=MOST_STRENGTH)]] = Field(
        min_length=QUALITY_COUNT, max_length=QUALITY_COUNT
    )
    """At each quality, the share of its importance that a place loses where there surely is no object."""
    model: list[Path] = []
    crop: int = Field(320, ge=128, multiple_of=32)
    long_side: tuple[PositiveInt, PositiveInt] = (360, 960)
    bfloat16: bool = False


class _Training(nn.Module):
    """The detector's features are guessed too, since they teach far more than its boxes."""

    def __init__(self, encoder: ImportanceNetwork, guessed: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        self.encoder, self.guesses = encoder, nn.ModuleList(nn.Conv2d(*sizes, 1) for sizes in guessed)


class ObjectMapRecipe(Recipe[Tensor]):
    """A sample is RGB, and then how surely each pixel is in an object."""

    settings_class = ObjectMapSettings
    settings: ObjectMapSettings
    module: _Training
    weight_decay = 0.1

    def __init__(self, settings: ObjectMapSettings) -> None:
        self.settings, self._photos = settings, Photos(settings.data, settings.validation_images)
        self._base = Model(settings.model, device=settings.device).current("base").module
        self._emphasis = Emphasis(EmphasisSettings.model_validate({"detector": settings.detector}), settings.device)
        self._teacher = TracedTeacher(
            make_split_network(settings.detector, settings.device).traceable(), settings.device
        )
        encoder = self._base.encoder.with_objects(None, settings.strengths)
        with torch.no_grad():
            pairs = self._pairs(encoder, torch.zeros(1, 3, settings.crop, settings.crop, device=settings.device))[1]
        self.module = _Training(encoder, [(ours.shape[1], theirs.shape[1]) for ours, theirs in pairs])
        self.module.to(settings.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _pairs(self, encoder: ImportanceNetwork, picture: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """The logits, and each of the detector's maps with ours of the same stride."""
        with quick_precision(picture.device, self.settings.bfloat16):
            logits, *maps = encoder.objects(picture)
        with torch.no_grad():
            wanted = self._teacher.features(picture).values()
        return logits, [(ours, theirs) for theirs in wanted for ours in maps if ours.shape[2:] == theirs.shape[2:]]

    def _sample(self, path: Path, random: np.random.Generator) -> Tensor:
        crop = random_crop(photo := read_image(path), self.settings.crop, self.settings.long_side, random)
        gains = np.exp(_COLOUR_SPREAD * (random.normal() + random.normal(size=3) / 2)).astype(np.float32)
        picture = (to_batch(crop.of(photo)) * torch.from_numpy(gains).view(3, 1, 1)).clamp(max=255)
        return torch.cat([picture, objectness(self._emphasis.objects(path), crop)], 1).to(self.settings.device)

    def draw(self, count: int, random: np.random.Generator) -> list[Tensor]:
        return [self._sample(path, random) for path in self._photos.draw(count, random)]

    def _errors(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        picture, wanted = torch.cat(list(batch)).split(3, 1)
        logits, pairs = self._pairs(self.module.encoder, picture.contiguous())
        with quick_precision(picture.device, self.settings.bfloat16):
            guessed = [guess(ours).float() for guess, (ours, _) in zip(self.module.guesses, pairs, strict=True)]
        errors = [relative_error(ours, theirs).mean() for ours, (_, theirs) in zip(guessed, pairs, strict=True)]
        return object_error(logits, wanted), torch.stack(errors).mean()

    def loss(self, batch: Sequence[Tensor], progress: float) -> Tensor:
        of_boxes, of_features = self._errors(batch)
        return of_boxes + _FEATURE_WEIGHT * of_features

    @cached_property
    def _validation_samples(self) -> list[Tensor]:
        random = np.random.default_rng(0)
        return [self._sample(path, random) for path in self._photos.validation]

    def validate(self) -> dict[str, float]:
        errors = [[error.item() for error in self._errors([one])] for one in self._validation_samples]
        return dict(zip(("error of boxes", "error of features"), np.mean(errors, 0).tolist(), strict=True))

    def export(self) -> None:
        TunedEncoder(self.module.encoder, self._base.decoder_id, {}).save(self.settings.output)
