"""H.264 (x264), HEVC (x265) and AV1 (libaom) anchors through FFmpeg, with the VVC anchor's scales and colour."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.clips import checked_pictures, decode_sequence
from vcm.codec.layers.vvc.pictures import coded_size, ffmpeg_input, planes_at_scale
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec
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

    _encoder: str
    _decoder: str
    _counts_qp_from_zero = False
    """x264's QPs start at 0 for every bit depth, whereas the standard's start 6 lower for each further bit."""
    _first_frame = 0
    """The number that its zones give to the first frame."""

    def _set_encoder(self, ffmpeg: str | None, bit_depth: int, options: str, low_delay: str | None) -> None:
        self._ffmpeg, self._bit_depth = find_ffmpeg(self._encoder, ffmpeg), bit_depth
        self._options = f"-c:v {self._encoder} {options}"
        self._low_delay = low_delay and f"-c:v {self._encoder} {low_delay}"

    def identity(self) -> dict[str, Any]:
        version = run_program([self._ffmpeg, "-version"]).stdout
        build = {"ffmpeg": version.split()[2].decode(), "build": digest(version)}
        colour = CONVERSION["colour"].replace("10 bits", f"{self._bit_depth} bits")
        return {"options": self._options, **build, **CONVERSION, "colour": colour}

    def _command(self, source: list[str], options: str, point: Point, frames: int = 1) -> list[str]:
        qp = int(point.get("qp", 0)) + (6 * (self._bit_depth - 8) if self._counts_qp_from_zero else 0)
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


class _MpegCodec(_FfmpegCodec):
    """x264 or x265, tuned for PSNR. With `crf`, those rate factors are measured in place of the QPs.

    Example: `h264:crf=23+28+33+38,bit_depth=8` is close to what a camera records.
    """

    _usual_preset: Preset

    def __init__(
        self,
        preset: Preset | None = None,
        qp: tuple[MpegQp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
        crf: tuple[MpegQp, ...] = (),
        bit_depth: BitDepth = 10,
    ) -> None:
        if crf and qp is not QPS:
            raise UsageError("give either qp= or crf=, not both")
        self._set_grid(scale, crf or qp, "crf" if crf else "qp")
        self._set_pacing(intra_period, frame_step)
        options = f"-preset {preset or self._usual_preset} -tune psnr {_CENTRED_CHROMA}"
        still, inter = self._templates(options, bool(crf))
        self._set_encoder(ffmpeg, bit_depth, still, inter if configuration == "low-delay" else None)

    @abstractmethod
    def _templates(self, options: str, has_crf: bool) -> tuple[str, str]:
        """These options and the encoder's own, for an image and for a clip."""


class H264(_MpegCodec):
    _encoder, _decoder, _usual_preset = "libx264", "h264", "medium"
    _counts_qp_from_zero = True

    def _templates(self, options: str, has_crf: bool) -> tuple[str, str]:
        # Left alone, x264 writes its settings into an SEI message.
        options += f" -bsf:v filter_units=remove_types=6 -f h264 {'-crf {crf}' if has_crf else '-qp {qp}'} -x264-params"
        # Without lookahead, the macroblock tree costs far more bits than it saves.
        cascade = "ipratio=2:mbtree=0" if has_crf else _CASCADE
        return f"{options} ipratio=1:keyint=1", f"{options} keyint=infinite:{_NO_DELAY}:{cascade}"


class Hevc(_MpegCodec):
    _encoder, _decoder, _usual_preset = "libx265", "hevc", "slow"
    _first_frame = 1

    def _templates(self, options: str, has_crf: bool) -> tuple[str, str]:
        options += f" -x265-params {'crf={crf}' if has_crf else 'qp={qp}'}"
        end = "info=0:pools=none:log-level=error -f hevc"  # Left alone, x265 writes its settings into the stream.
        cascade = "ipratio=2:cutree=0" if has_crf else _CASCADE
        return f"{options}:ipratio=1:keyint=1:{end}", f"{options}:keyint=-1:{_NO_DELAY}:{cascade}:{end}"


class Av1(_FfmpegCodec):
    """libaom, tuned for PSNR. Its `qp` is the level of constant quality, which FFmpeg calls the CRF."""

    _encoder, _decoder = "libaom-av1", "libdav1d"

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

        still = options("-usage allintra -still-picture 1")
        inter = options("-usage good -lag-in-frames 0 -g 1000000 -keyint_min 1000000")
        self._set_encoder(ffmpeg, bit_depth, still, inter if configuration == "low-delay" else None)
        self._set_grid(scale, qp)
        self._set_pacing(intra_period, frame_step)
