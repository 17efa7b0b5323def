"""The public functions on clips. They take and give one frame at a time, so memory does not grow with length."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from vcm.api.images import as_pixels, shipped_model
from vcm.codec.stream.clip_container import DEFAULT_INTRA_PERIOD, ClipReader, Loss
from vcm.codec.stream.container import DEFAULT_QUALITY
from vcm.core.errors import UsageError, VcmError, VcmWarning, naming, unknown
from vcm.core.types import Pixels, Prediction
from vcm.data.video.reader import CLIP_TASKS, DEFAULT_RATE, ClipOptions, frame_rate, open_clip
from vcm.system.files import PIPE, PathLike

if TYPE_CHECKING:
    from vcm.codec.model import Model

ClipStream: TypeAlias = bytes | PathLike | io.BufferedIOBase
"""A clip's bytes, its path, `-` for standard input, or a file or pipe that is open for binary reading."""


@dataclass(frozen=True)
class Frame:
    number: int
    """Counts from 1. Lost frames leave a gap."""
    pixels: Pixels
    fps: Fraction
    is_preview: bool


@contextmanager
def reading(stream: ClipStream) -> Iterator[ClipReader]:
    if not isinstance(stream, str | os.PathLike):
        yield ClipReader(stream if isinstance(stream, io.BufferedIOBase) else io.BytesIO(stream))
        return
    with naming(stream):
        try:
            with open(sys.stdin.fileno(), "rb", closefd=False) if Path(stream) == PIPE else open(stream, "rb") as file:
                yield ClipReader(file)
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise VcmError(f"cannot read: {error.strerror}") from error


def _reporter(on_loss: Callable[[str], None] | None) -> Callable[[Loss], None]:
    return lambda loss: on_loss(str(loss)) if on_loss else warnings.warn(str(loss), VcmWarning, stacklevel=2)


def encode_clip(
    source: PathLike | Iterable[Pixels],
    uses: str | Iterable[str] = "all",
    *,
    quality: float = DEFAULT_QUALITY,
    picture_quality: float | None = None,
    intra_period: int = DEFAULT_INTRA_PERIOD,
    frame_step: int = 1,
    model: Model | None = None,
    fps: Fraction | float | str | None = None,
    **layout: Any,
) -> Iterator[bytes]:
    """Code a video file, a folder of frames, or frames as they come. Joined, the packets are the clip.

    With a `frame_step` above 1, the objects layer codes only every so-many-th frame. `layout` takes `size`,
    `bit_depth`, `matrix` and `colour_range`, for files that do not state them.
    """
    from vcm.codec.clip_encoder import ClipPlan, encode_frames

    plan = ClipPlan.for_uses(uses, quality, picture_quality, intra_period, frame_step)
    if isinstance(source, str | os.PathLike):
        clip = open_clip(source, ClipOptions(fps, **layout))
        frames, rate = clip.frames(), clip.rate
    else:
        frames, rate = map(as_pixels, source), frame_rate(fps or DEFAULT_RATE)
    return (packet.to_bytes() for packet in encode_frames(model or shipped_model(), frames, rate, plan))


def decode_clip(
    stream: ClipStream, *, model: Model | None = None, on_loss: Callable[[str], None] | None = None
) -> Iterator[Frame]:
    """Decode a clip's pictures, or previews if it has only the objects layer.

    Damage is told to `on_loss`, or else as a `VcmWarning`, and decoding goes on at the next intra frame.
    """
    with reading(stream) as reader:
        from vcm.codec.clip_decoder import ObjectsDecoder, decode_pictures

        is_preview, report = reader.first.picture_quality is None, _reporter(on_loss)
        if is_preview:
            pictures = ObjectsDecoder(model or shipped_model(), reader).previews(report)
        else:
            pictures = decode_pictures(reader, report)
        for number, pixels in pictures:
            yield Frame(number, pixels, reader.first.rate, is_preview)


def infer_clip(
    stream: ClipStream,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    on_loss: Callable[[str], None] | None = None,
) -> Iterator[tuple[int, list[Prediction]]]:
    """Give each frame's number and predictions, with no pixels decoded. Damage is handled as in `decode_clip`."""
    if task not in CLIP_TASKS:
        raise UsageError(unknown("task for a clip", task, CLIP_TASKS))
    with reading(stream) as reader:
        from vcm.codec.clip_decoder import ObjectsDecoder
        from vcm.core.registry import sibling_network
        from vcm.core.tracking import Detected, every_frame

        model = model or shipped_model()
        decoder = ObjectsDecoder(model, reader)
        tail = model.network(network or sibling_network(decoder.layer.design.network, task))
        if tail.task != ("detection" if task == "tracking" else task):
            raise UsageError(f"{network} is a network for {tail.task}, not for {task}")
        detected = (
            Detected(number, tail.predict(features, reader.first.size), step)
            for number, features, step in decoder.features(tail, _reporter(on_loss))
        )
        yield from every_frame(detected, task, reader.first.rate)
