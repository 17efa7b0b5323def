"""Measuring enlargement, denoising and the sharp look as picture codecs."""

import zlib
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from PIL import Image
from pydantic import Field

from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.picture.look import LookName
from vcm.codec.pipeline.decoder import decode_picture
from vcm.codec.pipeline.model import Model
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Compute
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Pixels, Point
from vcm.data.images import with_noise
from vcm.evaluation.learned import Quality
from vcm.evaluation.learned_layers import FullPicture


class Processing(Codec):
    """The camera's image is the original halved for `upscale`, or with Gaussian `noise` for `denoise`.

    The result is scored against the original. `decoder=plain` decodes as usual, and enlarges bicubically.
    """

    def __init__(
        self,
        name: LookName,
        quality: tuple[Quality, ...] = (1, 2, 3, 4, 5, 6),
        model: tuple[Path, ...] = (),
        decoder: Literal["look", "plain"] = "look",
        noise: Annotated[float, Field(ge=0, le=100)] = 15,
    ) -> None:
        self._name, self._qualities, self._noise, self._model = name, quality, noise * (name == "denoise"), Model(model)
        self._way = FullPicture(self._model, "alone", 0, None, None)
        self._look = self._model.look(name, self._model.trellis_picture) if decoder == "look" else None
        if decoder == "look" and self._look is None:
            raise UsageError(f"look: the model has no decoder for {name}; train one with the recipe look")

    def points(self) -> list[Point]:
        return [{"quality": float(quality)} for quality in self._qualities]

    def identity(self) -> dict[str, Any]:
        return {**self._way.identity(), "halved": self._name == "upscale", "noise": self._noise}

    def decoder_identity(self) -> dict[str, Any]:
        return {"look": self._look.decoder_id.hex()} if self._look else {}

    def encode(self, image: Pixels, point: Point) -> bytes:
        if self._name == "upscale":
            even = Image.fromarray(np.pad(image, ((0, image.shape[0] % 2), (0, image.shape[1] % 2), (0, 0)), "edge"))
            image = np.array(even.resize((even.width // 2, even.height // 2), Image.Resampling.BICUBIC))
        if self._noise:
            image = with_noise(image, self._noise, np.random.default_rng(zlib.crc32(image.tobytes())))
        return self._way.encode(image, float(point["quality"]))

    def decode(self, data: bytes) -> Pixels:
        pixels = decode_picture(self._model, Stream.from_bytes(data), self._name if self._look else None).pixels
        if self._name == "upscale" and not self._look:
            return np.array(
                Image.fromarray(pixels).resize((2 * pixels.shape[1], 2 * pixels.shape[0]), Image.Resampling.BICUBIC)
            )
        return pixels

    def compute(self, image: Pixels) -> Compute | None:
        streams: list[bytes] = []
        encoder = count_multiply_adds(lambda: streams.append(self.encode(image, self.points()[0])))
        return Compute(encoder, count_multiply_adds(lambda: self.decode(streams[0])))
