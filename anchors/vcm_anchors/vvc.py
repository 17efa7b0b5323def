"""The VVC anchor: VVenC intra pictures over MPEG VCM's grid of QPs and scales."""

from typing import Annotated, Any

import av
import PIL
from pydantic import Field

from vcm.codec.vvc import FIXED_QP_OPTIONS, Preset, VvencEncoder
from vcm.codec.yuv import decode_picture
from vcm.interfaces import Codec
from vcm.types import Pixels, Point

QPS = (22, 27, 32, 37, 42, 47)
SCALES = (100, 75, 50, 25)

Qp = Annotated[int, Field(ge=0, le=63)]
Scale = Annotated[int, Field(ge=1, le=100)]


class Vvenc(Codec):
    def __init__(
        self,
        preset: Preset = "medium",
        qp: tuple[Qp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
    ) -> None:
        self._encoder = VvencEncoder(preset, ffmpeg)
        self._qps, self._scales = qp, scale

    def points(self) -> list[Point]:
        return [{"scale": scale, "qp": qp} for scale in self._scales for qp in self._qps]

    def identity(self) -> dict[str, Any]:
        return {
            "preset": self._encoder.preset,
            "options": " ".join(FIXED_QP_OPTIONS),
            "colour": "BT.601 full range, 4:2:0, 10 bits",
            **self._encoder.versions(),
            "pyav": av.__version__,
            "pillow": PIL.__version__,
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._encoder.encode(image, int(point["qp"]), int(point["scale"]))

    def decode(self, data: bytes) -> Pixels:
        return decode_picture(data, "vvc")
