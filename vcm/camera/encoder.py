"""From an image, or from frames as they come, to a stream that holds its base. The package's `__init__` offers both."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

from PIL import Image

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.interface import EncoderOptions
from vcm.codec.model import shipped_model
from vcm.codec.pipeline.clips import Pacing, encode_frames
from vcm.codec.pipeline.encoder import encode_image
from vcm.codec.pipeline.plan import plan_for
from vcm.core.boxes import Box, checked_box
from vcm.core.types import Pixels
from vcm.data.images import as_pixels
from vcm.data.video.clip import DEFAULT_RATE, frame_rate
from vcm.system.files import PathLike


def _options(view: int | None, regions: Iterable[Box] | None) -> EncoderOptions:
    boxes = None if regions is None else list(map(checked_box, regions))
    return EncoderOptions(view, None if boxes is None else lambda _: boxes)


def encode(
    image: Pixels | Image.Image | PathLike,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    view: int | None = None,
    regions: Iterable[Box] | None = None,
    sample_range: tuple[float, float] | None = None,
) -> bytes:
    """Gives what `vcm.encode(image, "machines")` does. `regions` are boxes: x, y, width and height."""
    plan = plan_for(shipped_model(), "machines")
    plan.headers(quality)  # A bad quality is refused before the image is read.
    return encode_image(plan, as_pixels(image, sample_range), quality, None, bpp, _options(view, regions))


def encode_clip(
    frames: Iterable[Pixels | Image.Image | PathLike],
    *,
    quality: float | None = None,
    fps: Fraction | float | str = DEFAULT_RATE,
    intra_period: int = DEFAULT_INTRA_PERIOD,
    frame_step: int = 1,
    view: int | None = None,
    regions: Iterable[Box] | None = None,
) -> Iterator[bytes]:
    """Gives each frame's packet before it takes the next frame. Joined, the packets are the clip."""
    model, pacing = shipped_model(), Pacing(intra_period, frame_step)
    headers = plan_for(model, "machines", None, True, pacing.has_inter_frames).headers(quality)
    return encode_frames(model, headers, map(as_pixels, frames), frame_rate(fps), pacing, _options(view, regions))
