"""One VVC intra picture through VVenC. Serves the anchor and the VVC picture layer."""

import math
import re
from fractions import Fraction
from functools import cache
from typing import Literal

import numpy as np

from vcm.codec.layers.vvc.yuv import PIXEL_FORMATS, decode_picture, to_yuv420
from vcm.core.errors import StreamError, VcmError
from vcm.core.types import Pixels, Size
from vcm.data.images import resize, size_of
from vcm.system.programs import ProgramError, find_ffmpeg, run_program

Preset = Literal["faster", "fast", "medium", "slow", "slower"]

MIN_SIDE = 16
# Left alone, VVenC codes a first picture three QPs finer than asked and adapts the QP perceptually.
INTRA_PARAMETERS = "IntraPeriod=1:GOPSize=1:IntraQPOffset=0"
FIXED_QP_OPTIONS = ("-qpa", "0", "-vvenc-params")
RETRIES = ("", "", "", ":Threads=0")
"""On a busy machine FFmpeg may stop before VVenC's thread has finished, and report success. These are added to the
parameters of each further try. The last cannot fail so, but gives other bytes, and about a percent more of them.
"""

_TRAILING_WARNINGS = re.compile(rb"(Configuration warning: [ -~]*\s+)+\Z")


def bitstream_of(output: bytes) -> bytes:
    """VVenC's quick presets print a warning after the bitstream, on the same output."""
    return _TRAILING_WARNINGS.sub(b"", output)


def qp_of_quality(quality: float) -> int:
    """Qualities 1 to 6 are the anchor's QPs, 47 to 22."""
    return round(52 - 5 * quality)


def coded_size(source: Size, scale: int = 100) -> Size:
    """The even size at which MPEG's image anchor codes a picture."""
    return Size(*(max(MIN_SIDE, math.ceil(side * scale / 200) * 2) for side in source))


def planes_at_scale(image: Pixels, scale: int, bit_depth: int = 10) -> tuple[bytes, Size]:
    """Pad (at 100%) or scale an image to its coded size, as raw YUV."""
    source = size_of(image)
    size = coded_size(source, scale)
    if _is_padding(size, source):
        image = np.pad(image, ((0, source.height % 2), (0, source.width % 2), (0, 0)), mode="edge")
    return to_yuv420(image, size, bit_depth), size


def ffmpeg_input(size: Size, rate: Fraction | int = 25, bit_depth: int = 10) -> list[str]:
    """The options with which FFmpeg reads such planes from standard input."""
    return f"-f rawvideo -pix_fmt {PIXEL_FORMATS[bit_depth]} -s {size} -r {rate} -color_range pc -i -".split()


def fit_to_source(decoded: Pixels, source: Size) -> Pixels:
    """Undo padding to an even size by cropping, and any other change of size by scaling."""
    if _is_padding(size_of(decoded), source):
        return decoded[: source.height, : source.width]
    return resize(decoded, source)


def is_overflow(error: VcmError) -> bool:
    """FFmpeg gives VVenC one byte a pixel for each coded picture, and says no more than this if that is too few."""
    return isinstance(error, ProgramError) and "error in an external library" in error.log


def spare_rows(size: Size) -> int:
    """Grey rows below a picture that enlarge that buffer enough for the headers, and for noise at QP 0."""
    return 2 * size.height + 64


def decoder_limit(source: Size) -> int:
    """The most pixels that a picture layer may ask of the decoder, which counts its own alignment."""
    size = coded_size(source)
    return (size.width + 128) * (size.height + spare_rows(size) + 128)


def picture_at_source(decoded: Pixels, source: Size) -> Pixels:
    if size_of(decoded) != coded_size(source):
        raise StreamError(f"the VVC picture is {size_of(decoded)}, but the header says {source}")
    return fit_to_source(decoded, source)


def decode_vvc_layer(payload: bytes, source: Size) -> Pixels:
    return picture_at_source(decode_picture(payload, "vvc", decoder_limit(source)), source)


def _is_padding(size: Size, source: Size) -> bool:
    return size == tuple(side + side % 2 for side in source)


class VvencEncoder:
    def __init__(self, preset: Preset = "medium", ffmpeg: str | None = None) -> None:
        self.preset = preset
        self.ffmpeg = find_ffmpeg("libvvenc", ffmpeg)

    def encode(self, image: Pixels, qp: int, scale: int = 100) -> bytes:
        return self.encode_planes(*planes_at_scale(image, scale), qp)

    def encode_planes(self, planes: bytes, size: Size, qp: int) -> bytes:
        """Code raw 10-bit YUV 4:2:0."""
        for more in ("", *RETRIES):
            try:
                output = run_program(self.command(size, qp, INTRA_PARAMETERS + more), planes).stdout
            except VcmError as error:
                if not is_overflow(error):
                    raise
                output = run_program(self.command(size, qp, INTRA_PARAMETERS + more, roomy=True), planes).stdout
            if data := bitstream_of(output):
                return data
        raise VcmError("VVenC gave no picture")

    def versions(self) -> dict[str, str]:
        """Ask by encoding, since only then does FFmpeg tell VVenC's version."""
        planes, size = planes_at_scale(np.zeros((MIN_SIDE, MIN_SIDE, 3), np.uint8), 100)
        log = run_program(self.command(size, 32, log_level="verbose"), planes).stderr.decode(errors="replace")
        found = {name: re.search(rf"{name} version:? (\S+)", log) for name in ("ffmpeg", "vvenc")}
        return {name: match[1] if match else "unknown" for name, match in found.items()}

    def takes(self, parameter: str) -> bool:
        """Whether this build knows a `Name=value`."""
        return _takes(self.ffmpeg, parameter)

    def command(
        self,
        size: Size,
        qp: int,
        parameters: str = INTRA_PARAMETERS,
        rate: Fraction | int = 25,
        log_level: str = "error",
        roomy: bool = False,
    ) -> list[str]:
        """Reads raw 10-bit YUV 4:2:0 and writes the bitstream.

        `roomy` adds the spare rows, and a conformance window by which any decoder crops them away again.
        """
        padding: tuple[str, ...] = ()
        if roomy:
            # The window is given outright, so VVenC no longer rounds the sides up to its smallest block.
            right, below = -size.width % 8, spare_rows(size) + -(size.height + spare_rows(size)) % 8
            padding = ("-vf", f"pad=iw+{right}:ih+{below}:color=gray,fillborders=right={right}:mode=smear")
            parameters += f":ConformanceWindowMode=3:ConfWinRight={right}:ConfWinBottom={below}"
        return [
            *(self.ffmpeg, "-v", log_level, *ffmpeg_input(size, rate), *padding),
            *("-c:v", "libvvenc", "-threads", "1", "-preset", self.preset),
            *("-qp", str(qp), *FIXED_QP_OPTIONS, parameters, "-f", "vvc", "-"),
        ]


@cache
def _takes(ffmpeg: str, parameter: str) -> bool:
    planes, size = planes_at_scale(np.zeros((MIN_SIDE, MIN_SIDE, 3), np.uint8), 100)
    try:
        command = VvencEncoder("faster", ffmpeg).command(size, 32, f"{INTRA_PARAMETERS}:{parameter}")
        run_program(command, planes, shielded=True)
    except ProgramError as error:
        return "Unknown vvenc option" not in error.log
    return True
