"""The region-of-interest rival: detect at the encoder, flatten the background, and code the rest by VVC."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from vcm.codec.layers.vvc.pictures import Preset
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Network
from vcm.core.types import Pixels, Point
from vcm.data.images import size_of
from vcm_anchors.grid import QPS, SCALES, Qp, Scale
from vcm_anchors.vvc import Vvenc

_BLOCK = 16


class RegionsOfInterest(Codec):
    """Keeps boxes that score `score` or more, grown by `margin` pixels and out to a 16-pixel grid."""

    def __init__(
        self,
        preset: Preset = "medium",
        score: Annotated[float, Field(ge=0, le=1)] = 0.1,
        margin: Annotated[int, Field(ge=0)] = 16,
        qp: tuple[Qp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
    ) -> None:
        self._vvc, self._score, self._margin = Vvenc(preset, qp, scale, ffmpeg), score, margin

    def prepare(self, task: str, network: Network | None) -> None:
        if network is None or task not in ("detection", "segmentation"):
            raise UsageError("vvc-roi needs boxes, so it serves only detection and segmentation")
        self._network = network

    def points(self) -> list[Point]:
        return self._vvc.points()

    def points_at_scale(self, scale: int) -> list[Point]:
        return self._vvc.points_at_scale(scale)

    def identity(self) -> dict[str, Any]:
        return {
            **self._vvc.identity(),
            "score": self._score,
            "margin": self._margin,
            "network": self._network.identity(),
        }

    def flatten(self, image: Pixels) -> Pixels:
        kept = np.zeros(image.shape[:2], bool)
        for found in self._network.predict(image, size_of(image)):
            if found.bbox and found.score >= self._score:
                x, y, width, height = found.bbox
                kept[self._span(y, height), self._span(x, width)] = True
        return image if kept.all() else np.where(kept[..., None], image, image[~kept].mean(0).round().astype(np.uint8))

    def _span(self, start: float, length: float) -> slice:
        first, last = math.floor((start - self._margin) / _BLOCK), math.ceil((start + length + self._margin) / _BLOCK)
        return slice(max(0, first) * _BLOCK, last * _BLOCK)

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._vvc.encode(self.flatten(image), point)

    def decode(self, data: bytes) -> Pixels:
        return self._vvc.decode(data)
