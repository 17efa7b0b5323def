"""What all fine-tuning shares: its settings, and keeping the best layer so far."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar

import torch
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator
from torch import Tensor, nn

from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.core.errors import unknown
from vcm.core.options import parse_spec, split_commas
from vcm.core.registry import MACHINE_TASKS
from vcm.training.recipe import TrainingSettings

Layer = TypeVar("Layer", FeatureNetwork, BaseNetwork)


class FinetuneSettings(TrainingSettings):
    recipe: str = "finetune"
    task: str = ""
    uses: Literal["machines"] | None = None
    """With `machines`, the base is tuned. Otherwise it is the task's feature layer."""
    network: str | None = None
    """For the base (default: the task's stock network)."""
    box_share: float = Field(0.6, ge=0, le=1)
    """For the base: the first part of the time, in which its importance map only learns where the objects are."""
    split: str | None = None
    format: str | None = None
    sample_range: tuple[float, float] | None = None
    """The values of deep samples that become black and white (default: one range, chosen from all the images)."""
    classes: list[str] = []
    class_map: dict[str, str] = {}
    """The network's name for each class that the labels name differently."""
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
        if self.task not in ("", *MACHINE_TASKS):
            raise ValueError(unknown("task", self.task, MACHINE_TASKS))
        if not (self.task or (self.uses and self.network)):
            raise ValueError("name a task, or tune for machines and name a network")
        if self.network and not self.uses:
            raise ValueError("a feature layer has its own network; another one needs --for machines")
        return self

    def inputs(self) -> list[Path]:
        """With the files that the network's spec may name, such as its weights."""
        return [*super().inputs(), *map(Path, parse_spec(self.network or "")[1].values())]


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
            self.best.as_stored().save_encoder(settings.output, {"task": task, "classes": settings.classes})
        else:
            self.best.as_stored().save(settings.output)
