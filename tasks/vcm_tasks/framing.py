"""How images are brought to a network's size and range, to the pixel as timm and torchvision bring them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from PIL import Image
from torch import Tensor

from vcm.core.types import Pixels, Size
from vcm.data.images import size_of

IMAGENET_MEAN, IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

CropMode = Literal["center", "squash", "border"]

_LONGEST_SHAPE = 32


def standardised(
    rgb: Tensor, mean: Sequence[float] = IMAGENET_MEAN, deviation: Sequence[float] = IMAGENET_DEVIATION
) -> Tensor:
    """From 0..255, with a mean and a deviation on a scale of 0..1."""
    return (rgb / 255 - rgb.new_tensor(mean).view(-1, 1, 1)) / rgb.new_tensor(deviation).view(-1, 1, 1)


@dataclass(frozen=True)
class Framing:
    """Scale the short side (`center`), both sides (`squash`) or the long side (`border`), then crop or pad."""

    side: int
    scaled_side: int
    resample: Image.Resampling
    mode: CropMode = "center"
    fill: tuple[int, ...] = (0, 0, 0)

    def describe(self) -> list[int | str]:
        return [self.side, self.scaled_side, self.resample.name, self.mode, *self.fill]

    def scaled(self, source: Size) -> Size:
        if self.mode == "squash":
            return Size(self.scaled_side, self.scaled_side)
        if self.mode == "border":
            return Size(*(max(1, round(side / (max(source) / self.scaled_side))) for side in source))
        return Size(*(side * self.scaled_side // min(source) for side in source))

    def _corner(self, scaled: Size) -> tuple[int, ...]:
        """Of the square in the scaled image. It is negative where the image is padded."""
        return tuple(
            round((side - self.side) / 2) if side > self.side else -((self.side - side) // 2) for side in scaled
        )

    def region(self, source: Size) -> tuple[float, float, float, float]:
        scaled = self.scaled(source)
        (left, top), x, y = self._corner(scaled), source.width / scaled.width, source.height / scaled.height
        return left * x, top * y, (left + self.side) * x, (top + self.side) * y

    def of(self, image: Pixels) -> Pixels:
        scaled = self.scaled(size_of(image))
        left, top = self._corner(scaled)
        if scaled.pixels > _LONGEST_SHAPE * self.scaled_side**2:  # Scaling all of a thin strip could fill the memory.
            x0, y0, x1, y1 = self.region(size_of(image))
            inside = (max(0, x0), max(0, y0), min(image.shape[1], x1), min(image.shape[0], y1))
            return np.array(Image.fromarray(image).resize((self.side, self.side), self.resample, inside))
        square = Image.new("RGB", (self.side, self.side), self.fill)
        square.paste(Image.fromarray(image).resize(scaled, self.resample), (-left, -top))
        return np.array(square)
