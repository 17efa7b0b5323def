"""Crops of the user's images as the base codes them, and how far decoded ones are from them for the user's network."""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.layers.base.coder import halved, halvings_for
from vcm.codec.model import Model
from vcm.core.boxes import Box
from vcm.core.errors import VcmError
from vcm.core.interfaces import Network
from vcm.core.losses import feature_error
from vcm.core.registry import STOCK_NETWORKS, WHOLE_IMAGE_TASKS
from vcm.core.tensors import to_batch
from vcm.core.tracing import TracedTeacher
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.training.distillation import aligned_side, as_displayed, teacher_error
from vcm.training.emphasis import box_weights, objectness
from vcm.training.photos import random_crop
from vcm.training.tuning import FinetuneSettings
from vcm.training.tuning_data import TuningData

_CROP, _MOST_SEEN = 256, 352
_CACHED_BYTES = 2**30
_LEAST_SCORE = 0.1
_BACKGROUND, _BACKGROUND_FOR_CLASSES = 0.35, 0.1
_PIXEL_WEIGHT = 1e-4
"""Of the squared error in grey levels, which keeps the picture true to its colours."""
_JITTER = 0.12


class TuningCrop(NamedTuple):
    pixels: Pixels
    objectness: Tensor
    """How surely each pixel is in a wanted object."""
    weights: Tensor
    """Of each pixel's errors."""


class TuningCrops:
    def __init__(self, settings: FinetuneSettings, data: TuningData, network: Network, model: Model) -> None:
        self._settings, self._data, self._network, self.notes = settings, data, network, list[str]()
        self._items, self._is_whole = [*data.training, *data.held_out.items], network.task in WHOLE_IMAGE_TASKS
        usual = size_of(self._items[0].read())
        self._read = lru_cache(_CACHED_BYTES // (3 * usual.pixels) + 1)(lambda number: self._items[number].read())
        self._objects, self._teacher = cache(self._find_objects), self._teacher_for(model)
        self.notes.append(f"matching the features that these layers read: {', '.join(self._teacher.layers)}")
        coded, self.view = self._coded_size(usual), max(network.seen_size(usual))
        """The long side at which the network sees a usual image."""
        scale, fixed = self.view / max(coded), self._teacher.fixed_size
        self._seen = min(fixed) if fixed else min(_MOST_SEEN, aligned_side(_CROP * scale))
        self._side = min(max(2 * _CROP, self._seen), aligned_side(self._seen / scale))

    def _teacher_for(self, model: Model) -> TracedTeacher:
        settings, why = self._settings, "the network cannot be differentiated"
        try:
            if traceable := self._network.traceable():
                return TracedTeacher(traceable, settings.device, settings.features, self._is_whole)
        except VcmError as error:
            if settings.features:
                raise
            why = str(error)
        stand_in = STOCK_NETWORKS["classification" if self._is_whole else "detection"]
        self.notes.append(f"note: {why}, so the features of {stand_in} stand in")
        return TracedTeacher(
            model.split_network(stand_in).traceable(), settings.device, settings.features, self._is_whole
        )

    def _coded_size(self, size: Size) -> Size:
        return halved(size, halvings_for(size, self._network))

    def _find_objects(self, number: int) -> list[tuple[Box, float]]:
        """With their scores."""
        size = size_of(image := self._read(number))
        if self._data.labelled:
            return [(one.bbox, 1.0) for one in self._data.labels(self._items[number], size).instances]
        found = (one for one in self._network.predict(image, size) if one.score >= _LEAST_SCORE)
        return [(one.bbox, one.score) for one in found if one.bbox and one.category_id in self._data.categories]

    def _crop(self, number: int, random: np.random.Generator) -> TuningCrop:
        size = size_of(image := self._read(number))
        long_side = self._side * max(size) // min(size) if self._is_whole else max(self._coded_size(size))
        crop = random_crop(image, self._side, (round(0.75 * long_side), round(1.25 * long_side)), random)
        if not self._network.serves("detection"):
            return TuningCrop(crop.of(image), *torch.ones(2, 1, 1, self._side, self._side))
        objects = self._objects(number)
        background = _BACKGROUND_FOR_CLASSES if self._settings.classes else _BACKGROUND
        return TuningCrop(crop.of(image), objectness(objects, crop), box_weights(objects, crop, background))

    def draw(self, count: int, random: np.random.Generator) -> list[TuningCrop]:
        return [self._crop(number, random) for number in random.integers(len(self._data.training), size=count).tolist()]

    @cached_property
    def held_out(self) -> list[TuningCrop]:
        random = np.random.default_rng(0)
        return [self._crop(number, random) for number in range(len(self._data.training), len(self._items))]

    def distortion(self, decoded: Tensor, crops: Sequence[TuningCrop], jitter: bool = False) -> Tensor:
        """For each crop, the relative squared error of the network's features, mostly around the wanted objects."""
        original = torch.cat([to_batch(one.pixels) for one in crops]).to(decoded.device)
        weights, scale = torch.cat([one.weights for one in crops]).to(decoded.device), self._seen / self._side
        error = _PIXEL_WEIGHT * ((decoded - original).square() * weights).mean((1, 2, 3))
        decoded = as_displayed(decoded)
        if jitter:
            scales = scale * (1 - _JITTER), scale * (1 + _JITTER)
            return error + teacher_error(self._teacher, decoded, original, scales, weights)
        ours, theirs = (F.interpolate(one, self._seen, mode="bilinear", antialias=True) for one in (decoded, original))
        return error + feature_error(self._teacher.features(ours), self._teacher.features(theirs), weights)
