"""From an image, or from frames as they come, to a stream that holds its base. The package's `__init__` offers them."""

import time
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.interface import EncoderOptions
from vcm.codec.model import shipped_model
from vcm.codec.pipeline.clips import Pacing, encode_frames
from vcm.codec.pipeline.encoder import encode_image
from vcm.codec.pipeline.plan import plan_for
from vcm.core.boxes import Box, checked_box
from vcm.core.errors import warn
from vcm.core.types import Pixels
from vcm.data.images import as_pixels
from vcm.data.video.clip import DEFAULT_RATE, TimedFrame, frame_rate
from vcm.live.link import machine_name
from vcm.live.sender import Sender
from vcm.system.files import PathLike
from vcm.system.times import origin_at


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


def _on_arrival(frames: Iterable[Pixels], has_rate: bool, arrivals: list[float]) -> Iterator[TimedFrame]:
    """`arrivals` is left with the first frame's."""
    for frame in frames:
        now = time.monotonic()
        arrivals[:] = arrivals or [now]
        yield TimedFrame(frame, None if has_rate else Fraction(now - arrivals[0]))


def encode_clip(
    frames: Iterable[Pixels | Image.Image | PathLike],
    *,
    quality: float | None = None,
    fps: Fraction | float | str | None = None,
    intra_period: int = DEFAULT_INTRA_PERIOD,
    frame_step: int = 1,
    view: int | None = None,
    regions: Iterable[Box] | None = None,
    is_live: bool = False,
    wants_entry: Callable[[], bool] | None = None,
) -> Iterator[bytes]:
    """Gives each frame's packet before it takes the next frame. Joined, the packets are the clip.

    A live clip states the time of day, and with no `fps` each frame is timed as it comes. Any other has 30 a second.
    A new intra period begins whenever `wants_entry` returns true.
    """
    model, arrivals = shipped_model(), list[float]()
    pacing = Pacing(intra_period, frame_step, (lambda: origin_at(arrivals[0])()) if is_live else None, wants_entry)
    headers = plan_for(model, "machines", None, True, pacing.has_inter_frames).headers(quality)
    timed = _on_arrival(map(as_pixels, frames), fps is not None or not is_live, arrivals)
    rate = frame_rate(DEFAULT_RATE if fps is None else fps)
    return encode_frames(model, headers, timed, rate, pacing, _options(view, regions))


def send(
    frames: Iterable[Pixels | Image.Image | PathLike],
    address: str,
    *,
    name: str | None = None,
    certificate: PathLike | None = None,
    token: str | None = None,
    unsent: PathLike | None = None,
    stop: Callable[[], bool] | None = None,
    on_loss: Callable[[str], None] | None = None,
    **coding: Any,
) -> None:
    """Code frames as they come, and send their base to a `Server`. It connects again for ever, with an intra frame.

    Args:
        frames: Arrays of height x width x 3, Pillow images or paths.
        address: `tcp://HOST:PORT`. Any address but loopback uses TLS, and needs a token.
        name: The `source` of this camera's rows, and its folder in the archive. The default is the machine's.
        certificate: A PEM file to trust in place of the system's authorities: the server's own, or its issuer's.
        token: The server's. The default is the variable `VCM_TOKEN`.
        unsent: A file for the frames that have not reached the server when this ends.
        stop: After the last frame, the server is waited for until this returns true.
        on_loss: Is told of breaks and dropped frames, from any thread, in place of a `VcmWarning`.
        coding: `quality`, `fps`, `intra_period`, `frame_step`, `view` and `regions`. With no `fps`, each frame is
            timed as it comes.

    Example:
        >>> vcm.send(frames, "tcp://localhost:9000", name="gate")
    """
    sender = Sender(address, machine_name() if name is None else name, token, certificate, on_loss or warn)
    packets = encode_clip(frames, is_live=True, wants_entry=sender.wants_entry, **coding)
    sender.send(packets, stop, None if unsent is None else Path(unsent))
