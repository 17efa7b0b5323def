"""Training a compressed-domain head, so that streams already stored serve another network."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from vcm.codec.layers.features.head import Head, HeadDesign
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.model import Model
from vcm.core.losses import feature_error
from vcm.core.tensors import join_features
from vcm.core.types import Features, Size
from vcm.data.images import read_image
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, ReportPlan, TrainingSettings
from vcm.training.recipes.base_head import BaseHeadRecipe
from vcm.training.runs import ClipShare

_STATISTICS_CROPS = 32


class HeadSettings(TrainingSettings):
    network: str
    layer: Literal["objects", "scene", "custom", "base"] = "objects"
    model: list[Path] = []
    stride: PositiveInt = 16
    """The head works on a grid of this stride over its network's input."""
    width: PositiveInt = 160
    blocks: PositiveInt = 4
    crop: int = Field(320, ge=32)
    """Each sample is a square image of this side, which both networks then resize in their own way."""
    long_side: tuple[PositiveInt, PositiveInt] = (380, 600)
    feature_weight: NonNegativeFloat = 4.0
    compare_with: str = "vvc"
    scales: tuple[PositiveFloat, PositiveFloat] = (0.45, 1.1)
    """On the base: the network's pixels for each of the base's. `crop` and `long_side` are then in the network's."""
    tail_from: float = Field(0.0, ge=0, le=1)
    """On the base: the share of the run that leaves out the network's tail, which may cost far more than the head."""
    tune_trunk: bool = True
    """On the base: whether the head's copy of the fast decoder's trunk learns too, which makes a step slower."""
    clips: ClipShare | None = None
    """On the base: clips, whose inter frames the head then learns too."""
    bfloat16: bool = False

    @model_validator(mode="before")
    @classmethod
    def _sizes_on_the_base(cls, values: Any) -> Any:
        on_base = isinstance(values, dict) and values.get("layer") == "base"
        return {"width": 64, "blocks": 2, "crop": 192, **values} if on_base else values


class HeadSample(NamedTuple):
    aligned: Tensor
    quality: Tensor
    features: Features
    teacher: Features


class HeadRecipe(Recipe[HeadSample]):
    settings_class = HeadSettings
    settings: HeadSettings
    module: Head

    @classmethod
    def build(cls, settings: HeadSettings) -> Recipe[Any]:
        return BaseHeadRecipe(settings) if settings.layer == "base" else cls(settings)

    def __init__(self, settings: HeadSettings) -> None:
        self.settings = settings
        self._photos = Photos(settings.data, settings.validation_images)
        model = Model(settings.model, device=settings.device)
        self._layer: FeatureNetwork = model.current(settings.layer).module
        self._own, self._network = (
            model.split_network(self._layer.design.network),
            model.split_network(settings.network),
        )
        settings.check_report(self._network.task)
        design = HeadDesign(
            layer=self._layer.decoder_id.hex(),
            inputs=sum(self._layer.stacking.widths),
            network=settings.network,
            task=self._network.task,
            features=dict(self._network.feature_shapes),
            stride=settings.stride,
            width=settings.width,
            blocks=settings.blocks,
        )
        self.module = Head(design).to(settings.device)
        self._source = Size(settings.crop, settings.crop)
        self._size = self._network.input_size(self._source)

    @torch.no_grad()
    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
            return
        samples = self.draw(min(_STATISTICS_CROPS, 4 * self.settings.batch), np.random.default_rng(self.settings.seed))
        self.module.stacking.standardise([sample.features for sample in samples], self._size)

    def _sample(self, path: Path, random: np.random.Generator) -> HeadSample:
        photo, device = read_image(path), self.settings.device
        image = random_crop(photo, self.settings.crop, self.settings.long_side, random).of(photo)
        quality = torch.tensor([random.uniform(0.5, 6.5)], device=device).clamp(1, 6)
        coded = self._own.front(self._own.preprocess(image).to(device))
        latent = self._layer.analyse(coded, self._own.input_size(self._source), quality)
        latent, _ = self._layer.estimate(latent, quality, rounding="real")
        aligned = self.module.align(self._layer, latent, quality.item(), self._source, self._own, self._network)
        features = self._network.front(self._network.preprocess(image).to(device))
        return HeadSample(aligned, quality, features, self._network.tail(features))

    def draw(self, count: int, random: np.random.Generator) -> list[HeadSample]:
        return [self._sample(path, random) for path in self._photos.draw(count, random)]

    def loss(self, batch: Sequence[HeadSample], progress: float) -> Tensor:
        aligned, quality, features, teacher = zip(*batch, strict=True)
        decoded = self.module(torch.cat(aligned), torch.cat(quality), self._size)
        distillation = self._network.distillation_loss(self._network.tail(decoded), join_features(teacher))
        return (distillation + self.settings.feature_weight * feature_error(decoded, join_features(features))).mean()

    @cached_property
    def _validation_samples(self) -> list[HeadSample]:
        random = np.random.default_rng(0)
        return [self._sample(path, random) for path in self._photos.validation]

    def validate(self) -> dict[str, float]:
        return {"loss": float(np.mean([self.loss([sample], 1.0).item() for sample in self._validation_samples]))}

    def export(self) -> None:
        self.module.save(self.settings.output)

    def report_plan(self) -> ReportPlan:
        ours = f"vcm:model={'+'.join(map(str, [self.settings.output, *self.settings.model]))}"
        codecs = [self.settings.compare_with, ours]
        return ReportPlan(self._photos.validation_set(), self._network.task, self.settings.network, codecs)
