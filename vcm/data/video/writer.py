"""Writing numbered frames as a playable file or as a folder of images."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import cast

import av
from av.video.reformatter import ColorRange, Colorspace

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels
from vcm.data.images import IMAGE_SUFFIXES, size_of, write_image
from vcm.system.files import PIPE, atomic_output

_CONTAINERS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".y4m": "yuv4mpegpipe"}
_SMPTE170M = 6


def write_clip(target: Path, frames: Iterable[tuple[int, Pixels]], rate: Fraction) -> None:
    """MP4, MOV and MKV hold H.264, and keep each frame's time. `-` is Y4M on standard output."""
    suffix = ".y4m" if target == PIPE else target.suffix.lower()
    if suffix in _CONTAINERS:
        _write_video(target, _CONTAINERS[suffix], frames, rate)
    elif (suffix[1:].isalpha() or suffix in IMAGE_SUFFIXES) and not target.is_dir():
        raise UsageError(f"{target}: a clip decodes to a folder, or to a file ending in {', '.join(_CONTAINERS)}")
    else:
        for number, pixels in frames:
            write_image(target / f"{number:06}.png", pixels)


def _write_video(target: Path, kind: str, frames: Iterable[tuple[int, Pixels]], rate: Fraction) -> None:
    frames, is_raw = iter(frames), kind == _CONTAINERS[".y4m"]
    first_number, first = next(frames)
    size = size_of(first)
    try:
        with atomic_output(target) as file, av.open(file, "w", kind) as container:
            options = {} if is_raw else {"crf": "14", "preset": "veryfast"}
            stream = cast(av.VideoStream, container.add_stream("rawvideo" if is_raw else "libx264", rate, options))
            stream.width, stream.height = size
            # H.264 in 4:2:0 cannot have an odd side.
            stream.pix_fmt = "yuv444p" if not is_raw and (size.width % 2 or size.height % 2) else "yuv420p"
            stream.codec_context.colorspace, stream.codec_context.color_range = _SMPTE170M, ColorRange.MPEG
            for number, pixels in chain([(first_number, first)], frames):
                frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(
                    format=stream.pix_fmt, dst_colorspace=Colorspace.ITU601, dst_color_range=ColorRange.MPEG
                )
                frame.pts, frame.time_base = number - first_number, 1 / rate
                container.mux(stream.encode(frame))
            container.mux(stream.encode(None))
    except av.FFmpegError as error:
        raise VcmError(f"{target}: cannot write: {error.strerror}") from error
