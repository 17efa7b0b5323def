"""Crops for training a picture coder, where every pixel's detail counts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from vcm.core.types import Pixels
from vcm.data.images import read_image
from vcm.training.photos import Photos
from vcm.training.recipe import Source

_LOSSY_SUFFIXES = (".jpg", ".jpeg")
_CACHE_BYTES = 2**30
_SMALLEST_SCALE = 0.5
_GRAIN = 3.0


class DetailedCrops(Photos):
    """Most crops of a JPEG file are shrunk, which hides its artefacts. Half of the others keep their scale."""

    def __init__(self, sources: Sequence[Source], held: int) -> None:
        super().__init__(sources, held)
        self._decoded: dict[Path, Pixels] = {}
        self._room = _CACHE_BYTES

    def _read(self, path: Path) -> Pixels:
        image = self._decoded.get(path)
        if image is None:
            image = read_image(path)
            if path.suffix.lower() not in _LOSSY_SUFFIXES and image.nbytes <= self._room:  # JPEG is quick to decode.
                self._decoded[path], self._room = image, self._room - image.nbytes
        return image

    def crop(self, path: Path, side: int, random: np.random.Generator) -> Pixels:
        image, lossy = self._read(path), path.suffix.lower() in _LOSSY_SUFFIXES
        unscaled = random.random() < (0.15 if lossy else 0.5)
        scale = 1.0 if unscaled else random.uniform(_SMALLEST_SCALE, 0.8 if lossy else 1.0)
        extent = min(round(side / scale), *image.shape[:2])
        top, left = (random.integers(length - extent + 1) for length in image.shape[:2])
        crop = Image.fromarray(image[top : top + extent, left : left + extent])
        return np.array(crop.resize((side, side), Image.Resampling.LANCZOS))

    def varied_crops(self, count: int, side: int, random: np.random.Generator) -> list[Pixels]:
        """Mirrored, turned, recoloured or grainy by chance."""
        crops = []
        for path in self.draw(count, random):
            crop = self.crop(path, side, random)
            crop = crop[:, ::-1] if random.random() < 0.5 else crop
            crop = crop.transpose(1, 0, 2) if random.random() < 0.25 else crop
            crop = crop[..., random.permutation(3)] if random.random() < 0.1 else crop
            if random.random() < 0.15:
                grain = random.normal(0, random.uniform(0, _GRAIN), (side, side, random.choice([1, 3])))
                crop = (crop + grain).round().clip(0, 255).astype(np.uint8)
            crops.append(np.ascontiguousarray(crop))
        return crops

    def validation_crops(self, side: int) -> list[Pixels]:
        random = np.random.default_rng(0)
        return [self.crop(path, side, random) for path in self.validation]
