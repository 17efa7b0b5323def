"""Folders of photos for training: the validation split, and random crops."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from vcm.data.images import list_images, read_image
from vcm.errors import VcmError
from vcm.files import digest
from vcm.tensors import to_batch
from vcm.training.recipe import Source
from vcm.types import Pixels


def held_out(names: Sequence[str], wanted: int) -> set[str]:
    """Choose validation images by a hash of the name, so that the choice survives moving or copying files."""
    distinct = sorted(set(names), key=lambda name: digest(name.encode(errors="replace")))
    return set(distinct[: max(1, min(wanted, len(distinct) // 5))])


class Photos:
    def __init__(self, sources: Sequence[Source], validation_images: int) -> None:
        weights: dict[Path, float] = {}
        for source in sources:
            if not source.folder.is_dir():
                raise VcmError(f"{source.folder}: no such folder")
            found = list_images(source.folder, recursive=True)
            if not found:
                raise VcmError(f"{source.folder}: holds no images")
            weights |= dict.fromkeys(found, source.weight)
        aside = held_out([path.name for path in weights], validation_images)
        self.validation = [path for path in weights if path.name in aside]
        self.training = [path for path in weights if path.name not in aside]
        if not self.training:
            raise VcmError(f"{sources[0].folder}: training needs at least two images with different names")
        chances = np.array([weights[path] for path in self.training])
        self._chances = chances / chances.sum()

    def draw(self, count: int, random: np.random.Generator) -> list[Path]:
        return [self.training[index] for index in random.choice(len(self.training), count, p=self._chances)]


def random_crop(image: Pixels, side: int, scale: float, random: np.random.Generator) -> Pixels:
    """A square crop of the image scaled by `scale`, or by more if it would not fit, mirrored half the time."""
    height, width = image.shape[:2]
    extent = min(side / scale, height, width)
    left, top = random.uniform(0, width - extent), random.uniform(0, height - extent)
    region = (left, top, left + extent, top + extent)
    crop = np.array(Image.fromarray(image).resize((side, side), Image.Resampling.BILINEAR, region))
    return np.ascontiguousarray(crop[:, ::-1]) if random.random() < 0.5 else crop


def crop_batch(
    paths: Sequence[Path], side: int, long_side: tuple[int, int], random: np.random.Generator, device: str
) -> Tensor:
    """Crops of photos whose long sides are first scaled into a range, as RGB in 0..255."""
    images = [read_image(path) for path in paths]
    crops = [random_crop(image, side, random.uniform(*long_side) / max(image.shape[:2]), random) for image in images]
    return torch.cat([to_batch(crop) for crop in crops]).to(device)
