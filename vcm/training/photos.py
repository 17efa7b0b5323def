"""Folders of photos for training: the validation split, and random crops."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from vcm.core.errors import VcmError
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels
from vcm.data.dataset import Dataset, Item
from vcm.data.images import list_images, read_image
from vcm.system.files import digest
from vcm.training.recipe import Source


def held_out(names: Sequence[str], wanted: int) -> set[str]:
    """Choose validation images by a hash of the name, so that the choice survives moving or copying files."""
    distinct = sorted(set(names), key=lambda name: digest(name.encode(errors="replace")))
    return set(distinct[: max(1, min(wanted, len(distinct) // 5))])


class Split:
    """Weighted sources, split into training and validation. `find` lists a folder's members, which are `kind`."""

    def __init__(self, sources: Sequence[Source], held: int, find: Callable[[Path], list[Path]], kind: str) -> None:
        weights: dict[Path, float] = {}
        for source in sources:
            if not source.folder.is_dir():
                raise VcmError(f"{source.folder}: no such folder")
            if not (found := find(source.folder)):
                raise VcmError(f"{source.folder}: holds no {kind}")
            weights |= dict.fromkeys(found, source.weight)
        aside = held_out([path.name for path in weights], held)
        self.validation = [path for path in weights if path.name in aside]
        self.training = [path for path in weights if path.name not in aside]
        if not self.training:
            raise VcmError(f"{sources[0].folder}: training needs at least two {kind} with different names")
        chances = np.array([weights[path] for path in self.training])
        self._chances = chances / chances.sum()

    def draw(self, count: int, random: np.random.Generator) -> list[Path]:
        return [self.training[index] for index in random.choice(len(self.training), count, p=self._chances)]


class Photos(Split):
    def __init__(self, sources: Sequence[Source], held: int) -> None:
        super().__init__(sources, held, partial(list_images, recursive=True), "images")

    def validation_set(self) -> Dataset:
        return Dataset("held-out photos", "images", [Item(path.name, path) for path in self.validation])


class Crop(NamedTuple):
    """A square of a photo, scaled to `side`."""

    left: float
    top: float
    extent: float
    side: int
    mirrored: bool

    def of(self, image: np.ndarray) -> np.ndarray:
        region = (self.left, self.top, self.left + self.extent, self.top + self.extent)
        scaled = np.array(Image.fromarray(image).resize((self.side, self.side), Image.Resampling.BILINEAR, region))
        return np.ascontiguousarray(scaled[:, ::-1]) if self.mirrored else scaled

    def corners(self, bbox: Sequence[float]) -> np.ndarray:
        """A box of the photo as corners in the crop, cut to fit."""
        x, y, width, height = bbox
        corners = (np.array([[x, y], [x + width, y + height]]) - (self.left, self.top)) * (self.side / self.extent)
        if self.mirrored:
            corners[:, 0] = self.side - corners[::-1, 0]
        return corners.clip(0, self.side).ravel()


def random_crop(image: Pixels, side: int, long_side: tuple[int, int], random: np.random.Generator) -> Crop:
    """As if the photo's long side were first scaled into a range, or further if the crop would not fit."""
    height, width = image.shape[:2]
    extent = min(side * max(height, width) / random.uniform(*long_side), height, width) * (1 - 1e-9)
    return Crop(
        random.uniform(0, width - extent), random.uniform(0, height - extent), extent, side, random.random() < 0.5
    )


def crop_batch(
    paths: Sequence[Path], side: int, long_side: tuple[int, int], random: np.random.Generator, device: str
) -> Tensor:
    """Random crops as RGB in 0..255."""
    crops = [to_batch(random_crop(image, side, long_side, random).of(image)) for image in map(read_image, paths)]
    return torch.cat(crops).to(device)
