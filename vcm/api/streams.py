"""The public functions that read a stream's layers without decoding them, for images and clips alike."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from vcm.codec.bitstream import clip_uses, container
from vcm.codec.bitstream.clip_cutting import cut
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.container import Stream
from vcm.codec.bitstream.headers import CLIP_MAGIC, IMAGE_MAGIC
from vcm.codec.layers.table import parse_uses
from vcm.core.errors import VcmError, VcmWarning, naming
from vcm.live.archive import Recorder, check_segment, is_growing, segments, within
from vcm.system.files import PIPE, PathLike, list_files, make_folder, read_bytes
from vcm.system.times import Position, PositionLike, span

if TYPE_CHECKING:
    from vcm.data.video.clip import Clip, ClipOptions

ClipStream: TypeAlias = bytes | PathLike | io.BufferedIOBase
"""A clip's bytes, its path, `-` for standard input, or a file or pipe that is open for binary reading."""


@contextmanager
def opened(stream: bytes | PathLike) -> Iterator[bytes]:
    if isinstance(stream, bytes | bytearray | memoryview):
        yield bytes(stream)
    else:
        with naming(stream):
            yield read_bytes(stream)


@contextmanager
def reading(stream: ClipStream) -> Iterator[ClipReader]:
    if not isinstance(stream, str | os.PathLike):
        yield ClipReader(stream if isinstance(stream, io.BufferedIOBase) else io.BytesIO(stream))
        return
    with naming(stream):
        try:
            with open(sys.stdin.fileno(), "rb", closefd=False) if Path(stream) == PIPE else open(stream, "rb") as file:
                yield ClipReader(file, is_growing=is_growing(Path(stream)))
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise VcmError(f"cannot read: {error.strerror}") from error


def reporter(on_loss: Callable[[str], None] | None) -> Callable[[object], None]:
    return lambda loss: on_loss(str(loss)) if on_loss else warnings.warn(str(loss), VcmWarning, stacklevel=2)


def _starts_with(stream: bytes | PathLike, magic: bytes) -> bool:
    if not isinstance(stream, str | os.PathLike):
        return bytes(stream[:2]) == magic
    if Path(stream) == PIPE or not os.access(stream, os.R_OK) or not Path(stream).is_file():
        return False
    with open(stream, "rb") as file:
        return file.read(2) == magic


def is_image_stream(stream: bytes | PathLike) -> bool:
    """Anything else is searched for a clip, which may be entered anywhere. A pipe is always taken for a clip."""
    return _starts_with(stream, IMAGE_MAGIC)


def is_clip_stream(stream: bytes | PathLike) -> bool:
    return _starts_with(stream, CLIP_MAGIC)


def clip_source(source: PathLike, options: "ClipOptions | None", on_loss: Callable[[str], None] | None) -> "Clip":
    from vcm.data.video.clip import warn
    from vcm.data.video.reader import open_clip

    clip = open_clip(source, options)
    return replace(clip, report=lambda notice: on_loss(notice.text) if on_loss and notice.is_loss else warn(notice))


def streams_in(folder: Path, start: Position | None, end: Position | None) -> list[Path]:
    """The streams under a folder, without the segments that lie outside the span."""
    if not (found := list_files(folder, frozenset({".vcm"}), recursive=True)):
        raise VcmError(f"{folder}: holds no .vcm streams")
    return within(found, start, end)


def _clips_of(
    paths: Iterable[Path], names: list[str], on_loss: Callable[[str], None] | None
) -> Generator[ClipReader, None, None]:
    """`names` is left with the segment in hand. One that holds no clip is told of, and passed over."""
    for path in paths:
        names[:] = [f"{path.name}: "]
        with ExitStack() as stack:
            try:
                reader = stack.enter_context(reading(path))
            except VcmError as error:
                reporter(on_loss)(error)
            else:
                yield from reader.series()


