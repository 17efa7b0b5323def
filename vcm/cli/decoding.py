"""The commands that decode: `decode`, `infer` and `search`."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import vcm
from vcm.api.streams import is_image_stream
from vcm.cli.inputs import streams_at, targets_of
from vcm.cli.jobs import Job, for_each, options_of
from vcm.cli.messages import given
from vcm.cli.rows import JsonRows, MotRows
from vcm.codec.model import shipped_model
from vcm.core.errors import UsageError, VcmError
from vcm.core.registry import DEFAULT_NETWORKS
from vcm.data.categories import category_ids
from vcm.data.decoded import refuse_foreign, write_picture
from vcm.system.commands import complain
from vcm.system.files import is_device, refuse_overwriting
from vcm.system.recording import output_for
from vcm.system.signals import Ending


def _decode_clip(job: Job[Path], target: Path, options: dict[str, Any]) -> bool:
    """Gives whether it is a preview."""
    from vcm.data.video.clip import TimedFrame
    from vcm.data.video.writer import write_clip

    def numbered() -> Iterable[tuple[int, TimedFrame]]:
        for frame in job.counted(chain([first], frames)):
            yield frame.number, TimedFrame(frame.pixels, frame.time)
            Ending(job.cancelled).pass_on()

    first = next(frames := vcm.decode_clip(job.source, on_loss=job.lose, **options))
    write_clip(target, numbered(), first.fps, is_device(job.source))
    return first.is_preview


def decode(arguments: Namespace) -> bool:
    targets = targets_of(streams_at(arguments.input), arguments.input, arguments.output, ".png")
    options = options_of(arguments, ("unfiltered", "decoder"))
    for_images = given(arguments, ("upscale", "denoise", "look", "crop"))

    def work(job: Job[Path]) -> None:
        path, target, is_clip = job.source, targets[job.source], not is_image_stream(job.source)
        if is_clip:
            for flag in for_images:
                raise VcmError(f"--{flag} is for the streams of images")
            target = target.with_suffix(".mp4") if arguments.input.is_dir() else arguments.output
        if target != arguments.output:
            refuse_foreign(target)
        if is_clip:
            is_preview = _decode_clip(job, target, options)
        else:
            picture = vcm.decode(path, **options, **for_images)
            write_picture(target, picture.pixels)
            is_preview = picture.is_preview
        if is_preview and (is_device(path) or "machines" not in vcm.info(path)["uses"]):
            job.tell(f"no picture layer, so {target} is only a preview")

    return for_each(arguments, targets, work, in_parallel=True)


class _NothingReadError(Exception):
    """Abandons the output, once each failure has been named."""


def _wanted_labels(arguments: Namespace, model: "vcm.Model | None", as_mot: bool) -> set[str] | None:
    if not arguments.classes:
        return {"person"} if as_mot else None
    spec = arguments.network or DEFAULT_NETWORKS.get(arguments.task, DEFAULT_NETWORKS["detection"])
    network = (model or shipped_model()).network(spec)
    return {network.categories[number] for number in category_ids(arguments.classes.split(","), network)}


def infer(arguments: Namespace) -> bool:
    source, output, task = arguments.input, arguments.output, arguments.task
    paths, read = streams_at(source), list[Path]()
    options = options_of(arguments, ("network", "skip_head", "decoder"))
    as_mot = arguments.format == "mot" or (not arguments.format and output.suffix.lower() == ".txt")
    if as_mot and (len(paths) > 1 or is_image_stream(paths[0])):
        raise UsageError(f"{output}: MOTChallenge text holds one clip; write JSON for {source}")
    for path in paths:
        refuse_overwriting(path, output)
    labels = _wanted_labels(arguments, options["model"], as_mot)

    def write(path: Path, frames: Iterable[list[vcm.Prediction]]) -> None:
        name = path.name if path == source else path.relative_to(source).as_posix()
        for found in frames:
            rows.add(name, [one for one in found if labels is None or one.label in labels])
        read.append(path)

    def work(job: Job[Path]) -> Callable[[], None]:
        if is_image_stream(job.source):
            found = vcm.infer(job.source, task, **options)
            return partial(write, job.source, [found[:1] if task == "classification" else found])
        # A clip is decoded only in its turn, so that its rows need not be held.
        frames = job.counted(vcm.infer_clip(job.source, task, on_loss=job.lose, **options))
        return partial(write, job.source, (found for _, found in frames))

    with suppress(_NothingReadError), output_for(source, output) as file:
        rows = MotRows(file) if as_mot else JsonRows(file)
        try:
            # A user's network may not be safe in threads.
            has_failed = for_each(arguments, paths, work, in_parallel=not arguments.network)
        finally:
            rows.finish(is_whole=bool(read))
        if not read:
            raise _NothingReadError
    return has_failed


def search(arguments: Namespace) -> bool:
    if not arguments.like.is_file():  # Before the folder is indexed, which may take long.
        raise VcmError(f"{arguments.like}: no such file")
    options = options_of(arguments, ("network", "skip_head", "decoder"))
    index = vcm.SearchIndex(arguments.input, progress=not arguments.quiet, **options)
    matches = index.search(arguments.like, 10 if arguments.top is None and not arguments.json else arguments.top)
    lines = (f"{match.score:.4f}  {match.file_name}" for match in matches)
    print(json.dumps(list(map(asdict, matches)), indent=1) if arguments.json else "\n".join(lines))
    for message in index.unreadable:
        complain(message)
    return bool(index.unreadable)
