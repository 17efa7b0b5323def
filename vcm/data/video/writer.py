"""Writing numbered frames as a playable file or as a folder of images."""

import math
import warnings
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import cast

import av
from av.video.reformatter import ColorRange, Colorspace

from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.core.types import Pixels
from vcm.data.decoded import MARK, write_frames
from vcm.data.images import IMAGE_SUFFIXES, size_of
from vcm.data.video.clip import TimedFrame, time_tolerance
from vcm.data.video.colour import BT709, usual_matrix
from vcm.system.files import PIPE, atomic_output
from vcm.system.recording import growing_output

_CONTAINERS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska", ".y4m": "yuv4mpegpipe"}
# With B pictures, MP4 would misstate the length of a clip whose rate varies.
_H264_OPTIONS = {"crf": "14", "preset": "veryfast", "bf": "0", "chroma_sample_location": "center"}
# A live clip must play up to its last second, wherever the writing stops.
_LIVE_H264_OPTIONS = {**_H264_OPTIONS, "tune": "zerolatency"}
_LIVE_OPTIONS = {
    "movflags": "hybrid_fragmented",
    "frag_duration": "1000000",
    "cluster_time_limit": "1000",
    "flush_packets": "1",
}
_TICKS_A_SECOND = 10_000


def write_clip(
    target: Path, frames: Iterable[tuple[int, Pixels | TimedFrame]], rate: Fraction, is_live: bool = False
) -> None:
    """MP4, MOV and MKV hold H.264, and keep each frame's time. `-` is Y4M on standard output.

    A live clip is written as it grows, and replaces nothing.
    """
    suffix = ".y4m" if target == PIPE else target.suffix.lower()
    if suffix in _CONTAINERS:
        _write_video(target, _CONTAINERS[suffix], _timed(frames, rate), rate, is_live)
    elif (suffix[1:].isalpha() or suffix in IMAGE_SUFFIXES) and not target.is_dir():
        raise UsageError(f"{target}: a clip decodes to a folder, or to a file ending in {', '.join(_CONTAINERS)}")
    else:
        write_frames(target, ((number, pixels) for number, pixels, _ in _timed(frames, rate)), is_live)


def _timed(frames: Iterable[tuple[int, Pixels | TimedFrame]], rate: Fraction) -> Iterator[tuple[int, Pixels, Fraction]]:
    for number, frame in frames:
        pixels, time = frame if isinstance(frame, TimedFrame) else (frame, None)
        yield number, pixels, (number - 1) / rate if time is None else time


def _write_video(
    target: Path, kind: str, frames: Iterator[tuple[int, Pixels, Fraction]], rate: Fraction, is_live: bool
) -> None:
    first_number, first_pixels, start = first = next(frames)
    size, is_raw = size_of(first_pixels), kind == _CONTAINERS[".y4m"]
    tick = 1 / rate if is_raw else Fraction(1, rate.numerator * math.ceil(_TICKS_A_SECOND / rate.numerator))
    matrix = Colorspace.ITU709 if usual_matrix(size) == BT709 else Colorspace.ITU601
    last, is_steady = -1, True

    def write(frame: av.VideoFrame | None) -> None:
        for packet in stream.encode(frame):
            packet.duration = round(1 / rate / tick)
            container.mux(packet)
        file.flush()

    try:
        output, muxing = (growing_output(target), _LIVE_OPTIONS) if is_live else (atomic_output(target), {})
        with output as file, av.open(file, "w", kind, container_options=muxing) as container:
            container.metadata["comment"] = MARK
            codec, options = (
                ("rawvideo", {}) if is_raw else ("libx264", _LIVE_H264_OPTIONS if is_live else _H264_OPTIONS)
            )
            stream = cast(av.VideoStream, container.add_stream(codec, rate, options))
            context = stream.codec_context
            context.width, context.height, context.time_base = *size, tick
            # H.264 in 4:2:0 cannot have an odd side.
            context.pix_fmt = "yuv444p" if not is_raw and (size.width % 2 or size.height % 2) else "yuv420p"
            # Y4M has no tag for the matrix, so it is the one that readers assume.
            context.colorspace, context.color_range = usual_matrix(size), ColorRange.MPEG
            context.color_primaries = context.color_trc = BT709
            for number, pixels, time in chain([first], frames):
                frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(
                    format=context.pix_fmt, dst_colorspace=matrix, dst_color_range=ColorRange.MPEG
                )
                frame.pts = last = max(last + 1, round((time - start) / tick))
                frame.time_base = tick
                is_steady &= abs(time - start - (number - first_number) / rate) <= time_tolerance(rate)
                write(frame)
            write(None)
    except av.FFmpegError as error:
        raise VcmError(f"{target}: cannot write: {error.strerror}") from error
    if is_raw and not is_steady:
        message = "the frame rate varies, but Y4M has only one; decode to .mp4 or .mkv to keep each frame's time"
        warnings.warn(message, VcmWarning, stacklevel=2)
