"""H.264 (x264), HEVC (x265) and AV1 (libaom) anchors through FFmpeg, with the VVC anchor's scales and colour."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.clips import checked_pictures, decode_sequence
from vcm.codec.layers.vvc.pictures import coded_size, ffmpeg_input, planes_at_scale
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.interfaces import Codec, DecodedFrame
from vcm.core.types import Pixels, Point
from vcm.data.video.reader import Clip
from vcm.system.files import digest
from vcm.system.programs import FedProgram, find_ffmpeg, run_program
from vcm_anchors.grid import CONVERSION, QPS, SCALES, Qp, Scale
from vcm_anchors.pacing import FrameStep, IntraPeriod, PacedCodec

Configuration = Literal["low-delay", "all-intra"]
Preset = Literal["fast", "medium", "slow", "veryslow"]
MpegQp = Annotated[int, Field(ge=0, le=51)]


class _FfmpegCodec(PacedCodec):
    """`low_delay` holds the options for clips, with no reordering or lookahead. With None, each frame is an image."""

    def __init__(self, encoder: str, decoder: str, options: str, low_delay: str | None, ffmpeg: str | None) -> None:
        self._options, self._decoder = f"-c:v {encoder} {options}", decoder
        self._low_delay, self._ffmpeg = low_delay and f"-c:v {encoder} {low_delay}", find_ffmpeg(encoder, ffmpeg)

    def identity(self) -> dict[str, Any]:
        version = run_program([self._ffmpeg, "-version"]).stdout
        return {"options": self._options, "ffmpeg": version.split()[2].decode(), "build": digest(version), **CONVERSION}

    def _command(self, source: list[str], options: str, point: Point) -> list[str]:
        return [self._ffmpeg, "-v", "error", *source, "-threads", "1", *options.format(**point).split(), "-"]

    def encode(self, image: Pixels, point: Point) -> bytes:
        planes, size = planes_at_scale(image, int(point["scale"]))
        return run_program(self._command(ffmpeg_input(size), self._options, point), planes).stdout

    def decode(self, data: bytes) -> Pixels:
        return decode_picture(data, self._decoder)

    def clip_identity(self) -> dict[str, Any]:
        if not self._low_delay:
            return super().clip_identity()
        return {**self.identity(), "configuration": "low-delay", "options": self._low_delay, **self._pacing_identity()}

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        is_plain = not self._low_delay and "frame_step" not in point
        return Codec.encode_clip(self, clip, point) if is_plain else super().encode_clip(clip, point)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        is_plain = not self._low_delay and self._frame_steps == (1,)
        return Codec.decode_clip(self, data) if is_plain else super().decode_clip(data)

    def _encode_period(self, clip: Clip, point: Point) -> bytes:
        if not self._low_delay:
            return Codec.encode_clip(self, clip, point)
        source = ffmpeg_input(coded_size(clip.size, int(point["scale"])), clip.rate)
        with FedProgram(self._command(source, self._low_delay, point)) as program:
            for frame in clip.frames():
                program.feed(planes_at_scale(frame, int(point["scale"]))[0])
            return program.finish()

    def _decode_frames(self, data: bytes) -> Iterable[Any]:
        if not self._low_delay:
            return (frame.decoded for frame in Codec.decode_clip(self, data))
        return checked_pictures(decode_sequence(data, decoder=self._decoder), "low-delay", self._has_short_periods)


class H264(_FfmpegCodec):
    def __init__(
        self,
        preset: Preset = "medium",
        qp: tuple[MpegQp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
    ) -> None:
        # x264 writes its settings into an SEI message, and counts QPs from 12 lower at 10 bits.
        shared = f"-preset {preset} -tune psnr -bsf:v filter_units=remove_types=6 -f h264 -qp {{deep_qp}} -x264-params"
        low_delay = (
            f"{shared} keyint=infinite:scenecut=0:bframes=0:rc-lookahead=0" if configuration == "low-delay" else None
        )
        super().__init__("libx264", "h264", f"{shared} ipratio=1:keyint=1", low_delay, ffmpeg)
        self._set_grid(scale, qp)
        self._set_pacing(intra_period, frame_step)

    def _command(self, source: list[str], options: str, point: Point) -> list[str]:
        return super()._command(source, options, {**point, "deep_qp": int(point["qp"]) + 12})


class Hevc(_FfmpegCodec):
    def __init__(
        self,
        preset: Preset = "slow",
        qp: tuple[MpegQp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
    ) -> None:
        def options(structure: str) -> str:  # Left alone, x265 writes its settings into the stream.
            fixed = f"qp={{qp}}:{structure}:info=0:pools=none:log-level=error"
            return f"-preset {preset} -tune psnr -x265-params {fixed} -f hevc"

        low_delay = options("keyint=-1:scenecut=0:bframes=0:rc-lookahead=0") if configuration == "low-delay" else None
        super().__init__("libx265", "hevc", options("ipratio=1:keyint=1"), low_delay, ffmpeg)
        self._set_grid(scale, qp)
        self._set_pacing(intra_period, frame_step)


class Av1(_FfmpegCodec):
    def __init__(
        self,
        speed: Annotated[int, Field(ge=0, le=8)] = 4,
        qp: tuple[Qp, ...] = (15, 25, 35, 45, 55, 63),
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
    ) -> None:
        def options(structure: str) -> str:
            return f"-cpu-used {speed} {structure} -tune psnr -crf {{qp}} -b:v 0 -f obu"

        low_delay = (
            options("-usage good -lag-in-frames 0 -g 1000000 -keyint_min 1000000")
            if configuration == "low-delay"
            else None
        )
        super().__init__("libaom-av1", "libdav1d", options("-usage allintra -still-picture 1"), low_delay, ffmpeg)
        self._set_grid(scale, qp)
        self._set_pacing(intra_period, frame_step)
