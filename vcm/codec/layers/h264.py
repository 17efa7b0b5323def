"""A clip's picture in H.264, coded by x264 in low delay. It takes more bits than VVC, but keeps up with a camera."""

from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.video.reformatter import ColorRange

from vcm.codec.bitstream.headers import LayerHeader
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec
from vcm.codec.layers.table import LayerKind
from vcm.codec.layers.vvc.pictures import decoder_limit
from vcm.codec.layers.vvc.yuv import decoding_errors, frame_to_rgb, new_decoder
from vcm.codec.model import Model
from vcm.core.errors import StreamError, VcmError
from vcm.core.types import Pixels

_OPTIONS = {"preset": "veryfast", "tune": "zerolatency", "x264-params": "keyint=infinite:scenecut=0:info=0"}
_LONGEST_SIDE = 16384


def crf_of_quality(quality: float) -> float:
    """Quality 5 is x264's own default."""
    return 48 - 5 * quality


class H264Codec(LayerCodec):
    """Each payload is one picture, and each intra period is a bitstream of its own."""

    _context: av.VideoCodecContext
    _frame: av.VideoFrame
    _count: int

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        if "libx264" not in av.codecs_available:
            raise VcmError("this build of PyAV has no x264; give --picture-codec vvc or learned")
        return super().headers(model, kind, quality, has_inter_frames)

    def encode(self, source: InputFrame, gap: int) -> bytes:
        if max(self.size) > _LONGEST_SIDE:
            raise VcmError(f"H.264 holds sides of up to {_LONGEST_SIDE} pixels; give --picture-codec learned")
        spare = (0, self.size.height % 2), (0, self.size.width % 2), (0, 0)
        pixels = np.pad(source.pixels, spare, "edge") if any(map(any, spare)) else np.ascontiguousarray(source.pixels)
        if not gap:
            self._context = context = cast(av.VideoCodecContext, av.CodecContext.create("libx264", "w"))
            context.height, context.width, _ = pixels.shape
            context.pix_fmt, context.color_range, context.thread_count = "yuv420p", ColorRange.JPEG, 1
            # x264's rate factor allows for how long a frame is seen. At a fixed rate, a quality means one thing.
            context.framerate, context.time_base, self._count = Fraction(25), Fraction(1, 25), 0
            context.options = {**_OPTIONS, "crf": f"{crf_of_quality(self.quality):g}"}
        frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
        frame = frame.reformat(format="yuv420p", dst_color_range=ColorRange.JPEG, threads=1)
        frame.pts, self._count = self._count, self._count + 1
        return b"".join(map(bytes, self._context.encode(frame)))

    def decode(self, payload: bytes, gap: int) -> None:
        if not gap:
            self._context = new_decoder("h264", decoder_limit(self.size))
        with decoding_errors("h264"):
            frames = self._context.decode(av.Packet(payload)) if payload else []
        if [(one.width, one.height) for one in frames] != [tuple(side + side % 2 for side in self.size)]:
            raise StreamError("the H.264 picture is damaged")
        (self._frame,) = frames

    def picture(self, options: DecoderOptions) -> Pixels:
        return np.ascontiguousarray(frame_to_rgb(self._frame)[: self.size.height, : self.size.width])
