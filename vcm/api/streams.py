"""The public functions that read a stream's layers without decoding them, for images and clips alike."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from vcm.codec.bitstream import clip_uses, container
from vcm.codec.bitstream.clip_reader import ClipReader, LossHandler
from vcm.codec.bitstream.container import Stream
from vcm.codec.bitstream.headers import IMAGE_MAGIC
from vcm.codec.layers.table import parse_uses
from vcm.core.errors import VcmError, VcmWarning, naming
from vcm.system.files import PIPE, PathLike, read_bytes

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
                yield ClipReader(file)
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise VcmError(f"cannot read: {error.strerror}") from error


def reporter(on_loss: Callable[[str], None] | None) -> LossHandler:
    return lambda loss: on_loss(str(loss)) if on_loss else warnings.warn(str(loss), VcmWarning, stacklevel=2)


def is_image_stream(stream: bytes | PathLike) -> bool:
    """Anything else is searched for a clip, which may be entered anywhere. A pipe is always taken for a clip."""
    if not isinstance(stream, str | os.PathLike):
        return bytes(stream[:2]) == IMAGE_MAGIC
    if Path(stream) == PIPE or not os.access(stream, os.R_OK) or not Path(stream).is_file():
        return False
    with open(stream, "rb") as file:
        return file.read(2) == IMAGE_MAGIC


def extracted_packets(
    stream: bytes | PathLike, uses: str | Iterable[str], start: int, on_loss: Callable[[str], None] | None
) -> Iterator[bytes]:
    names = parse_uses(uses)
    if is_image_stream(stream):
        with opened(stream) as data:
            parsed = Stream.from_bytes(data)
            yield Stream(parsed.size, parsed.layers_for(names)).to_bytes()
    else:
        with reading(stream) as reader:
            yield from clip_uses.extract(reader, names, start, reporter(on_loss))


def extract(
    stream: bytes | PathLike,
    uses: str | Iterable[str] = "all",
    *,
    start: int = 1,
    on_loss: Callable[[str], None] | None = None,
) -> bytes:
    """Keep only some of a stream's layers, or the later part of a clip, without coding anything again.

    Args:
        stream: The bytes or the path of an image's or a clip's stream.
        uses: What the result is for, as in `encode`.
        start: The first frame that is wanted. A clip is cut at the last intra frame at or before it.
        on_loss: Is told of each damaged or missing part of a clip, in place of a `VcmWarning`. The rest is kept.

    Returns:
        The bytes of a `.vcm` file.

    Example:
        >>> base = vcm.extract("photo.vcm", "machines")
    """
    return b"".join(extracted_packets(stream, uses, start, on_loss))


def info(stream: bytes | PathLike) -> dict[str, Any]:
    """Describe a stream.

    Args:
        stream: The bytes or the path of an image's or a clip's stream.

    Returns:
        Its `width`, `height`, `bytes`, `bpp`, the `uses` that it serves, and its `layers`, each with its `name`,
        `quality`, rate and any `damage`. A clip also has `frames`, `fps`, `seconds`, `kbps` and `intra_frames`.

    Example:
        >>> vcm.info("photo.vcm")["bpp"]
    """
    if is_image_stream(stream):
        with opened(stream) as data:
            return container.describe(data)
    with reading(stream) as reader:
        return clip_uses.describe(reader)
