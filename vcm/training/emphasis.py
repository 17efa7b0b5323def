"""How much each place of a training photo matters, by the boxes that a detector finds in it.

A detector's own gradient is twenty times as large as that of its features, and nearly all noise. Its boxes say where
the objects are without one.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from vcm.core.boxes import Box
from vcm.core.errors import VcmError
from vcm.core.options import Settings
from vcm.core.registry import make_network
from vcm.core.types import Pixels
from vcm.data.images import read_image, size_of
from vcm.training.photos import Crop

_LEAST_SCORE, _SURE_SCORE = 0.05, 0.3
_MARGIN, _LEAST_MARGIN = 0.06, 4
_USUAL_SIDE = 96
_WEIGHTS = (0.7, 1.8)
"""Of the largest and the smallest objects. Each counts once in a score, whatever its area."""


class EmphasisSettings(Settings):
    detector: str
    background: float = Field(0.35, gt=0, le=_WEIGHTS[0])
    """The weight of errors away from every box, where an object of usual size has 1."""


class Emphasis:
    def __init__(self, settings: EmphasisSettings, device: str) -> None:
        self._background, self._detector = settings.background, make_network(settings.detector, device)
        if not self._detector.serves("detection"):
            raise VcmError(f"emphasis: {settings.detector} is a network for {self._detector.task}, not a detector")
        self.objects = cache(lambda path: self._detect(read_image(path)))

    def _detect(self, image: Pixels) -> list[tuple[Box, float]]:
        found = self._detector.predict(image, size_of(image))
        return [(one.bbox, one.score) for one in found if one.bbox and one.score >= _LEAST_SCORE]

    def weights(self, path: Path, crop: Crop) -> Tensor:
        return box_weights(self.objects(path), crop, self._background)

    def of_square(self, image: Pixels) -> Tensor:
        return box_weights(self._detect(image), Crop(0, 0, len(image), len(image), False), self._background)


def objectness(objects: Iterable[tuple[Box, float]], crop: Crop) -> Tensor:
    """From 0 away from every box, to 1 within a sure one that is not large."""
    return box_weights(objects, crop, 0).clamp(max=1)


def box_weights(objects: Iterable[tuple[Box, float]], crop: Crop, background: float) -> Tensor:
    """1 x 1 x rows x columns, from a photo's boxes with their scores."""
    weights, scale = np.full((crop.side, crop.side), background, np.float32), crop.side / crop.extent
    for box, score in objects:
        corner, sides = np.reshape(box, (2, 2))
        margin = _MARGIN * sides + _LEAST_MARGIN / scale
        left, top, right, bottom = crop.corners([*(corner - margin), *(sides + 2 * margin)]).round().astype(int)
        weight = np.clip((_USUAL_SIDE / max(1, scale * sides.prod() ** 0.5)) ** 0.5, *_WEIGHTS)
        inside = weights[top:bottom, left:right]
        np.maximum(inside, np.interp(score, (0, _SURE_SCORE), (background, weight)), out=inside)
    return torch.from_numpy(weights)[None, None]
