"""The public functions that read a stream's layers without decoding them, for images and clips alike."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from vcm.api.clips import reading
from vcm.api.images import opened
from vcm.codec.bitstream import clip_uses
from vcm.codec.bitstream import uses as image_uses
from vcm.codec.bitstream.container import MAGIC
from vcm.system.files import PIPE, PathLike


def is_image_stream(stream: bytes | PathLike) -> bool:
    """Anything else is searched for a clip, which may be entered anywhere. A pipe is always taken for a clip."""
    if not isinstance(stream, str | os.PathLike):
        return bytes(stream[:2]) == MAGIC
    if Path(stream) == PIPE or not os.access(stream, os.R_OK) or not Path(stream).is_file():
        return False
    with open(stream, "rb") as file:
        return file.read(2) == MAGIC


def extract(stream: bytes | PathLike, uses: str | Iterable[str], *, start: int = 1) -> bytes:
    """Keep only the layers that `uses` need, without coding anything again.

    A clip begins at its first intra frame at or after the frame `start`.
    """
    if is_image_stream(stream):
        with opened(stream) as data:
            return image_uses.extract(data, uses)
    with reading(stream) as reader:
        return b"".join(clip_uses.extract(reader, uses, start))


def info(stream: bytes | PathLike) -> dict[str, Any]:
    """Describe a stream: its size, rate, layers and the uses that they serve."""
    if is_image_stream(stream):
        with opened(stream) as data:
            return image_uses.info(data)
    with reading(stream) as reader:
        return clip_uses.info(reader)
