"""A clip's learned picture, frame by frame. An intra frame is an image's refinement.

The others move the last picture by the base's motion, and hear where the base has just changed.
"""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.coder import Forecast, InterCoder, Steps, Wanted
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.layers.base.frames import BaseFrames
from vcm.codec.layers.picture.base_prediction import BasePrediction
from vcm.codec.layers.picture.network import TrellisPicture, analyse, rotation_of
from vcm.codec.layers.picture.refinement import Refinement
from vcm.codec.wavelet import transform as wavelet
from vcm.core.errors import StreamError
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels


class PictureFrames:
    """Each frame follows the same frame of `base`. The colour axes hold for a whole period."""

    reference: Reference
    steps = Steps(luma=3, colour=3)
    """The encoder's choice for inter frames: an intra frame's, so that people see no pulse at each period."""
    _rotation: Tensor

    def __init__(
        self,
        picture: TrellisPicture,
        refinement: Refinement,
        inter: InterCoder | None,
        base: BaseFrames,
        quality: float,
    ) -> None:
        self._picture, self._refinement, self._inter, self._base, self._quality = (
            picture,
            refinement,
            inter,
            base,
            quality,
        )
        self.last_work: tuple[Forecast, Wanted] | None = None

    def _forecast(self) -> Forecast:
        base = self._base
        prediction = BasePrediction(base.latent, self._rotation[0].int().tolist(), self._quality)
        other = [prediction.where_coded(level, base.reference.coded.details) for level in range(wavelet.LEVELS)]
        return Forecast(self.reference, self.reference.change(base.motion.vectors, 2**base.latent.halvings), other)

    def encode_intra(self, frame: Pixels) -> bytes:
        pyramid, self._rotation = analyse(to_batch(frame).contiguous(), self._quality)
        given, levels = self._refinement.given(self._base.latent, self._quality), deque[wavelet.Bands]()
        payload = self._picture.compress(pyramid, self._rotation, self._quality, given, levels)
        self.reference = Reference.after_intra(pyramid.size, levels)
        return payload

    def encode_inter(self, frame: Pixels) -> bytes:
        assert self._inter is not None
        pyramid, writer = analyse(to_batch(frame).contiguous(), self._quality, self._rotation)[0], IntervalWriter()
        forecast = self._forecast()._replace(steps=self.steps)
        source = Coefficients(pyramid.lows[-1].numpy(), list(map(np.asarray, pyramid.details)))
        self.reference, wanted = self._inter.write(writer, forecast, source, self._quality)
        self.last_work = forecast, wanted
        return writer.finish()

    def decode(self, payload: bytes, is_intra: bool) -> None:
        if is_intra:
            latent, levels, self._rotation = self._base.latent, deque[wavelet.Bands](), rotation_of(payload)
            given = self._refinement.given(latent, self._quality)
            self._picture.read_latents(payload, latent.source, self._quality, given, levels)
            self.reference = Reference.after_intra(latent.source, levels)
        elif self._inter is None:
            raise StreamError("the picture has an inter frame, but names no decoder for one")
        else:
            self.reference = self._inter.read(reader := IntervalReader(payload), self._forecast(), self._quality)
            reader.finish()

    def picture(self) -> Tensor:
        bands = self.reference.levels[0].each(lambda band: torch.from_numpy(band / UNIT))
        return self._picture.reconstruct(bands, self._rotation, self.reference.size, self._quality)
