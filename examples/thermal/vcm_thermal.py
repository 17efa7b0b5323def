"""A user's own network, for a domain far from photos: YOLOX-Nano, trained further on labelled thermal images."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vcm.core.interfaces import Targets
from vcm.core.tensors import to_batch
from vcm.core.types import Size
from vcm.data.dataset import Item
from vcm.data.images import size_of
from vcm.system.weight_files import load_tensors, save_tensors
from vcm.training.photos import random_crop
from vcm.training.recipe import Recipe, TrainingSettings
from vcm.training.tuning import FinetuneSettings
from vcm.training.tuning_data import TuningData
from vcm_tasks.detector import YoloxNano

CLASSES = ["person", "car"]
CROP = 256

Sample = tuple[Tensor, Targets]


class ThermalDetector(YoloxNano):
    """It sees an image at its own size, since a person under a drone is about 15 pixels high."""

    def __init__(self, weights: Path | None = None) -> None:
        super().__init__()
        if weights:
            self.module.load_state_dict(load_tensors(weights)[0])

    def content_size(self, source: Size) -> Size:
        return source


class ThermalRecipe(Recipe[Sample]):
    settings_class = TrainingSettings

    def __init__(self, settings: TrainingSettings) -> None:
        self.settings, self._detector = settings, ThermalDetector()
        self.module = self._detector.module.requires_grad_(True).to(settings.device)
        # The stem reads samples up to 255, so its weights are too small for the steps that suit the rest.
        self.module.get_submodule("yolox.stem").requires_grad_(False)
        wanted = FinetuneSettings(**dict(settings), task="detection", classes=CLASSES)
        self._data = TuningData(wanted, "detection", self._detector)

    def _sample(self, item: Item, random: np.random.Generator) -> Sample:
        image = item.read()
        long_side, labels = max(size_of(image)), self._data.labels(item, size_of(image))
        crop = random_crop(image, CROP, (round(0.8 * long_side), round(1.25 * long_side)), random)
        return to_batch(crop.of(image)).to(self.settings.device), self._data.targets(labels, crop)

    def draw(self, count: int, random: np.random.Generator) -> list[Sample]:
        return [self._sample(item, random) for item in self._data.draw(count, random)]

    def loss(self, batch: Sequence[Sample], progress: float) -> Tensor:
        detector, (pictures, targets) = self._detector, zip(*batch, strict=True)
        outputs = detector.tail(detector.front(detector.normalise(torch.cat(pictures))))
        return detector.label_loss(outputs, targets, self._data.categories).mean()

    def validate(self) -> dict[str, float]:
        random = np.random.default_rng(0)
        return {"loss": self.loss([self._sample(item, random) for item in self._data.held_out.items], 1).item()}

    def export(self) -> None:
        save_tensors(self.settings.output, self.module.state_dict(), {"kind": "thermal-detector"})
