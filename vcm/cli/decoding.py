"""The commands that decode: `decode` and `search`."""

import json
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import vcm
from vcm.api.findings import moment_row
from vcm.api.streams import is_image_stream
from vcm.cli.inputs import refuse_one_video, streams_at, targets_of
from vcm.cli.jobs import Job, for_each, options_of
from vcm.cli.messages import given
from vcm.core.errors import UsageError, VcmError
from vcm.data.decoded import refuse_foreign, write_picture
from vcm.system.commands import complain
from vcm.system.files import is_device
from vcm.system.signals import Ending
from vcm.system.times import iso

_DRAWN_SCORE = 0.3


def _boxes(arguments: Namespace, path: Path, options: dict[str, Any]) -> Iterator["vcm.Findings"]:
    """What `--boxes` asks for. Damage is told by the decoding of the pictures."""
    from vcm.api.analysis import analyse_file
    from vcm.cli.inference import chooser

    if is_device(path):
        raise UsageError("--boxes reads its input twice, so it needs a file")
    same = {"network": arguments.network, "model": options["model"], "decoder": arguments.decoder}
    chosen = chooser(arguments, arguments.boxes, options["model"], _DRAWN_SCORE)
    return map(chosen, analyse_file(path, arguments.boxes, on_loss=lambda _: None, **same))


def _with_boxes(frames: Iterable["vcm.Frame"], findings: Iterator["vcm.Findings"]) -> Iterator["vcm.Frame"]:
    found = next(findings, None)
    for frame in frames:
        while found and (found.frame or 0) < frame.number:
            found = next(findings, None)
        predictions = found.predictions if found and found.frame == frame.number else []
        yield replace(frame, pixels=vcm.draw_boxes(frame.pixels, predictions, iso(frame.taken) if frame.taken else ""))


def _decode_clip(job: Job[Path], target: Path, frames: Iterator["vcm.Frame"]) -> bool:
    """Gives whether it is a preview."""
    from vcm.data.video.clip import TimedFrame
    from vcm.data.video.writer import write_clip

    def numbered() -> Iterable[tuple[int, TimedFrame]]:
        for frame in job.counted(chain([first], frames)):
            yield frame.number, TimedFrame(frame.pixels, frame.time)
            Ending(job.cancelled).pass_on()

    first = next(frames)
    write_clip(target, numbered(), first.fps, is_device(job.source))
    return first.is_preview


def decode(arguments: Namespace) -> bool:
    refuse_one_video(arguments.input, arguments.output)
    targets = targets_of(streams_at(arguments.input), arguments.input, arguments.output, ".png")
    options = options_of(arguments, ("unfiltered", "decoder"))
    for_images = given(arguments, ("upscale", "denoise", "look", "crop"))
    for flag in () if arguments.boxes else given(arguments, ("network", "classes", "min_score")):
        raise UsageError(f"--{flag.replace('_', '-')} chooses among boxes, so it needs --boxes")
    if arguments.boxes and (arguments.upscale == 2 or arguments.crop):
        raise UsageError("--boxes draws on the whole picture at its own size, so it excludes --upscale and --crop")

    def work(job: Job[Path]) -> None:
        path, target, is_clip = job.source, targets[job.source], not is_image_stream(job.source)
        if is_clip:
            for flag in for_images:
                raise VcmError(f"--{flag} is for the streams of images")
            target = target.with_suffix(".mp4") if arguments.input.is_dir() else arguments.output
        if target != arguments.output:
            refuse_foreign(target)
        if is_clip:
            frames = vcm.decode_clip(path, on_loss=job.lose, **options)
            frames = _with_boxes(frames, _boxes(arguments, path, options)) if arguments.boxes else frames
            is_preview = _decode_clip(job, target, frames)
        else:
            picture = vcm.decode(path, **options, **for_images)
            found = next(_boxes(arguments, path, options)) if arguments.boxes else None
            write_picture(target, vcm.draw_boxes(picture.pixels, found.predictions) if found else picture.pixels)
            is_preview = picture.is_preview
        if is_preview and (is_device(path) or "machines" not in vcm.info(path)["uses"]):
            job.tell(f"no picture layer, so {target} is only a preview")

    return for_each(arguments, targets, work, in_parallel=not arguments.boxes)


def _match_line(row: dict[str, Any]) -> str:
    when = f"  {row['time']:.3f}s  {row.get('taken', '')}".rstrip() if "time" in row else ""
    return f"{row['score']:.4f}  {row['file_name']}{when}"


def search(arguments: Namespace) -> bool:
    if not arguments.like.is_file():  # Before the folder is indexed, which may take long.
        raise VcmError(f"{arguments.like}: no such file")
    options = options_of(arguments, ("network", "skip_head", "decoder"))
    index = vcm.SearchIndex(arguments.input, progress=not arguments.quiet, **options)
    matches = index.search(arguments.like, 10 if arguments.top is None and not arguments.json else arguments.top)
    rows = [
        {"file_name": one.file_name, "score": one.score, **moment_row(one.frame, one.time, one.taken)}
        for one in matches
    ]
    print(json.dumps(rows, indent=1) if arguments.json else "\n".join(map(_match_line, rows)))
    for message in index.unreadable:
        complain(message)
    return bool(index.unreadable)