def extracted_packets(
    stream: bytes | PathLike,
    uses: str | Iterable[str],
    start: PositionLike | None,
    end: PositionLike | None,
    on_loss: Callable[[str], None] | None,
) -> Iterator[bytes]:
    names, (first, last) = parse_uses(uses), span(start, end)
    if is_image_stream(stream):
        with opened(stream) as data:
            parsed = Stream.from_bytes(data)
            yield Stream(parsed.size, parsed.layers_for(names)).to_bytes()
    elif isinstance(stream, str | os.PathLike) and Path(stream) != PIPE and os.path.isdir(stream):
        in_hand = list[str]()
        with naming(stream):
            if not (paths := segments(Path(stream), first, last, with_next=True)):
                raise VcmError("holds no segments of its own; give the folder of one camera")
            with closing(_clips_of(paths, in_hand, on_loss)) as clips:
                yield from cut(clips, names, first, last, lambda loss: reporter(on_loss)(f"{in_hand[0]}{loss}"))
    else:
        with reading(stream) as reader:
            yield from cut(reader.series(), names, first, last, reporter(on_loss))


def extract(
    stream: bytes | PathLike,
    uses: str | Iterable[str] = "all",
    *,
    start: PositionLike = 1,
    end: PositionLike | None = None,
    on_loss: Callable[[str], None] | None = None,
) -> bytes:
    """Keep only some of a stream's layers, or a part of a clip or an archive, without coding anything again.

    Args:
        stream: The bytes or the path of an image's or a clip's stream, or a folder of segments, which are joined.
        uses: What the result is for, as in `encode`.
        start: The first frame that is wanted: its number, seconds such as `"3s"` or a `timedelta`, or a time of day
            in ISO 8601 or as a `datetime`. A clip is cut at the last intra frame at or before it.
        end: The last frame that is wanted. A clip with a VVC picture goes on to the end of that intra period.
        on_loss: Is told of each damaged or missing part of a clip, in place of a `VcmWarning`. The rest is kept.

    Returns:
        The bytes of a `.vcm` file.

    Example:
        >>> base = vcm.extract("photo.vcm", "machines")
        >>> event = vcm.extract("archive/gate", start="2027-01-02T14:30:00", end="2027-01-02T14:30:10")
    """
    return b"".join(extracted_packets(stream, uses, start, end, on_loss))


class _Joined:
    """Packets as a file."""

    def __init__(self, packets: Iterable[bytes]) -> None:
        self._packets = filter(None, packets)

    def read1(self, _: int) -> bytes:
        return next(self._packets, b"")


def record(packets: Iterable[bytes], folder: PathLike, segment: float = 60) -> None:
    """Write a clip as an archive of segments, each a clip of its own. A name that is taken is an error.

    Args:
        packets: The clip's bytes as they come, such as `encode_clip` gives.
        folder: Where the segments go. Each is named after its time of day in UTC, or else after its first frame.
        segment: A segment ends at the first intra frame after so many seconds.

    Example:
        >>> vcm.record(vcm.encode_clip("rtsp://camera/stream", "machines"), "archive/gate", 60)
    """
    check_segment(segment)
    reader = ClipReader(_Joined(packets))
    with Recorder(reader, make_folder(folder), segment) as recorder:
        for packet in reader:
            recorder.add(packet)


def info(stream: bytes | PathLike) -> dict[str, Any]:
    """Describe a stream.

    Args:
        stream: The bytes or the path of an image's or a clip's stream.

    Returns:
        Its `width`, `height`, `bytes`, `bpp`, the `uses` that it serves, and its `layers`, each with its `name`,
        `quality`, rate and any `damage`. A clip also has `frames`, `fps`, `seconds`, `kbps`, `intra_frames`
        and `taken`, its first frame's time of day, if it states one.

    Example:
        >>> vcm.info("photo.vcm")["bpp"]
    """
    if is_image_stream(stream):
        with opened(stream) as data:
            return container.describe(data)
    with reading(stream) as reader:
        return clip_uses.describe(reader)
