"""The public functions on clips. They take and give one frame at a time, so memory does not grow with length."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from itertools import islice
from typing import Any

from vcm.api.findings import ClipTask, findings_in
from vcm.api.images import RegionSource, base_options, decoder_options
from vcm.api.streams import ClipStream, clip_source, reading, reporter
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.interface import DecoderChoice
from vcm.codec.model import Model, shipped_model
from vcm.codec.pipeline.clips import Pacing, encode_frames
from vcm.codec.pipeline.decoder import pictures
from vcm.codec.pipeline.encoder import check_options
from vcm.codec.pipeline.plan import default_clip_plan, plan_for
from vcm.core.errors import UsageError
from vcm.core.types import Pixels, Prediction
from vcm.data.images import as_samples
from vcm.data.samples import SampleRange, checked_range
from vcm.data.video.clip import DEFAULT_RATE, ClipOptions, Notice, Shot, TimedFrame, frame_rate, warn, with_one_range
from vcm.system.files import PathLike
from vcm.system.times import seconds_of, time_of_day


@dataclass(frozen=True)
class Frame:
    number: int
    """Counts from 1. Lost frames leave a gap."""
    pixels: Pixels
    fps: Fraction
    is_preview: bool
    time: Fraction | None = None
    """In seconds since the clip's first frame. Where the source's rate varied, `fps` alone does not give it."""
    taken: datetime | None = None
    """The time of day, in UTC, if the clip states it."""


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
    uses: str | Iterable[str] | None = None,
    *,
    quality: float | None = None,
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
    network: str | None = None,
    regions: RegionSource = None,
    taken: datetime | str | None = None,
    **layout: Any,
) -> Iterator[bytes]:
    """Code a clip. `quality`, `picture_quality`, `model`, `view`, `network` and `regions` are as in `encode`.

    Args:
        source: A video file, an address, a folder of frames, or frames as they come.
        uses: What the clip is for. The default is the base and a picture in H.264, which keep up with a camera.
            `all` gives the objects layer, the base and a picture in VVC.
        intra_period: The number of frames between the points at which a decoder can begin.
        frame_step: All layers but a VVC picture code only every so-many-th frame.
        fps: Replaces the source's own times.
        frames: The clip ends after this many.
        stop: The clip ends once this returns true.
        on_loss: Is told of damage in the source, in place of a `VcmWarning`.
        sample_range: The values of deep samples that become black and white.
        picture_codec: `h264`, `vvc` or `learned`. With `uses`, the default is VVC where there is an encoder for it.
        taken: The first frame's time of day. By default it is the clock's for a live source, or what a file states.
        layout: `size`, `bit_depth`, `matrix` and `colour_range`, for files that do not state them; `track`, to choose
            among several; and `certificate`, a PEM file to trust for a camera with one of its own; and `reconnect`,
            the seconds for which a broken address is tried again, by default for ever.

    Returns:
        The packets, each as soon as it is coded. Joined, they are the bytes of a `.vcm` file.

    Example:
        >>> clip = b"".join(vcm.encode_clip("camera.mp4", "machines"))
    """
    if frames is not None and frames < 1:
        raise UsageError(f"the number of frames must be 1 or more, not {frames}")
    model, pacing = model or shipped_model(), Pacing(intra_period, frame_step)
    if uses is None:
        plan = default_clip_plan(model, picture_codec, pacing.has_inter_frames)
    else:
        plan = plan_for(model, uses, picture_codec, True, pacing.has_inter_frames)
    headers, options = (
        plan.headers(quality, picture_quality, quality),
        base_options(model, source, view, network, regions),
    )
    check_options(options, headers)
    stated = None if taken is None else seconds_of(time_of_day(taken))
    if isinstance(source, str | os.PathLike):
        reading_options = ClipOptions(fps, sample_range=sample_range, stop=stop, is_bounded=bool(frames), **layout)
        clip = clip_source(source, reading_options, on_loss)
        timed, rate, pacing = clip.timed_frames(), clip.rate, replace(pacing, origin=clip.origin)
    else:
        timed, rate = _given_frames(source, checked_range(sample_range)), frame_rate(fps or DEFAULT_RATE)
    pacing = pacing if stated is None else replace(pacing, origin=lambda: stated)
    return encode_frames(model, headers, _until(islice(timed, frames), stop), rate, pacing, options)


def decode_clip(
    stream: ClipStream,
    *,
    model: Model | None = None,
    on_loss: Callable[[str], None] | None = None,
    unfiltered: bool = False,
    decoder: DecoderChoice | None = None,
) -> Iterator[Frame]:
    """Decode a clip's pictures for people, or else the base's, or else previews from the objects layer.

    Args:
        stream: A clip's bytes, its path, `-` for standard input, or an open file or pipe. Clips that follow each
            other go on.
        model: The weights that it was encoded with, if they are your own.
        on_loss: Is told of damage, in place of a `VcmWarning`. Decoding goes on at the next intra frame.
        unfiltered: Skips a VVC picture's post-filter, which takes most of the time.
        decoder: As in `decode`.

    Yields:
        A `Frame` for each frame that is not lost.

    Example:
        >>> times = [frame.time for frame in vcm.decode_clip("camera.vcm")]
    """
    with reading(stream) as reader:
        options = decoder_options(decoder, unfiltered=unfiltered)
        for clip in reader.series():
            for number, pixels, is_preview in pictures(model or shipped_model(), clip, options, reporter(on_loss)):
                moment = clip.moment(number)
                yield Frame(moment.frame, pixels, clip.header.rate, is_preview, moment.time, moment.taken)


def infer_clip(
    stream: ClipStream,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    on_loss: Callable[[str], None] | None = None,
    skip_head: bool = False,
    decoder: DecoderChoice | None = None,
) -> Iterator[tuple[int, list[Prediction]]]:
    """Run a task on a clip, by the route that `infer` takes. The other arguments are as there and in `decode_clip`.

    Args:
        task: `detection`, `segmentation` or `tracking`.

    Yields:
        Each frame's number and its predictions.

    Example:
        >>> for number, tracks in vcm.infer_clip("camera.vcm", "tracking"):
        ...     print(number, [track.track_id for track in tracks])
    """
    for found in findings_in(stream, ClipTask(task, network, model or shipped_model(), skip_head, decoder), on_loss):
        assert found.frame is not None
        yield found.frame, found.predictions
