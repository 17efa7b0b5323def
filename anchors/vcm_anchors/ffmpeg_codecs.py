"""HEVC (x265) and AV1 (libaom) intra anchors through FFmpeg, with the VVC anchor's scales and colour."""

from typing import Annotated, Any, Literal

from pydantic import Field

from vcm.codec.standard.vvc import ffmpeg_input, planes_at_scale
from vcm.codec.standard.yuv import decode_picture
from vcm.core.types import Pixels, Point
from vcm.system.files import digest
from vcm.system.programs import find_ffmpeg, run_program
from vcm_anchors.grid import CONVERSION, QPS, SCALES, GridCodec, Qp, Scale


class _FfmpegCodec(GridCodec):
    def __init__(self, encoder: str, decoder: str, options: str, ffmpeg: str | None) -> None:
        self._options, self._decoder = f"-c:v {encoder} {options}", decoder
        self._ffmpeg = find_ffmpeg(encoder, ffmpeg)

    def identity(self) -> dict[str, Any]:
        version = run_program([self._ffmpeg, "-version"]).stdout
        return {"options": self._options, "ffmpeg": version.split()[2].decode(), "build": digest(version), **CONVERSION}

    def encode(self, image: Pixels, point: Point) -> bytes:
        planes, size = planes_at_scale(image, int(point["scale"]))
        command = [self._ffmpeg, "-v", "error", *ffmpeg_input(size), "-threads", "1"]
        return run_program([*command, *self._options.format(**point).split(), "-"], planes).stdout

    def decode(self, data: bytes) -> Pixels:
        return decode_picture(data, self._decoder)


class Hevc(_FfmpegCodec):
    def __init__(
        self,
        preset: Literal["fast", "medium", "slow", "veryslow"] = "slow",
        qp: tuple[Annotated[int, Field(ge=0, le=51)], ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
    ) -> None:
        # Left alone, x265 lowers an intra picture's QP and writes its settings into the stream.
        fixed = "qp={qp}:ipratio=1:keyint=1:info=0:pools=none:log-level=error"
        options = f"-preset {preset} -tune psnr -x265-params {fixed} -f hevc"
        super().__init__("libx265", "hevc", options, ffmpeg)
        self._set_grid(scale, qp)


class Av1(_FfmpegCodec):
    def __init__(
        self,
        speed: Annotated[int, Field(ge=0, le=8)] = 4,
        qp: tuple[Qp, ...] = (15, 25, 35, 45, 55, 63),
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
    ) -> None:
        options = f"-cpu-used {speed} -usage allintra -still-picture 1 -tune psnr -crf {{qp}} -b:v 0 -f obu"
        super().__init__("libaom-av1", "libdav1d", options, ffmpeg)
        self._set_grid(scale, qp)
