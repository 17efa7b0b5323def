"""Measuring enlargement, denoising and the sharp look as picture codecs."""

import zlib
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from vcm.codec.bitstream.container import Stream
from vcm.codec.layers.interface import DecoderOptions, LookName
from vcm.codec.model import Model
from vcm.codec.pipeline.decoder import pictures
from vcm.core.interfaces import Codec, Compute
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Pixels, Point
from vcm.data.images import resize, size_of, with_noise
from vcm.evaluation.learned import LearnedCodec, Quality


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
        self._name, self._noise, self._model = name, noise * (name == "denoise"), Model(model)
        self._plain = LearnedCodec(quality, model, picture="alone")
        picture = self._model.current("picture-trellis")
        self._look = self._model.current(name, picture.decoder_id) if decoder == "look" else None

    def points(self) -> list[Point]:
        return self._plain.points()

    def identity(self) -> dict[str, Any]:
        return {**self._plain.identity(), "halved": self._name == "upscale", "noise": self._noise}

    def decoder_identity(self) -> dict[str, Any]:
        return {"look": self._look.decoder_id.hex()} if self._look else {}

    def encode(self, image: Pixels, point: Point) -> bytes:
        if self._name == "upscale":
            even = np.pad(image, ((0, image.shape[0] % 2), (0, image.shape[1] % 2), (0, 0)), "edge")
            image = resize(even, size_of(even).scaled(0.5))
        if self._noise:
            image = with_noise(image, self._noise, np.random.default_rng(zlib.crc32(image.tobytes())))
        return self._plain.encode(image, point)

    def decode(self, data: bytes) -> Pixels:
        options = DecoderOptions(self._name if self._look else None)
        ((_, pixels, _),) = pictures(self._model, Stream.from_bytes(data), options)
        return resize(pixels, size_of(pixels).scaled(2)) if self._name == "upscale" and not self._look else pixels

    def compute(self, image: Pixels) -> Compute | None:
        streams: list[bytes] = []
        encoder = count_multiply_adds(lambda: streams.append(self.encode(image, self.points()[0])))
        return Compute(encoder, count_multiply_adds(lambda: self.decode(streams[0])))
