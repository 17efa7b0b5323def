"""Opening a video file, a pipe or an address with FFmpeg, and finding its real track."""

import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import av
import av.logging
from av.container import InputContainer
from av.stream import Disposition

from vcm.core.errors import VcmError
from vcm.data.image_files import JPEG_START
from vcm.data.video.clip import DEFAULT_RATE, FASTEST_RATE, SLOWEST_RATE
from vcm.data.video.ffmpeg_log import logged
from vcm.data.video.filters import Crop
from vcm.data.video.network import open_address, reason_of
from vcm.system.addresses import shown
from vcm.system.files import PIPE, PathLike

_STILL = Disposition.attached_pic | Disposition.timed_thumbnails | Disposition.still_image
# PyAV 18 refuses a file with a tag that is not UTF-8. PyAV 19 does not, and has no such argument.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}


@contextmanager
def video_errors(source: Path | str) -> Iterator[None]:
    try:
        yield
    except (av.FFmpegError, OSError) as error:
        if isinstance(source, Path):
            raise VcmError(f"{source}: not a readable video: {error.strerror}") from error
        # FFmpeg's own error repeats the address, password and all.
        raise VcmError(f"{shown(source)}: cannot read video from this address: {reason_of(error)}") from None


@contextmanager
def opened(
    source: Path | str,
    raw: dict[str, str] | None = None,
    certificate: PathLike | None = None,
    failures: list[str] | None = None,
) -> Iterator[InputContainer]:
    """A `str` is an address, for which see `open_address`. `raw` describes raw video."""
    kind = "rawvideo" if raw else None
    warnings.filterwarnings("ignore", "The demuxer did not use")  # An address gets the options of every protocol.

    def open_with(what: Any, options: dict[str, str], **more: Any) -> InputContainer:
        # PyAV has FFmpeg invent the times that AVI lacks, and it gets them wrong for H.264.
        options = {"fflags": "-genpts", **(raw or {}), **options}
        return av.open(what, "r", container_options=options, **{"format": kind, **_ANY_TAGS, **more})

    with video_errors(source), ExitStack() as stack:
        if isinstance(source, str):
            container = open_address(source, open_with, certificate, [] if failures is None else failures)
        else:
            place = sys.stdin.fileno() if source == PIPE else source
            file: Any = stack.enter_context(open(place, "rb", closefd=source != PIPE))
            # FFmpeg gets an open file and no protocol, so it interprets no name and follows no playlist.
            options = {"protocol_whitelist": "none"}
            if not raw and file.peek(3).startswith(JPEG_START):
                kind, options["analyzeduration"] = "mjpeg", "1"  # Its first frame tells all that there is to tell.
            # A pipe's bytes are read as they come.
            container = open_with(file if file.seekable() else SimpleNamespace(read=file.read1), options)
        with container:
            yield container


def crop_of(container: InputContainer, track: av.VideoStream) -> Crop:
    """What MP4, MOV or Matroska says to leave out. PyAV tells it only in FFmpeg's description of the file."""
    if not container.format.name.startswith(("mov", "matroska")):
        return Crop()
    with logged(av.logging.INFO):
        parts = re.split(r"(?m)^ {2,4}Stream #0:(\d+)", container.dumps_format())
    text = dict(zip(parts[1::2], parts[2::2], strict=True)).get(str(track.index), "")
    found = re.search(r"(?mi)^ +Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", text)
    return Crop(*map(int, found.groups())) if found else Crop()


def fraction(value: Any) -> Fraction | None:
    """An unset ratio is None in PyAV 18. PyAV 19 has a class of its own for ratios, and gives its zero."""
    return Fraction(value.numerator, value.denominator) if value else None


def _tagged_seconds(track: av.VideoStream) -> Fraction | None:
    """Matroska has a track's length only as a tag."""
    tag = re.fullmatch(r"(\d+):(\d+):(\d+(?:\.\d+)?)", track.metadata.get("DURATION", ""))
    return 3600 * int(tag[1]) + 60 * int(tag[2]) + Fraction(tag[3]) if tag else None


def _seconds(track: av.VideoStream) -> Fraction | None:
    tick = fraction(track.time_base)
    return _tagged_seconds(track) or (track.duration * tick if track.duration and tick else None)


def is_truncated(container: InputContainer, track: av.VideoStream, end: Fraction | None) -> bool:
    """FFmpeg gives no error for a Matroska file that is cut short, or for an MP4 that is cut between two frames."""
    if container.format.name.startswith("mov") and (count := len(track.index_entries)):
        return track.index_entries[count - 1].pos >= (container.size or math.inf) > 0
    if not container.format.name.startswith("matroska") or end is None:
        return False
    whole = Fraction(container.duration or 0, av.time_base) if len(container.streams) == 1 else 0
    return end + 2 / stated_rate(track) < (_tagged_seconds(track) or whole)


def real_tracks(container: InputContainer) -> list[av.VideoStream]:
    """The largest first. Covers and thumbnails are left out, whether they are marked as such or only last a moment."""
    tracks = [one for one in container.streams.video if one.codec_context and not one.disposition & _STILL]
    longest = max((_seconds(one) or 0 for one in tracks), default=0)
    lasting = [one for one in tracks if one.frames != 1 and 4 * (_seconds(one) or longest) >= longest]

    def rank(track: av.VideoStream) -> tuple[int, bool]:
        return -track.codec_context.width * track.codec_context.height, not track.disposition & Disposition.default

    return sorted(lasting or tracks, key=rank)


def stated_rate(track: av.VideoStream) -> Fraction:
    """FFmpeg guesses from the first frames. A container that counts all its frames knows better if they vary."""
    guessed, average = fraction(track.guessed_rate), fraction(track.average_rate)
    is_tick = guessed is not None and guessed >= 1000 and guessed * (fraction(track.time_base) or 0) == 1
    varies = track.frames > 1 and guessed and average and abs(average / guessed - 1) > Fraction(1, 100)
    rates = (average,) if is_tick else (average, guessed) if varies else (guessed, average)
    return next((rate for rate in rates if rate and SLOWEST_RATE <= rate <= FASTEST_RATE), DEFAULT_RATE)
