"""Decoding the base's inter frames under weights of the kind `inter`, which code it as they code a picture."""

from collections.abc import Sequence

import numpy as np

from vcm.codec.entropy.ans import IntervalReader
from vcm.codec.inter.coder import Forecast, InterCoder
from vcm.codec.inter.motion import Motion
from vcm.codec.inter.reference import Reference
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.wavelet.transform import Bands

_BLOCK_LEVEL = 3
"""It has one coefficient for each block of motion."""


class RetiredPeriod:
    def __init__(self, coder: InterCoder, intra: BaseLatent) -> None:
        self._coder, self._quality = coder, intra.quality
        self._motion = Motion.after_intra(*intra.levels[_BLOCK_LEVEL].low.shape[2:])
        self._reference = Reference.after_intra(intra.view, intra.levels, bool(intra.levels[0].details.any()))

    def decode(self, payload: bytes) -> None:
        self._motion = self._motion.read(reader := IntervalReader(payload))
        forecast = Forecast(self._reference, self._reference.change(self._motion.vectors, 1))
        self._reference = self._coder.read(reader, forecast, self._quality)
        reader.finish()

    def levels(self) -> list[Bands]:
        (low, finest), *others = self._reference.levels
        return [Bands(low[:, :1], finest if finest.size else np.zeros((1, 3, *finest.shape[2:]), np.float32)), *others]

    def vectors(self) -> np.ndarray:
        return self._motion.vectors

    def added(self) -> Sequence[np.ndarray]:
        return self._reference.coded.details
