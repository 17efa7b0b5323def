"""The VVC anchor: VVenC intra pictures over MPEG VCM's grid of QPs and scales."""

from typing import Any

from vcm.codec.vvc import FIXED_QP_OPTIONS, Preset, VvencEncoder
from vcm.codec.yuv import decode_picture
from vcm.interfaces import Codec
from vcm.types import Pixels, Point
from vcm_anchors.grid import CONVERSION, QPS, SCALES, Qp, Scale, grid_points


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
        return grid_points(self._scales, self._qps)

    def identity(self) -> dict[str, Any]:
        return {
            "preset": self._encoder.preset,
            "options": " ".join(FIXED_QP_OPTIONS),
            **self._encoder.versions(),
            **CONVERSION,
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._encoder.encode(image, int(point["qp"]), int(point["scale"]))

    def decode(self, data: bytes) -> Pixels:
        return decode_picture(data, "vvc")
