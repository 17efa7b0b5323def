"""Between RGB and full-range BT.601 YUV 4:2:0, and decoding video bitstreams in process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import av
import numpy as np
from av.video.reformatter import ColorRange, Interpolation

from vcm.core.errors import StreamError
from vcm.core.types import Pixels, Size

PIXEL_FORMATS = {8: "yuv420p", 10: "yuv420p10le"}
"""By bit depth."""

# Without the extra flags swscale takes shortcuts that cost an anchor up to 0.5 dB.
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.BITEXACT


def to_yuv420(image: Pixels, size: Size, bit_depth: int = 10) -> bytes:
    """Scale to an even `size` and give the raw planes. Each chroma sample lies at the centre of its four pixels."""
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24").reformat(
        *size,
        PIXEL_FORMATS[10],
        interpolation=_ACCURATE | Interpolation.FULL_CHR_H_INP,
        dst_color_range=ColorRange.JPEG,
        threads=1,
    )
    planes = planes_of(frame)
    if bit_depth == 8:
        # swscale puts grey at the middle of the range, which at 8 bits is half a level under the standard's 128.
        levels = (plane * (255 / 1023) + shift for plane, shift in zip(planes, (0, 0.5, 0.5), strict=True))
        planes = [one.round().clip(0, 255).astype(np.uint8) for one in levels]
    return b"".join(plane.tobytes() for plane in planes)


def planes_of(frame: av.VideoFrame) -> list[np.ndarray]:
    sample = np.dtype("<u2" if frame.format.name.endswith("le") else "u1")
    return [
        np.frombuffer(memoryview(plane), sample).reshape(plane.height, -1)[:, : plane.width] for plane in frame.planes
    ]


def new_decoder(decoder: str, max_pixels: int | None) -> av.VideoCodecContext:
    """On one thread."""
    context = cast(av.VideoCodecContext, av.CodecContext.create(decoder, "r"))
    context.thread_count = 1
    if max_pixels is not None:
        context.options = {"max_pixels": str(max_pixels)}
    return context


@contextmanager
def decoding_errors(decoder: str) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise StreamError(f"the {decoder} decoder refused the bitstream: {error.strerror}") from error


@contextmanager
def open_decoder(decoder: str, max_pixels: int | None) -> Iterator[av.VideoCodecContext]:
    """A decoder whose failures become stream errors."""
    with decoding_errors(decoder):
        yield new_decoder(decoder, max_pixels)


def picture_size(data: bytes, decoder: str) -> Size:
    """As the headers of a raw bitstream state it."""
    with open_decoder(decoder, None) as context:
        context.parse(data)
        context.parse(None)
        return Size(context.width, context.height)


def decode_frame(data: bytes, decoder: str, max_pixels: int | None = None) -> av.VideoFrame:
    """Decode the one picture of a raw bitstream."""
    with open_decoder(decoder, max_pixels) as context:
        frames = [*context.decode(av.Packet(data)), *context.decode(None)]
    if len(frames) != 1:
        raise StreamError(f"the {decoder} bitstream holds {len(frames)} pictures, not one")
    return frames[0]


def decode_picture(data: bytes, decoder: str, max_pixels: int | None = None) -> Pixels:
    return frame_to_rgb(decode_frame(data, decoder, max_pixels))


def frame_to_rgb(frame: av.VideoFrame) -> Pixels:
    rgb = frame.reformat(
        format="rgb24",
        interpolation=_ACCURATE | Interpolation.FULL_CHR_H_INT,
        src_color_range=ColorRange.JPEG,
        threads=1,
    )
    return np.array(rgb.to_ndarray(), np.uint8)
