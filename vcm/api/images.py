"""The public functions on one image or stream. torch is imported when first needed."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Literal

from PIL import Image

from vcm.codec.bitstream.container import Stream
from vcm.core.errors import UsageError, naming
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_pixels
from vcm.system.files import PathLike, read_bytes

if TYPE_CHECKING:
    from vcm.codec.layers.picture.look import LookName
    from vcm.codec.pipeline.decoder import Picture
    from vcm.codec.pipeline.encoder import PictureCodec
    from vcm.codec.pipeline.model import Model
    from vcm.codec.pipeline.region_sources import Regions


@cache
def shipped_model() -> Model:
    from vcm.codec.pipeline.model import Model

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
    view: int | None = None,
    regions: Regions | Iterable[Sequence[float]] | PathLike | None = None,
) -> bytes:
    """Code an image into a stream with the layers that `uses` need.

    `quality` (1 to 6, default 3) holds for every layer unless `picture_quality` is given. `bpp` chooses whichever
    qualities are not given, so that the whole stream has that rate. `effort` (0 to 10) trades time for fewer bits.
    `sample_range` gives the values of deep samples that become black and white.

    The base halves a large image for as long as its long side stays at least `view` (default 640). With `regions`,
    which is a `Regions` or the source of one, it spends its bits there.
    """
    pixels = as_pixels(image, sample_range)
    from vcm.codec.pipeline.encoder import DEFAULT_VIEW, Attention, encode_image
    from vcm.codec.pipeline.region_sources import Regions

    model, boxes, attention = model or shipped_model(), None, None
    if regions is not None:
        source = regions if isinstance(regions, Regions) else Regions(regions, device=str(model.device))
        boxes = source.boxes(pixels, os.path.abspath(image) if isinstance(image, str | os.PathLike) else None)
    if view is not None or regions is not None:
        attention = Attention(DEFAULT_VIEW if view is None else view, boxes)
    return encode_image(model, pixels, uses, quality, bpp, picture_quality, picture_codec, effort, attention)


def decode(
    stream: bytes | PathLike,
    *,
    model: Model | None = None,
    upscale: int = 1,
    denoise: bool = False,
    look: Literal["plain", "sharp"] = "plain",
    crop: Sequence[int] | None = None,
    unfiltered: bool = False,
) -> Picture:
    """Decode the picture. With no picture layer it is the base's, or else a preview from the objects layer.

    `upscale=2`, `denoise` and `look="sharp"` each choose another decoder. `crop` is x, y, width and height in the
    source's pixels, and the decoder's network then runs only there. `unfiltered` skips a VVC picture's post-filter.
    """
    if upscale not in (1, 2) or look not in ("plain", "sharp"):
        raise UsageError(f"upscale is 1 or 2, and look is plain or sharp, not {upscale} and {look}")
    asked: dict[LookName, bool] = {"upscale": upscale == 2, "denoise": denoise, "sharp": look == "sharp"}
    if len(names := [name for name, wanted in asked.items() if wanted]) > 1:
        raise UsageError(f"{' and '.join(names)} are different decoders; choose one")
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        from vcm.codec.pipeline.decoder import decode_picture

        return decode_picture(model or shipped_model(), parsed, next(iter(names), None), crop, unfiltered)


def infer(
    stream: bytes | PathLike,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    skip_head: bool = False,
) -> list[Prediction]:
    """Run a task on a stream. Predictions come best first; classification gives five.

    It reads a feature layer if one fits, else the base through a head, else runs `network` on the base's picture.
    `skip_head` passes over the head on the base: slower, and more accurate at high qualities.
    """
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        from vcm.codec.pipeline.decoder import infer_stream

        return infer_stream(model or shipped_model(), parsed, task, network, skip_head)
