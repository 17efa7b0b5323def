"""The public functions on clips. They take and give one frame at a time, so memory does not grow with length."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from vcm.api.images import shipped_model
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD, ClipReader, Loss
from vcm.codec.bitstream.container import DEFAULT_QUALITY
from vcm.core.errors import UsageError, VcmError, VcmWarning, naming, unknown
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_samples
from vcm.data.samples import SampleRange, checked_range
from vcm.data.video.clip import DEFAULT_RATE, ClipOptions, Notice, Shot, TimedFrame, frame_rate, warn, with_one_range
from vcm.data.video.reader import CLIP_TASKS, open_clip
from vcm.system.files import PIPE, PathLike

if TYPE_CHECKING:
    from vcm.codec.pipeline.model import Model
    from vcm.codec.pipeline.region_sources import Regions

ClipStream: TypeAlias = bytes | PathLike | io.BufferedIOBase
"""A clip's bytes, its path, `-` for standard input, or a file or pipe that is open for binary reading."""


@dataclass(frozen=True)
class Frame:
    number: int
    """Counts from 1. Lost frames leave a gap."""
    pixels: Pixels
    fps: Fraction
    is_preview: bool
    time: Fraction | None = None
    """In seconds since the clip's first frame. Where the source's rate varied, `fps` alone does not give it."""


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


def _given_frames(frames: Iterable[Pixels], sample_range: SampleRange | None) -> Iterator[TimedFrame]:
    shots = (Shot(as_samples(frame).view) for frame in frames)
    for shot in with_one_range(lambda: shots, "the frames", sample_range, sample_range is None):
        if isinstance(shot, Notice):
            warn(shot)
        else:
            yield TimedFrame(shot(), None)


def _until(frames: Iterable[TimedFrame], stop: Callable[[], bool] | None) -> Iterator[TimedFrame]:
    for frame in frames:
        yield frame
        if stop and stop():
            return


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
    frames: int | None = None,
    stop: Callable[[], bool] | None = None,
    on_loss: Callable[[str], None] | None = None,
    sample_range: SampleRange | None = None,
    picture_codec: str | None = None,
    view: int | None = None,
    regions: Regions | Iterable[Sequence[float]] | PathLike | None = None,
    **layout: Any,
) -> Iterator[bytes]:
    """Code a video file, an address, a folder of frames, or frames as they come. Joined, the packets are the clip.

    With a `frame_step` above 1, all layers but a VVC picture code only every so-many-th frame. The clip ends early
    after `frames` frames, or once `stop` returns true. Damage in the source is told to `on_loss`, or else as a
    `VcmWarning`. `sample_range` gives the values of deep samples that become black and white. `layout` takes `size`,
    `bit_depth`, `matrix` and `colour_range`, for files that do not state them, and `track`. `picture_codec` is `vvc` or
    `learned`, and by default VVC where there is an encoder. `view` and `regions` are as for images.
    """
    from vcm.codec.pipeline.clip_encoder import ClipPlan, encode_frames, plan_for
    from vcm.codec.pipeline.region_sources import Regions

    if frames is not None and frames < 1:
        raise UsageError(f"the number of frames must be 1 or more, not {frames}")
    model, pacing = model or shipped_model(), ClipPlan(None, None, intra_period, frame_step)
    plan = plan_for(model, uses, quality, picture_quality, picture_codec, pacing)
    if (view is not None or regions is not None) and plan.base_quality is None:
        raise UsageError("regions and the view apply to the base, which this clip lacks; add the use machines")
    if view is not None:
        plan = replace(plan, view=view)
    if regions is not None:
        finder = regions if isinstance(regions, Regions) else Regions(regions, device=str(model.device))
        plan = replace(plan, regions=finder.of_frames(source if isinstance(source, str | os.PathLike) else None))
    if isinstance(source, str | os.PathLike):
        clip = open_clip(source, ClipOptions(fps, sample_range=sample_range, stop=stop, **layout))
        clip = replace(clip, report=lambda notice: on_loss(notice.text) if on_loss and notice.is_loss else warn(notice))
        timed, rate = clip.timed_frames(), clip.rate
    else:
        timed, rate = _given_frames(source, checked_range(sample_range)), frame_rate(fps or DEFAULT_RATE)
    packets = encode_frames(model, _until(islice(timed, frames), stop), rate, plan)
    return (packet.to_bytes() for packet in packets)


def decode_clip(
    stream: ClipStream,
    *,
    model: Model | None = None,
    on_loss: Callable[[str], None] | None = None,
    unfiltered: bool = False,
) -> Iterator[Frame]:
    """Decode a clip's pictures. With no picture layer they are the base's, or else previews from the objects layer.

    Damage is told to `on_loss`, or else as a `VcmWarning`, and decoding goes on at the next intra frame.
    `unfiltered` skips a VVC picture's post-filter, which takes most of the time.
    """
    with reading(stream) as reader:
        from vcm.codec.pipeline.clip_routes import clip_pictures

        is_preview = reader.first.picture_quality is None
        for number, pixels in clip_pictures(model or shipped_model(), reader, _reporter(on_loss), unfiltered):
            assert isinstance(pixels, np.ndarray)
            yield Frame(number, pixels, reader.first.rate, is_preview, reader.times.time_of(number))


def infer_clip(
    stream: ClipStream,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    on_loss: Callable[[str], None] | None = None,
    skip_head: bool = False,
) -> Iterator[tuple[int, list[Prediction]]]:
    """Give each frame's number and predictions, by the route that `infer` takes. Damage is as in `decode_clip`."""
    if task not in CLIP_TASKS:
        raise UsageError(unknown("task for a clip", task, CLIP_TASKS))
    with reading(stream) as reader:
        from vcm.codec.pipeline.clip_routes import clip_inputs
        from vcm.core.tracking import Detected, every_frame

        judge, inputs = clip_inputs(model or shipped_model(), reader, task, network, _reporter(on_loss), skip_head)
        detected = (Detected(number, judge.predict(read, reader.first.size), step) for number, read, step in inputs)
        yield from every_frame(detected, task, reader.first.rate)
