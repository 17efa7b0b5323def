"""Tuning a trained machine layer for one task, some classes and the user's own images."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from pycocotools import mask as coco_mask
from pydantic import Field, PositiveFloat, PositiveInt, field_validator
from torch import Tensor, nn

from vcm.codec.entropy.prior import Rounding
from vcm.codec.layers.machine_layer import MachineLayer
from vcm.codec.layers.quality import quality_weights, spread_qualities
from vcm.codec.model import Model
from vcm.codec.stream.container import QUALITY_COUNT
from vcm.codec.stream.uses import MACHINE_USES
from vcm.codec.tuned_encoder import save_tuned_encoder
from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import Targets
from vcm.core.losses import balanced_cost
from vcm.core.options import split_commas
from vcm.core.registry import MACHINE_TASKS, sibling_network
from vcm.core.tensors import join_features, split_features, to_batch
from vcm.core.types import Features, Size
from vcm.data.categories import category_ids, match_classes
from vcm.data.configs import load_settings
from vcm.data.dataset import Item
from vcm.data.images import size_of
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels
from vcm.training.photos import Crop, held_out, random_crop
from vcm.training.recipe import Recipe, ReportPlan, TrainingSettings
from vcm.training.run import Trained, run_recipe

_MAX_CROP = 256
_MIN_BOX_SIDE = 3
_MAX_OBJECTS = 30


class FinetuneSettings(TrainingSettings):
    recipe: str = "finetune"
    task: str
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


class TuningSample(NamedTuple):
    features: Features
    teacher: Features
    targets: Targets


class _Tuning(nn.Module):
    """The layer in training and the best one so far, so that a checkpoint keeps both."""

    lowest_cost: Tensor

    def __init__(self, layer: MachineLayer, tune: str) -> None:
        super().__init__()
        self.layer, self.best = copy.deepcopy(layer), copy.deepcopy(layer)
        {"encoder": self.layer.encoder, "head": self.layer.adapter, "both": self.layer}[tune].requires_grad_(True)
        self.register_buffer("lowest_cost", torch.tensor(math.inf))


def _layer_for(model: Model, task: str) -> tuple[MachineLayer, str]:
    """The layer that serves a task, and the network that finishes it."""
    if task not in MACHINE_TASKS:
        raise UsageError(unknown("task", task, MACHINE_TASKS))
    for layer in model.custom_layers_for(task):
        return layer, layer.design.network
    if task not in MACHINE_USES:
        raise UsageError(f"the model has no layer for the task {task}; train one first")
    layer = model.machine_layers(MACHINE_USES[task])[0]
    return layer, sibling_network(layer.design.network, task)


class FinetuneRecipe(Recipe[TuningSample]):
    settings_class = FinetuneSettings
    settings: FinetuneSettings
    module: _Tuning

    def __init__(self, settings: FinetuneSettings) -> None:
        self.settings = settings
        model = Model(settings.model, device=settings.device)
        layer, self._spec = _layer_for(model, settings.task)
        self._network = network = model.network(self._spec)
        self.module = _Tuning(layer, settings.tune)
        self._categories = category_ids(settings.classes, network) if settings.classes else set(network.categories)

        dataset = open_dataset(
            settings.data[0].folder, settings.task, split=settings.split, format=settings.format, training=True
        )
        self.notes = [dataset.describe()]
        self._classes = match_classes(dataset, network, {}, settings.classes)
        self._labelled = dataset.labelled and settings.use_labels
        aside = held_out([item.name for item in dataset.items], settings.validation_images)
        self._training = [item for item in dataset.items if item.name not in aside]
        self._held_out = replace(dataset, items=[item for item in dataset.items if item.name in aside])
        if not self._training:
            raise VcmError(f"{settings.data[0].folder}: fine-tuning needs at least two images")

        usual = Size(640, 480)
        left, _, right, _ = network.source_region(usual)
        long_side = usual.width * network.content_size(usual).width / (right - left)
        self._long_side = (round(0.8 * long_side), round(1.2 * long_side))
        side = min(network.input_size(usual)) if network.task == "classification" else _MAX_CROP
        self._size = Size(side, side)

    def initialise(self) -> None:
        with torch.no_grad():
            self.validate()

    def _targets(self, item: Item, crop: Crop) -> Targets:
        objects = [(one, crop.corners(one.bbox)) for one in item.instances if not one.crowd]
        objects = [(one, box) for one, box in objects if (box[2:] - box[:2]).min() >= _MIN_BOX_SIDE][:_MAX_OBJECTS]
        corners = torch.tensor(np.array([box for _, box in objects]), dtype=torch.float32).reshape(-1, 4)
        masks = None
        if objects and all(one.segmentation for one, _ in objects):
            cropped = [crop.of(coco_mask.decode(one.segmentation) * 255) for one, _ in objects]
            masks = torch.from_numpy(np.stack(cropped)).to(self.settings.device) / 255
        categories = [one.category for one, _ in objects] if item.category is None else [item.category]
        return Targets(categories, corners.to(self.settings.device), masks)

    def _samples(self, items: Sequence[Item], random: np.random.Generator) -> list[TuningSample]:
        crops, targets = [], []
        for item in items:
            image = item.read()
            crop = random_crop(image, self._size.width, self._long_side, random)
            crops.append(to_batch(crop.of(image)))
            labels = in_pixels(self._classes.translate(item), size_of(image), self.settings.task == "segmentation")
            targets.append(self._targets(labels, crop))
        features = self._network.front(self._network.normalise(torch.cat(crops).to(self.settings.device)))
        return list(map(TuningSample, split_features(features), split_features(self._network.tail(features)), targets))

    def draw(self, count: int, random: np.random.Generator) -> list[TuningSample]:
        return self._samples([self._training[index] for index in random.choice(len(self._training), count)], random)

    def _cost(self, layer: MachineLayer, batch: Sequence[TuningSample], quality: Tensor, rounding: Rounding) -> Tensor:
        latent = layer.analyse(join_features([sample.features for sample in batch]), self._size, quality)
        latent, bits = layer.estimate(latent, quality, rounding)
        outputs = self._network.tail(layer.synthesise(latent, self._size, quality))
        distortion = self._network.class_loss(outputs, join_features([one.teacher for one in batch]), self._categories)
        targets = [sample.targets for sample in batch]
        from_labels = self._network.label_loss(outputs, targets, self._categories) if self._labelled else None
        if from_labels is not None:
            distortion = distortion.lerp(from_labels, self.settings.label_weight)
        bit_price = (quality_weights(quality) @ layer.encoder.log_bit_prices).exp()
        return balanced_cost(distortion, bits / self._size.pixels, bit_price * self._size.pixels)

    def loss(self, batch: Sequence[TuningSample], progress: float) -> Tensor:
        quality = spread_qualities(len(batch), self.settings.device)
        return self._cost(self.module.layer, batch, quality, "real" if self.settings.tune == "head" else "noise").mean()

    @cached_property
    def _validation_batches(self) -> list[list[TuningSample]]:
        random, items = np.random.default_rng(0), self._held_out.items
        return [self._samples(items[start : start + 8], random) for start in range(0, len(items), 8)]

    def validate(self) -> dict[str, float]:
        """Also keeps the layer, as it would be stored, if it is the best so far. The start competes too."""
        torch.manual_seed(self.settings.seed)
        layer = self.module.layer.as_stored()
        costs = [
            self._cost(layer, batch, torch.full((len(batch),), quality, device=self.settings.device), rounding="real")
            for batch in self._validation_batches
            for quality in (1.5, 3.5, QUALITY_COUNT - 0.5)
        ]
        cost = torch.cat(costs).mean().item()
        if cost < self.module.lowest_cost:
            self.module.lowest_cost.fill_(cost)
            self.module.best.load_state_dict(layer.state_dict())
        return {"cost": cost, "lowest cost": self.module.lowest_cost.item()}

    def export(self) -> None:
        best = self.module.best.as_stored()
        if self.settings.tune == "encoder":
            save_tuned_encoder(
                self.settings.output, best, {"task": self.settings.task, "classes": self.settings.classes}
            )
        else:
            best.save(self.settings.output)

    def report_plan(self) -> ReportPlan:
        def spec(models: Sequence[Path], encoder: Path | None = None) -> str:
            options = [f"model={'+'.join(map(str, models))}"] * bool(models) + [f"encoder={encoder}"] * bool(encoder)
            return f"vcm:{','.join(options)}" if options else "vcm"

        models, output = self.settings.model, self.settings.output
        after = spec(models, output) if self.settings.tune == "encoder" else spec([output, *models])
        return ReportPlan(self._held_out, self.settings.task, self._spec, [spec(models), after], self.settings.classes)


def finetune(*, progress: bool = True, **settings: Any) -> Trained:
    """Tune the encoder for a `task` on the images in `data`, and write it to `output`, with a before-and-after report.

    The result is never worse on the held-out images, in rate plus loss, than the encoder that it began with.
    """
    if "output" in settings and "report" not in settings:
        settings["report"] = f"{Path(settings['output']).with_suffix('')}-report"
    return run_recipe(FinetuneRecipe, load_settings(FinetuneSettings, None, settings), progress)
