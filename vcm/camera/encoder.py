"""From an image, or from frames as they come, to a stream that holds its base."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache
from pathlib import Path

from PIL import Image

from vcm.camera.weights import read_weights
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD, NO_DECODER, Entry, storable_rate
from vcm.codec.bitstream.clip_writer import Coders, check_pacing, clip_packets
from vcm.codec.bitstream.container import DEFAULT_QUALITY, Kind, Layer, Stream, check_size, stored_quality
from vcm.codec.bitstream.rate_control import nearest_rate
from vcm.codec.entropy.array_conv import under
from vcm.codec.inter.coder import InterCoder
from vcm.codec.layers.base.coder import DEFAULT_VIEW, BaseCoder, halvings_for, view_of
from vcm.codec.layers.base.frames import BaseFrames
from vcm.core.boxes import Box, checked_box
from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels, Size
from vcm.data.images import as_pixels, size_of
from vcm.data.video.clip import DEFAULT_RATE, frame_rate
from vcm.system.files import PathLike

KIND = "camera"
WEIGHTS = Path(__file__).with_name("base.safetensors")
"""Only an exported package has this file."""


class Camera:
    def __init__(self, weights: PathLike = WEIGHTS) -> None:
        arrays, description = read_weights(weights)
        if description.get("kind") != KIND:
            raise VcmError(f"{weights}: holds {description.get('kind')} weights, not those of `vcm export`")
        self._coder, self.decoder_id = BaseCoder(arrays), bytes.fromhex(description["decoder_id"])
        self._inter_weights, self._inter_id = under(arrays, "inter"), bytes.fromhex(description["inter_id"])

    def encode(
        self,
        image: Pixels | Image.Image | PathLike,
        *,
        quality: float | None = None,
        bpp: float | None = None,
        view: int = DEFAULT_VIEW,
        regions: Iterable[Box] | None = None,
        sample_range: tuple[float, float] | None = None,
    ) -> bytes:
        """Gives what `vcm.encode(image, "machines")` does. `regions` are boxes: x, y, width and height."""
        if quality is not None and bpp is not None:
            raise UsageError("bpp chooses the quality; give one or the other")
        fixed = stored_quality(DEFAULT_QUALITY if quality is None else quality)
        boxes, pixels = None if regions is None else list(map(checked_box, regions)), as_pixels(image, sample_range)
        check_size(size := size_of(pixels))
        seen = view_of(pixels, halvings := halvings_for(size, view))

        def stream_at(quality: float) -> bytes:
            payload, _ = self._coder.encode(seen, size, halvings, quality, boxes)
            return Stream(size, (Layer(Kind.BASE, quality, self.decoder_id, payload),)).to_bytes()

        return stream_at(fixed) if bpp is None else nearest_rate(stream_at, bpp, size.pixels)

    def encode_clip(
        self,
        frames: Iterable[Pixels | Image.Image | PathLike],
        *,
        quality: float | None = None,
        fps: Fraction | float | str = DEFAULT_RATE,
        intra_period: int = DEFAULT_INTRA_PERIOD,
        frame_step: int = 1,
        view: int = DEFAULT_VIEW,
        regions: Iterable[Box] | None = None,
    ) -> Iterator[bytes]:
        """Gives each frame's packet before it takes the next frame. Joined, the packets are the clip."""
        check_pacing(intra_period, frame_step)
        fixed, rate = stored_quality(DEFAULT_QUALITY if quality is None else quality), storable_rate(frame_rate(fps))
        boxes, is_predicted = (
            None if regions is None else list(map(checked_box, regions)),
            intra_period * frame_step > 1,
        )
        if is_predicted and not self._inter_weights:
            raise VcmError(
                "this package has no inter coding; export it from a model that has, or use an intra period of 1"
            )
        inter, ids = (
            InterCoder(self._inter_weights, 1) if is_predicted else None,
            (self.decoder_id, self._inter_id if is_predicted else NO_DECODER),
        )

        def coders(size: Size) -> Coders:
            code = BaseFrames(self._coder, inter, size, fixed).coder(view, None if boxes is None else lambda _: boxes)
            return Coders(
                Entry(1, size, rate, frame_step, None, NO_DECODER, NO_DECODER, None, fixed, ids), {"base": code}
            )

        return (packet.to_bytes() for packet in clip_packets(map(as_pixels, frames), coders, intra_period))


@cache
def exported_camera() -> Camera:
    return Camera()
