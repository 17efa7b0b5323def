"""The VVC anchor: VVenC over MPEG VCM's grid of QPs and scales."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.clips import (
    CLOSED_PERIOD,
    PARAMETERS,
    Configuration,
    SequenceEncoder,
    checked_pictures,
    decode_sequence,
)
from vcm.codec.layers.vvc.headers import first_qp
from vcm.codec.layers.vvc.pictures import FIXED_QP_OPTIONS, INTRA_PARAMETERS, Preset, VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.types import Pixels, Point
from vcm.data.video.reader import Clip
from vcm_anchors.grid import CONVERSION, QPS, SCALES, Qp, Scale
from vcm_anchors.pacing import FrameStep, IntraPeriod, PacedCodec

if TYPE_CHECKING:
    from vcm.codec.layers.vvc.post_filter import VvcFilter


def _filter(purpose: str, paths: tuple[Path, ...]) -> "VvcFilter[Any]":
    from vcm.codec.model import Model  # Only a filter needs torch.

    return Model(paths).current("post-filter" if purpose == "picture" else "machine-filter").module


class Vvenc(PacedCodec):
    """`configuration`, `intra_period` and `frame_step` apply to clips.

    `filter` runs a filter of `model` on each decoded picture.
    """

    def __init__(
        self,
        preset: Preset = "medium",
        qp: tuple[Qp, ...] = QPS,
        scale: tuple[Scale, ...] = SCALES,
        ffmpeg: str | None = None,
        configuration: Configuration = "low-delay",
        filter: Literal["picture", "machines"] | None = None,
        model: tuple[Path, ...] = (),
        intra_period: IntraPeriod = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[FrameStep, ...] = (1,),
    ) -> None:
        self._filter = _filter(filter, model) if filter else None
        self._encoder, self._configuration = VvencEncoder(preset, ffmpeg), configuration
        self._set_grid(scale, qp)
        self._set_pacing(0 if configuration == "all-intra" else intra_period, frame_step)

    def identity(self) -> dict[str, Any]:
        return {
            "preset": self._encoder.preset,
            "options": " ".join((*FIXED_QP_OPTIONS, INTRA_PARAMETERS)),
            **self._encoder.versions(),
            **CONVERSION,
            # Streams that were cached without this key end in a warning, which counted as bits.
            **({"trimmed": True} if self._encoder.preset in ("faster", "fast") else {}),
        }

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._encoder.encode(image, int(point["qp"]), int(point["scale"]))

    def decode(self, data: bytes) -> Pixels:
        pixels = decode_picture(data, "vvc")
        return self._filter.filtered(pixels, first_qp(data, self._encoder.ffmpeg)) if self._filter else pixels

    def decoder_identity(self) -> dict[str, Any]:
        return {"filter": self._filter.decoder_id.hex()} if self._filter else {}

    @property
    def _parameters(self) -> str:
        is_closed = self._configuration == "random-access" and self._intra_period
        return CLOSED_PERIOD if is_closed else PARAMETERS[self._configuration]

    def clip_identity(self) -> dict[str, Any]:
        options = " ".join((*FIXED_QP_OPTIONS, self._parameters))
        return {**self.identity(), "configuration": self._configuration, "options": options, **self._pacing_identity()}

    def _encode_period(self, clip: Clip, point: Point) -> bytes:
        qp, scale, parameters = int(point["qp"]), int(point["scale"]), self._parameters
        with SequenceEncoder(self._encoder, clip.size, clip.rate, qp, parameters, scale, replay=clip.frames) as encoder:
            for frame in clip.frames():
                encoder.add(frame)
            return encoder.finish()

    def _decode_frames(self, data: bytes) -> Iterator[Pixels]:
        pictures = checked_pictures(decode_sequence(data), self._configuration, self._has_short_periods)
        if not (post_filter := self._filter):
            return pictures
        qp = first_qp(data, self._encoder.ffmpeg)
        return (post_filter.filtered(pixels, qp) for pixels in pictures)
