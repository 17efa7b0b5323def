"""H.264 (x264), HEVC (x265) and AV1 (libaom) anchors through FFmpeg, with the VVC anchor's scales and colour."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.clips import checked_pictures, decode_sequence
from vcm.codec.layers.vvc.pictures import coded_size, ffmpeg_input, planes_at_scale
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.errors import UsageError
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
BitDepth = Annotated[Literal[8, 10], BeforeValidator(int)]

_CENTRED_CHROMA = "-chroma_sample_location center"
"""That is where we sample it. H.264 and HEVC place it half a pixel to the left, unless the stream says otherwise."""
_NO_DELAY = "scenecut=0:bframes=0:rc-lookahead=0"
_CASCADE = "ipratio=2.83{zones}"
"""An intra frame is 9 QPs finer than the nominal QP, and zones make every fourth frame 4 finer."""
_CASCADE_STEP, _CASCADE_OFFSET = 4, -4
_LONGEST_CASCADE = 4096
"""In frames, since the zones must fit on a command line."""


class _FfmpegCodec(PacedCodec):
    """`options` are for images, and `low_delay` for clips, with no reordering or lookahead.

    Both are templates for a point's values. Without `low_delay`, each frame of a clip is coded as an image.
    """

    _qp_offset = 0
    """What this encoder adds to the standard's QP."""
    _first_frame = 0
    """The number that its zones give to the first frame."""

    def __init__(
        self, encoder: str, decoder: str, options: str, low_delay: str | None, bit_depth: int, ffmpeg: str | None
    ) -> None:
        self._options, self._decoder = f"-c:v {encoder} {options}", decoder
        self._low_delay, self._ffmpeg = low_delay and f"-c:v {encoder} {low_delay}", find_ffmpeg(encoder, ffmpeg)
        self._bit_depth = bit_depth

    def _set_rate_control(self, scales: Sequence[int], qp: Sequence[int], crf: Sequence[int]) -> None:
        if crf and qp is not QPS:
            raise UsageError("give either qp= or crf=, not both")
        self._set_grid(scales, crf or qp, "crf" if crf else "qp")

    def identity(self) -> dict[str, Any]:
        version = run_program([self._ffmpeg, "-version"]).stdout
        build = {"ffmpeg": version.split()[2].decode(), "build": digest(version)}
        colour = CONVERSION["colour"].replace("10 bits", f"{self._bit_depth} bits")
        return {"options": self._options, **build, **CONVERSION, "colour": colour}

    def _command(self, source: list[str], options: str, point: Point, frames: int = 1) -> list[str]:
        qp = int(point.get("qp", 0)) + self._qp_offset
        finer = range(self._first_frame, self._first_frame + min(frames, _LONGEST_CASCADE), _CASCADE_STEP)[1:]
        zones = "/".join(f"{frame},{frame},q={max(1, qp + _CASCADE_OFFSET)}" for frame in finer)
        filled = options.format(qp=qp, crf=point.get("crf"), zones=f":zones={zones}" if zones and qp else "")
        return [self._ffmpeg, "-v", "error", *source, "-threads", "1", *filled.split(), "-"]

    def encode(self, image: Pixels, point: Point) -> bytes:
        planes, size = planes_at_scale(image, int(point["scale"]), self._bit_depth)
        source = ffmpeg_input(size, bit_depth=self._bit_depth)
        return run_program(self._command(source, self._options, point), planes).stdout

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
        source = ffmpeg_input(coded_size(clip.size, int(point["scale"])), clip.rate, self._bit_depth)
        with FedProgram(self._command(source, self._low_delay, point, clip.count())) as program:
            for frame in clip.frames():
                program.feed(planes_at_scale(frame, int(point["scale"]), self._bit_depth)[0])
            return program.finish()

    def _decode_frames(self, data: bytes) -> Iterable[Any]:
        if not self._low_delay:
            return (frame.decoded for frame in Codec.decode_clip(self, data))
        return checked_pictures(decode_sequence(data, decoder=self._decoder), "low-delay", self._has_short_periods)


class H264(_FfmpegCodec):
    """x264, tuned for PSNR. With `crf`, those rate factors are measured in place of the QPs.

    Example: `h264:crf=23+28+33+38,bit_depth=8` is close to what a camera records.
    """

    def __init__(
        self,
        preset: Preset = "medium",
        qp: tuple[MpegQp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
        crf: tuple[MpegQp, ...] = (),
        bit_depth: BitDepth = 10,
    ) -> None:
        def options(structure: str) -> str:  # Left alone, x264 writes its settings into an SEI message.
            rate = "-crf {crf}" if crf else "-qp {qp}"
            fixed = f"-tune psnr {_CENTRED_CHROMA} -bsf:v filter_units=remove_types=6 -f h264"
            return f"-preset {preset} {fixed} {rate} -x264-params {structure}"

        # Without lookahead, the macroblock tree costs far more bits than it saves.
        inter = options(f"keyint=infinite:{_NO_DELAY}:{'ipratio=2:mbtree=0' if crf else _CASCADE}")
        low_delay = inter if configuration == "low-delay" else None
        super().__init__("libx264", "h264", options("ipratio=1:keyint=1"), low_delay, bit_depth, ffmpeg)
        self._qp_offset = 6 * (bit_depth - 8)
        self._set_rate_control(scale, qp, crf)
        self._set_pacing(intra_period, frame_step)


class Hevc(_FfmpegCodec):
    """x265, tuned for PSNR, with the same keys as `H264`."""

    _first_frame = 1

    def __init__(
        self,
        preset: Preset = "slow",
        qp: tuple[MpegQp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
        crf: tuple[MpegQp, ...] = (),
        bit_depth: BitDepth = 10,
    ) -> None:
        def options(structure: str) -> str:  # Left alone, x265 writes its settings into the stream.
            fixed = f"{'crf={crf}' if crf else 'qp={qp}'}:{structure}:info=0:pools=none:log-level=error"
            return f"-preset {preset} -tune psnr {_CENTRED_CHROMA} -x265-params {fixed} -f hevc"

        inter = options(f"keyint=-1:{_NO_DELAY}:{'ipratio=2:cutree=0' if crf else _CASCADE}")
        low_delay = inter if configuration == "low-delay" else None
        super().__init__("libx265", "hevc", options("ipratio=1:keyint=1"), low_delay, bit_depth, ffmpeg)
        self._set_rate_control(scale, qp, crf)
        self._set_pacing(intra_period, frame_step)


class Av1(_FfmpegCodec):
    """libaom, tuned for PSNR. Its `qp` is the level of constant quality, which FFmpeg calls the CRF."""

    def __init__(
        self,
        speed: Annotated[int, Field(ge=0, le=8)] = 4,
        qp: tuple[Qp, ...] = (15, 25, 35, 45, 55, 63),
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
        bit_depth: BitDepth = 10,
    ) -> None:
        def options(structure: str) -> str:
            return f"-cpu-used {speed} {structure} -tune psnr -crf {{qp}} -b:v 0 -f obu"

        low_delay = (
            options("-usage good -lag-in-frames 0 -g 1000000 -keyint_min 1000000")
            if configuration == "low-delay"
            else None
        )
        still = options("-usage allintra -still-picture 1")
        super().__init__("libaom-av1", "libdav1d", still, low_delay, bit_depth, ffmpeg)
        self._set_grid(scale, qp)
        self._set_pacing(intra_period, frame_step)
