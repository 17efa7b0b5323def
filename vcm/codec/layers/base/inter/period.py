"""A base's intra period, at either end, and what the decoders and a refinement read of its last frame."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vcm.codec.inter.motion import BACKGROUND
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.inter.coder import AreaCoder
from vcm.codec.layers.base.inter.scene import Planes, Scene
from vcm.codec.wavelet.transform import Bands, level_shape

_NEWS = 48
"""In 1/64ths of a step. Smaller changes are mostly the entropy model's own."""


class AnyPeriod(Protocol):
    def decode(self, payload: bytes) -> np.ndarray | None:
        """Gives the blocks that may have changed, if it knows them."""

    def levels(self) -> list[Bands]:
        """As in a `BaseLatent`."""

    def vectors(self) -> np.ndarray: ...

    def added(self) -> Sequence[np.ndarray]:
        """For each level, details that are not zero where the frame has corrected its prediction."""


class Period:
    def __init__(self, coder: AreaCoder, intra: BaseLatent) -> None:
        self.coder, self.scene, self._quality = coder, Scene(intra.levels, intra.view), intra.quality

    def decode(self, payload: bytes) -> np.ndarray:
        if payload:
            self.coder.read(payload, self.scene, self._quality)
        else:
            self.scene.rest()
        return self.changed()

    def changed(self) -> np.ndarray:
        return self.scene.change[0].flags if self.scene.change else np.zeros(self.scene.blocks, bool)

    def _levels_of(self, planes: Planes) -> list[Bands]:
        (width, height), (lows, details, _), levels = self.scene.size, planes.pyramid(), []
        lows[1], details[1] = planes.with_colour(lows[1], details[1])
        for level, bands in enumerate(map(Bands, lows, details), 1):
            rows, columns = level_shape(height, width, level)
            levels.append(Bands(*(band[:, :, :rows, :columns] for band in bands)))
        return levels

    def levels(self) -> list[Bands]:
        return self._levels_of(self.scene.planes)

    def vectors(self) -> np.ndarray:
        rows, columns = level_shape(*self.scene.size[::-1], 4)
        vectors = self.scene.motion.vectors[:rows, :columns]
        return vectors * (vectors[..., :1] != BACKGROUND)

    def added(self) -> Sequence[np.ndarray]:
        whole = Planes(*map(np.zeros_like, self.scene.planes))
        if self.scene.change:
            for maps, joined in zip(whole, self.scene.change[1], strict=True):
                self.scene.change[0].put(maps, joined)
        return [abs(level.details) > _NEWS for level in self._levels_of(whole)]
