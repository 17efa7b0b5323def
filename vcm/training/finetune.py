"""Tuning a trained machine layer for one task, some classes and the user's own images."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import TunedEncoder
from vcm.codec.blocks.quality import quality_weights, spread_qualities
from vcm.codec.layers.features.codec import custom_layers_for
from vcm.codec.layers.features.entropy_model import Rounding
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.table import LAYERS
from vcm.codec.model import Model
from vcm.core.errors import UsageError
from vcm.core.interfaces import Targets
from vcm.core.losses import balanced_cost
from vcm.core.registry import sibling_network
from vcm.core.tensors import join_features, split_features, to_batch
from vcm.core.types import Features, Size
from vcm.data.configs import load_settings
from vcm.data.dataset import Item
from vcm.data.images import size_of
from vcm.training.base_tuning import BaseTuningRecipe
from vcm.training.photos import random_crop
from vcm.training.recipe import ReportPlan
from vcm.training.run import Trained, run_recipe
from vcm.training.tuning import FinetuneSettings, TuningRecipe
from vcm.training.tuning_data import TuningData

_MAX_CROP = 256
_TUNED_PART = {"encoder": "encoder", "decoder": "adapter", "head": "adapter", "both": ""}


class TuningSample(NamedTuple):
    features: Features
    teacher: Features
    targets: Targets


def _layer_for(model: Model, task: str) -> tuple[FeatureNetwork, str]:
    """The layer that serves a task, and the network that finishes it."""
    for weights in custom_layers_for(model, task):
        return weights.module, weights.design["network"]
    for weights in (model.current(kind.name) for kind in LAYERS if task in kind.made_for):
        return weights.module, sibling_network(weights.design["network"], task)
    raise UsageError(f"the model has no layer for the task {task}; train one first")


class Tuning(nn.Module):
    """The layer in training and the best one so far, so that a checkpoint keeps both."""

    lowest_cost: Tensor

    def __init__(self, layer: FeatureNetwork, tuned_part: str) -> None:
        super().__init__()
        self.layer, self.best = copy.deepcopy(layer), copy.deepcopy(layer)
        self.layer.get_submodule(tuned_part).requires_grad_(True)
        self.register_buffer("lowest_cost", torch.tensor(math.inf, device=layer.device))

    def compete(self, layer: FeatureNetwork, cost: float) -> dict[str, float]:
        if cost < self.lowest_cost:
            self.lowest_cost.fill_(cost)
            self.best.load_state_dict(layer.state_dict())
        return {"cost": cost, "lowest cost": self.lowest_cost.item()}


class FinetuneRecipe(TuningRecipe[TuningSample]):
    module: Tuning

    def __init__(self, settings: FinetuneSettings) -> None:
        self.settings = settings
        model = Model(settings.model, device=settings.device)
        self._start, self._spec = _layer_for(model, settings.task)
        self._network = network = model.split_network(self._spec)
        self.module = Tuning(self._start, _TUNED_PART[settings.tune])
        self._data = TuningData(settings, settings.task, network)
        self.notes = self._data.notes

        usual = Size(640, 480)
        left, _, right, _ = network.source_region(usual)
        long_side = usual.width * network.content_size(usual).width / (right - left)
        self._long_side = (round(0.8 * long_side), round(1.2 * long_side))
        side = min(network.input_size(usual)) if network.task == "classification" else _MAX_CROP
        self._size = Size(side, side)

    def initialise(self) -> None:
        with torch.no_grad():
            self.validate()

    def _samples(self, items: Sequence[Item], random: np.random.Generator) -> list[TuningSample]:
        crops, targets = [], []
        for item in items:
            image = item.read()
            crop = random_crop(image, self._size.width, self._long_side, random)
            crops.append(to_batch(crop.of(image)))
            targets.append(self._data.targets(self._data.labels(item, size_of(image)), crop))
        features = self._network.front(self._network.normalise(torch.cat(crops).to(self.settings.device)))
        return list(map(TuningSample, split_features(features), split_features(self._network.tail(features)), targets))

    def draw(self, count: int, random: np.random.Generator) -> list[TuningSample]:
        return self._samples(self._data.draw(count, random), random)

    def _cost(
        self, layer: FeatureNetwork, batch: Sequence[TuningSample], quality: Tensor, rounding: Rounding
    ) -> Tensor:
        latent = layer.analyse(join_features([sample.features for sample in batch]), self._size, quality)
        latent, bits = layer.estimate(latent, quality, rounding)
        outputs = self._network.tail(layer.synthesise(latent, self._size, quality))
        teacher = join_features([sample.teacher for sample in batch])
        distortion = self._data.distortion(outputs, teacher, [sample.targets for sample in batch])
        rate_lambda = (quality_weights(quality) @ layer.encoder.log_bit_prices).exp()
        return balanced_cost(distortion, bits / self._size.pixels, rate_lambda * self._size.pixels)

    def loss(self, batch: Sequence[TuningSample], progress: float) -> Tensor:
        quality = spread_qualities(len(batch), self.settings.device)
        rounding: Rounding = "real" if _TUNED_PART[self.settings.tune] == "adapter" else "noise"
        return self._cost(self.module.layer, batch, quality, rounding).mean()

    @cached_property
    def _validation_batches(self) -> list[list[TuningSample]]:
        random, items = np.random.default_rng(0), self._data.held_out.items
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
        return self.module.compete(layer, torch.cat(costs).mean().item())

    def _save(self, layer: FeatureNetwork) -> None:
        settings = self.settings
        if settings.tune == "encoder":
            purpose = {"task": settings.task, "classes": settings.classes}
            TunedEncoder(layer.encoder, self._start.decoder_id, purpose).save(settings.output)
        else:
            layer.save(settings.output)

    def export(self) -> None:
        self._save(self.module.best)

    def has_improved(self) -> bool:
        return not all(map(torch.equal, self.module.best.parameters(), self._start.parameters()))

    def export_start(self) -> None:
        self._save(self._start)

    def report_plan(self) -> ReportPlan | None:
        return self._data.report_plan(self._spec)


def finetune(*, progress: bool = True, **settings: Any) -> Trained:
    """Tune the codec for a `task` on the images or clips in `data`, and write it to `output`, with a report.

    Unless the result saves bits on the held-out images, by the task's own measure, the starting weights are written.

    Args:
        progress: Whether to show what was found in the data, and a progress bar.
        **settings: `data`, `output` and `task`, and any other field of `FinetuneSettings`. With `uses="machines"`
            the base is tuned for any `network`; otherwise it is the task's feature layer. `tune` names the end:
            `encoder`, `decoder` or `both`.
            `classes` names the classes that matter, and `class_map` gives the network's names for those of the labels.

    Returns:
        The weights file, the report's folder, and a `verdict` with the `saving` in percent and a `sentence`.

    Example:
        >>> tuned = vcm.finetune(task="detection", data="site", class_map={"worker": "person"}, output="a.safetensors")
        >>> stream = vcm.encode(image, "detection", model=vcm.Model(encoder=tuned.output))
    """
    if "output" in settings and "report" not in settings:
        settings["report"] = f"{Path(settings['output']).with_suffix('')}-report"
    checked = load_settings(FinetuneSettings, None, settings)
    return run_recipe(BaseTuningRecipe if checked.uses else FinetuneRecipe, checked, progress)
