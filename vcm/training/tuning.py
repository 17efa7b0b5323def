"""What all fine-tuning shares: its settings, the user's images, and keeping the best layer so far."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar

import numpy as np
import torch
from pycocotools import mask as coco_mask
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator
from torch import Tensor, nn

from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.pipeline.tuned_encoder import save_tuned_encoder
from vcm.core.errors import VcmError
from vcm.core.interfaces import Network, Targets
from vcm.core.options import split_commas
from vcm.core.types import Size
from vcm.data.categories import category_ids, match_classes
from vcm.data.dataset import Item
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels
from vcm.training.photos import Crop, held_out
from vcm.training.recipe import ReportPlan, TrainingSettings

_MIN_BOX_SIDE = 3
_MAX_OBJECTS = 30

Layer = TypeVar("Layer", FeatureNetwork, BaseNetwork)


class FinetuneSettings(TrainingSettings):
    recipe: str = "finetune"
    task: str = ""
    uses: Literal["machines"] | None = None
    """With `machines`, the base is tuned. Otherwise it is the task's feature layer."""
    network: str | None = None
    """For the base (default: the task's stock network)."""
    box_share: float = Field(0.6, ge=0, le=1)
    """For the base: the first part of the time, in which its gate only learns where the objects are."""
    split: str | None = None
    format: str | None = None
    classes: list[str] = []
    tune: Literal["encoder", "head", "both"] = "encoder"
    use_labels: bool = True
    label_weight: float = Field(0.15, gt=0, le=1)
    """The labels' share of the loss. Distillation has the rest, since a few labels alone are soon overfitted."""
    model: list[Path] = []
    steps: PositiveInt = 10**9
    minutes: PositiveFloat | None = 10.0
    reuse: PositiveInt = 2
    learning_rate: PositiveFloat = 5e-4
    validate_every: PositiveInt = 400

    _split_classes = field_validator("classes", mode="before")(split_commas)

    @model_validator(mode="before")
    @classmethod
    def _defaults_for_the_base(cls, values: Any) -> Any:
        on_base = isinstance(values, dict) and values.get("uses")
        return (
            {"batch": 16, "reuse": 1, "validate_every": 1000, "validation_images": 64, **values} if on_base else values
        )

    @model_validator(mode="after")
    def _check_purpose(self) -> Self:
        if not (self.task or (self.uses and self.network)):
            raise ValueError("name a task, or tune for machines and name a network")
        if self.network and not self.uses:
            raise ValueError("a feature layer has its own network; another one needs --for machines")
        return self


class Tuning(nn.Module, Generic[Layer]):
    """The layer in training and the best one so far, so that a checkpoint keeps both."""

    lowest_cost: Tensor

    def __init__(self, layer: Layer, tuned_parts: Sequence[str]) -> None:
        super().__init__()
        self.layer: Layer = copy.deepcopy(layer)
        self.best: Layer = copy.deepcopy(layer)
        for name in tuned_parts:
            self.layer.get_submodule(name).requires_grad_(True)
        self.register_buffer("lowest_cost", torch.tensor(math.inf, device=layer.device))

    def compete(self, layer: Layer, cost: float) -> dict[str, float]:
        if cost < self.lowest_cost:
            self.lowest_cost.fill_(cost)
            self.best.load_state_dict(layer.state_dict())
        return {"cost": cost, "lowest cost": self.lowest_cost.item()}

    def save_best(self, settings: FinetuneSettings, task: str) -> None:
        if settings.tune == "encoder":
            save_tuned_encoder(settings.output, self.best.as_stored(), {"task": task, "classes": settings.classes})
        else:
            self.best.as_stored().save(settings.output)


class TuningData:
    """The user's images, of which some are held out."""

    def __init__(self, settings: FinetuneSettings, task: str, network: Network) -> None:
        self._settings, self._task, folder = settings, task, settings.data[0].folder
        self.categories = category_ids(settings.classes, network) if settings.classes else set(network.categories)
        dataset = open_dataset(folder, task, split=settings.split, format=settings.format, training=True)
        self.notes, self.labelled = [dataset.describe()], dataset.labelled and settings.use_labels
        self._classes = match_classes(dataset, network, {}, settings.classes)
        aside = held_out([item.name for item in dataset.items], settings.validation_images)
        self.training = [item for item in dataset.items if item.name not in aside]
        self.held_out = replace(dataset, items=[item for item in dataset.items if item.name in aside])
        if not self.training:
            raise VcmError(f"{folder}: fine-tuning needs at least two images")

    def draw(self, count: int, random: np.random.Generator) -> list[Item]:
        return [self.training[index] for index in random.choice(len(self.training), count)]

    def labels(self, item: Item, size: Size) -> Item:
        """With the network's ids, in pixels."""
        return in_pixels(self._classes.translate(item), size, self._task == "segmentation")

    def targets(self, item: Item, crop: Crop) -> Targets:
        """From what `labels` gives."""
        objects = [(one, crop.corners(one.bbox)) for one in item.instances if not one.crowd]
        objects = [(one, box) for one, box in objects if (box[2:] - box[:2]).min() >= _MIN_BOX_SIDE][:_MAX_OBJECTS]
        corners = torch.tensor(np.array([box for _, box in objects]), dtype=torch.float32).reshape(-1, 4)
        masks = None
        if objects and all(one.segmentation for one, _ in objects):
            cropped = [crop.of(coco_mask.decode(one.segmentation) * 255) for one, _ in objects]
            masks = torch.from_numpy(np.stack(cropped)).to(self._settings.device) / 255
        categories = [one.category for one, _ in objects] if item.category is None else [item.category]
        return Targets(categories, corners.to(self._settings.device), masks)

    def report_plan(self, network: str, *options: str) -> ReportPlan:
        def spec(models: Sequence[Path], encoder: Path | None = None) -> str:
            files = [f"model={'+'.join(map(str, models))}"] * bool(models) + [f"encoder={encoder}"] * bool(encoder)
            return f"vcm:{','.join([*options, *files])}".removesuffix(":")

        models, output = self._settings.model, self._settings.output
        after = spec(models, output) if self._settings.tune == "encoder" else spec([output, *models])
        return ReportPlan(self.held_out, self._task, network, [spec(models), after], self._settings.classes)
