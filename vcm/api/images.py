"""The public functions on one image or stream. torch is imported when first needed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

from PIL import Image

from vcm.codec.stream.container import Stream
from vcm.core.errors import naming
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_pixels
from vcm.system.files import PathLike, read_bytes

if TYPE_CHECKING:
    from vcm.codec.decoder import Picture
    from vcm.codec.encoder import PictureCodec
    from vcm.codec.model import Model


@cache
def shipped_model() -> Model:
    from vcm.codec.model import Model

    return Model()


@contextmanager
def opened(stream: bytes | PathLike) -> Iterator[bytes]:
    if isinstance(stream, bytes | bytearray | memoryview):
        yield bytes(stream)
    else:
        with naming(stream):
            yield read_bytes(stream)


def encode(
    image: Pixels | Image.Image | PathLike,
    uses: str | Iterable[str] = "all",
    *,
    quality: float | None = None,
    bpp: float | None = None,
    picture_quality: float | None = None,
    picture_codec: PictureCodec = "learned",
    effort: int = 0,
    model: Model | None = None,
    sample_range: tuple[float, float] | None = None,
) -> bytes:
    """Code an image into a stream with the layers that `uses` need.

    `quality` (1 to 6, default 3) holds for every layer unless `picture_quality` is given. `bpp` chooses whichever
    qualities are not given, so that the whole stream has that rate. `effort` (0 to 10) trades time for fewer bits.
    `sample_range` gives the values of deep samples that become black and white.
    """
    pixels = as_pixels(image, sample_range)
    from vcm.codec.encoder import encode_image

    return encode_image(model or shipped_model(), pixels, uses, quality, bpp, picture_quality, picture_codec, effort)


def decode(stream: bytes | PathLike, *, model: Model | None = None) -> Picture:
    """Decode the picture, or a preview if the stream has the objects layer but no picture layer."""
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        from vcm.codec.decoder import decode_picture

        return decode_picture(model or shipped_model(), parsed)


def infer(
    stream: bytes | PathLike, task: str, *, network: str | None = None, model: Model | None = None
) -> list[Prediction]:
    """Run a task on a stream, with no pixels decoded. Predictions come best first; classification gives five."""
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        from vcm.codec.decoder import infer_stream

        return infer_stream(model or shipped_model(), parsed, task, network)
