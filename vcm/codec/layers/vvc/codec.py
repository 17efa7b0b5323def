"""A picture in VVC (ITU-T H.266), coded by VVenC, and decoded through the learned post-filter that its header names."""

import warnings
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

from vcm.codec.bitstream.container import Layer
from vcm.codec.bitstream.headers import VVC_DECODER_ID, LayerHeader, Payload
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec
from vcm.codec.layers.table import LayerKind
from vcm.codec.layers.vvc.clips import CLOSED_PERIOD, SequenceEncoder, decode_sequence
from vcm.codec.layers.vvc.pictures import (
    VvencEncoder,
    decode_vvc_layer,
    decoder_limit,
    picture_at_source,
    qp_of_quality,
)
from vcm.codec.layers.vvc.yuv import frame_to_rgb
from vcm.codec.model import Model, Weights
from vcm.core.errors import StreamError, VcmWarning
from vcm.core.types import Pixels


class VvcCodec(LayerCodec):
    _pixels: Pixels

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        VvencEncoder()  # Fails now if there is none, before anything is written.
        return [LayerHeader(kind, quality, model.current("post-filter").decoder_id)]

    def encode(self, source: InputFrame, gap: int) -> bytes:
        return VvencEncoder().encode(source.pixels, qp_of_quality(self.quality))

    def period_encoder(self, rate: Fraction) -> SequenceEncoder:
        return SequenceEncoder(VvencEncoder(), self.size, rate, qp_of_quality(self.quality), CLOSED_PERIOD)

    def decode(self, payload: bytes, gap: int) -> None:
        self._pixels = decode_vvc_layer(payload, self.size)

    def frames(self, payload: Payload) -> Iterator[int]:
        if isinstance(self.header, Layer):
            yield from super().frames(payload)
            return
        number, end = payload.frame, payload.frame + payload.count
        for picture in decode_sequence(payload.data, decoder_limit(self.size)):
            if number < end:
                self._pixels = picture_at_source(frame_to_rgb(picture.frame), self.size)
                yield number
            number += 1
        if number != end:
            raise StreamError(f"the VVC bitstream at frame {payload.frame} does not hold {payload.count} pictures")

    @cached_property
    def _post_filter(self) -> Weights | None:
        if self.header.decoder_id == VVC_DECODER_ID:
            return None
        try:
            return self.model.named("post-filter", self.header.decoder_id)
        except StreamError:
            message = (
                f"the model lacks the post-filter {self.header.decoder_id.hex()}, so the VVC picture is unfiltered"
            )
            warnings.warn(message, VcmWarning, stacklevel=2)
            return None

    def picture(self, options: DecoderOptions) -> Pixels:
        if options.unfiltered or self._post_filter is None:
            return self._pixels
        return self._post_filter.module.filtered(self._pixels, qp_of_quality(self.quality), window=options.window)
