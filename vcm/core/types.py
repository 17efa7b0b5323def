"""Plain values that every part shares. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Pixels: TypeAlias = NDArray[np.uint8]
"""An image as height x width x 3, RGB."""

Features: TypeAlias = dict[str, "Tensor"]
"""Named feature maps, each batch x channels x height x width."""

Point: TypeAlias = Mapping[str, int | float | str]
"""One operating point of a codec, such as `{"scale": 50, "qp": 37}`."""


class Size(NamedTuple):
    width: int
    height: int

    @property
    def pixels(self) -> int:
        return self.width * self.height

    def scaled(self, factor: float) -> "Size":
        return Size(*(max(1, round(side * factor)) for side in self))

    def __str__(self) -> str:
        return f"{self.width}x{self.height}"


@dataclass(frozen=True)
class Prediction:
    """One class or object. `bbox` is x, y, width, height in source pixels; `segmentation` is COCO RLE."""

    category_id: int
    label: str
    score: float
    bbox: list[float] | None = None
    segmentation: dict[str, Any] | None = None
    frame: int | None = None
    """In a clip, counting from 1."""
    track_id: int | None = None
    keypoints: list[float] | None = None
    """x, y and a score for each keypoint in turn, as in COCO's results."""
    embedding: list[float] | None = None
    """For retrieval."""

    def to_row(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


Decoded: TypeAlias = Pixels | Features | list[Prediction]
"""What a stream can hold: a picture, a network's features at its split, or the network's answers."""
