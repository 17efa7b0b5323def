"""Running a task on whatever a user has: streams, archives, pipes, and ordinary images and video."""

import os
from collections.abc import Callable, Iterator
from datetime import datetime
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Literal

from vcm.api.findings import ClipTask, Findings, findings_in, kept_findings
from vcm.api.images import check_image_task, infer, network_for
from vcm.api.streams import clip_source, is_clip_stream, is_image_stream, streams_in
from vcm.codec.bitstream.clip_timing import Moment
from vcm.codec.layers.interface import DecoderChoice
from vcm.codec.model import Model, shipped_model
from vcm.core.errors import VcmError, naming
from vcm.data.images import as_pixels, size_of
from vcm.data.video.detect import content_of
from vcm.system.files import PathLike, is_device
from vcm.system.times import PositionLike, date_of, span

Kind = Literal["image stream", "clip stream", "image", "video"]


def kind_of(path: Path, task: str) -> Kind:
    """What is nothing else is searched for a clip, which may be entered anywhere."""
    if is_image_stream(path):
        return "image stream"
    if path.is_dir():
        return "video"
    if is_device(path) or path.suffix.lower() == ".vcm" or is_clip_stream(path) or not (content := content_of(path)):
        return "clip stream"
    return "video" if content == "video" or (content == "animation" and task == "tracking") else "image"


def _in_video(path: Path, task: ClipTask, on_loss: Callable[[str], None] | None) -> Iterator[Findings]:
    from vcm.core.tracking import Detected, every_frame

    clip, network, times = clip_source(path, None, on_loss), task.pixel_network(), dict[int, Fraction]()

    def detected() -> Iterator[Detected]:
        for number, (pixels, time) in enumerate(clip.timed_frames(), 1):
            times[number] = (number - 1) / clip.rate if time is None else time
            yield Detected(number, network.predict(pixels, clip.size), 1)

    for number, predictions in every_frame(detected(), task.name, clip.rate):
        time = times.pop(number)
        yield Findings(str(path), predictions, number, time, clip.origin and date_of(clip.origin() + time))


def analyse_file(
    path: Path,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    start: PositionLike | None = None,
    end: PositionLike | None = None,
    keep: bool = False,
    on_loss: Callable[[str], None] | None = None,
    skip_head: bool = False,
    decoder: DecoderChoice | None = None,
) -> Iterator[Findings]:
    """As `analyse`, but a folder is the frames of one clip. `keep` keeps a clip stream's results in the cache."""
    from vcm.core.registry import STOCK_NETWORKS

    (first, last), model, kind = span(start, end), model or shipped_model(), kind_of(path, task)
    if kind in ("image", "image stream") and (first, last) != (None, None):
        raise VcmError(f"{path}: is a single image, so it has no start or end")
    if kind == "image stream":
        yield Findings(str(path), infer(path, task, network=network, model=model, skip_head=skip_head, decoder=decoder))
        return
    if kind == "image":
        with naming(path):
            check_image_task(task)
            if not (reader := network_for(model, network or STOCK_NETWORKS.get(task), task)):
                raise VcmError(f"the task {task} has no stock network; name one")
        yield Findings(str(path), reader.predict(pixels := as_pixels(path), size_of(pixels)))
        return
    clip_task = ClipTask(task, network, model, skip_head, decoder)
    read = _in_video if kind == "video" else kept_findings if keep else partial(findings_in, name=str(path))
    for found in read(path, clip_task, on_loss):
        assert found.frame is not None and found.time is not None
        moment = Moment(found.frame, found.time, found.taken)
        with naming(path):
            is_early, is_late = moment.is_before(first), moment.is_after(last)
        if is_late and not keep and not isinstance(last, datetime):
            return
        if not is_early and not is_late:
            yield found


def analyse(
    source: PathLike,
    task: str,
    *,
    network: str | None = None,
    model: Model | None = None,
    start: PositionLike | None = None,
    end: PositionLike | None = None,
    on_loss: Callable[[str], None] | None = None,
    skip_head: bool = False,
    decoder: DecoderChoice | None = None,
) -> Iterator[Findings]:
    """Run a task on a file or on an archive. The other arguments are as in `infer` and `decode_clip`.

    Args:
        source: A stream, `-` for clips on standard input, an ordinary image or video, or a folder of streams.
            The results for a folder's clips are kept in the cache, so a second call reads only what is new.
        start: The first frame that is wanted, as in `extract`.
        end: The last.

    Yields:
        The `Findings` of each image and each frame.

    Example:
        >>> for found in vcm.analyse("archive", "detection", start="2027-01-02T14:00"):
        ...     print(found.source, found.taken, len(found.predictions))
    """
    options = {"network": network, "model": model, "skip_head": skip_head, "decoder": decoder, "on_loss": on_loss}
    is_folder = os.path.isdir(source)
    for path in streams_in(Path(source), *span(start, end)) if is_folder else [Path(source)]:
        yield from analyse_file(path, task, start=start, end=end, keep=is_folder, **options)  # type: ignore[arg-type]
