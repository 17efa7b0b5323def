"""What encode, decode, infer and extract do with clips."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TypeVar

import vcm
from vcm.api.clips import reading
from vcm.cli.messages import complain, given
from vcm.codec.stream import clip_uses
from vcm.core.errors import UsageError
from vcm.core.types import Prediction
from vcm.data.video.reader import CLIP_SUFFIXES, sequence_info
from vcm.data.video.writer import write_clip
from vcm.system.files import PIPE, atomic_output
from vcm.system.progress import progress_bar

T = TypeVar("T")

_CLIP_FLAGS = ("intra_period", "frame_step", "fps", "size", "bit_depth", "matrix", "colour_range")


class Losses:
    """Says each loss at once, and remembers that there was one."""

    def __init__(self, path: Path) -> None:
        self._path, self.any = path, False

    def __call__(self, message: str) -> None:
        complain(f"{self._path}: {message}")
        self.any = True


def is_video(path: Path, arguments: Namespace) -> bool:
    """A folder is one clip if it has a seqinfo.ini, if a clip's flag is given, or if the output is one stream."""
    if path == PIPE or not path.is_dir():
        return path == PIPE or path.suffix.lower() in CLIP_SUFFIXES or path.is_fifo() or bool(arguments.size)
    to_one_stream = arguments.output == PIPE or (arguments.output.suffix == ".vcm" and not arguments.output.is_dir())
    has_videos = any(file.suffix.lower() in CLIP_SUFFIXES for file in path.iterdir())
    return bool(sequence_info(path)) or (not has_videos and (to_one_stream or bool(given(arguments, _CLIP_FLAGS))))


def _counted(items: Iterable[T], path: Path, arguments: Namespace, unit: str = "frame") -> Iterator[T]:
    with progress_bar(path.name or "clip", None, not arguments.quiet, unit=unit, leave=False, delay=1) as bar:
        for item in items:
            yield item
            bar.update()


def _write_packets(target: Path, packets: Iterable[bytes]) -> None:
    with atomic_output(target) as file:
        for packet in packets:
            file.write(packet)
            file.flush()


def encode(path: Path, target: Path, arguments: Namespace, model: "vcm.Model | None") -> None:
    for flag in ("bpp", "effort"):
        if getattr(arguments, flag):
            raise UsageError(f"{path}: --{flag} is for images; set a clip's rate with --quality and --frame-step")
    options = given(arguments, ("quality", "picture_quality", *_CLIP_FLAGS))
    packets = vcm.encode_clip(path, arguments.uses, model=model, **options)
    _write_packets(target, _counted(packets, path, arguments, "packet"))


def decode(path: Path, target: Path, arguments: Namespace, model: "vcm.Model | None") -> bool:
    losses = Losses(path)
    frames = vcm.decode_clip(path, model=model, on_loss=losses)
    first = next(frames)
    numbered = ((frame.number, frame.pixels) for frame in chain([first], frames))
    write_clip(target, _counted(numbered, path, arguments), first.fps)
    if first.is_preview:
        complain(f"{path}: no picture layer, so {target} is a preview from the objects layer")
    return losses.any


def predictions(
    path: Path, arguments: Namespace, model: "vcm.Model | None", losses: Losses
) -> Iterator[list[Prediction]]:
    frames = vcm.infer_clip(path, arguments.task, network=arguments.network, model=model, on_loss=losses)
    return (found for _, found in _counted(frames, path, arguments))


def extract(path: Path, target: Path, arguments: Namespace) -> None:
    with reading(path) as reader:
        _write_packets(target, clip_uses.extract(reader, arguments.uses, arguments.start))
