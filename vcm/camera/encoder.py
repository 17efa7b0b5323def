"""From an image to a stream that holds its base."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

from PIL import Image

from vcm.camera.weights import read_weights
from vcm.codec.layers.base_coder import DEFAULT_VIEW, BaseCoder, halvings_for, view_of
from vcm.codec.stream.container import DEFAULT_QUALITY, Kind, Layer, Stream, check_size, stored_quality
from vcm.codec.stream.rate_control import nearest_rate
from vcm.core.boxes import Box, checked_box
from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels
from vcm.data.images import as_pixels, size_of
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


@cache
def exported_camera() -> Camera:
    return Camera()
