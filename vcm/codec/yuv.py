"""Between RGB and full-range BT.601 YUV 4:2:0, and decoding video bitstreams in process."""

import av
import numpy as np
from av.video.reformatter import ColorRange, Interpolation

from vcm.errors import StreamError
from vcm.types import Pixels, Size

# Without the extra flags swscale takes shortcuts that cost an anchor up to 0.5 dB.
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.BITEXACT


def to_yuv420(image: Pixels, size: Size, pixel_format: str = "yuv420p10le") -> bytes:
    """Scale to an even `size` and give the raw planes."""
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24").reformat(
        *size,
        pixel_format,
        interpolation=_ACCURATE | Interpolation.FULL_CHR_H_INP,
        dst_color_range=ColorRange.JPEG,
        threads=1,
    )
    sample = np.dtype("<u2" if pixel_format.endswith("le") else "u1")
    return b"".join(
        np.frombuffer(memoryview(plane), sample).reshape(plane.height, -1)[:, : plane.width].tobytes()
        for plane in frame.planes
    )


def decode_picture(data: bytes, decoder: str, max_pixels: int | None = None) -> Pixels:
    """Decode the one picture of a raw bitstream, on one thread."""
    context = av.CodecContext.create(decoder, "r")
    context.thread_count = 1
    if max_pixels is not None:
        context.options = {"max_pixels": str(max_pixels)}
    try:
        frames = [*context.decode(av.Packet(data)), *context.decode(None)]
    except av.FFmpegError as error:
        raise StreamError(f"the {decoder} decoder refused the bitstream: {error.strerror}") from error
    if len(frames) != 1 or not isinstance(frames[0], av.VideoFrame):
        raise StreamError(f"the {decoder} bitstream holds {len(frames)} pictures, not one")
    rgb = frames[0].reformat(
        format="rgb24",
        interpolation=_ACCURATE | Interpolation.FULL_CHR_H_INT,
        src_color_range=ColorRange.JPEG,
        threads=1,
    )
    return np.array(rgb.to_ndarray(), np.uint8)
