"""What encode, decode, infer and extract do with clips."""

import threading
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TypeVar

import vcm
from vcm.api.streams import extracted_packets
from vcm.cli.inputs import CLIP_FLAGS
from vcm.cli.messages import complain_about, given
from vcm.codec.layers.table import all_uses, parse_uses
from vcm.core.errors import UsageError
from vcm.core.types import Prediction
from vcm.data.video.clip import TimedFrame
from vcm.data.video.detect import content_of
from vcm.data.video.reader import is_live
from vcm.data.video.writer import write_clip
from vcm.system.addresses import shown
from vcm.system.commands import complain, ended_by_signal
from vcm.system.files import atomic_output
from vcm.system.progress import progress_bar

T = TypeVar("T")

_IMAGE_FLAGS = ("bpp", "effort")


class Losses:
    """Says each loss at once, and remembers that there was one."""

    def __init__(self, source: Path | str) -> None:
        self._name, self.any = shown(source), False

    def __call__(self, message: str) -> None:
        complain_about(self._name, message)
        self.any = True


def is_clip(source: Path | str, arguments: Namespace) -> bool:
    """An animation may be meant as an image, so it is a clip only for tracking or with a clip's flag."""
    if isinstance(source, str) or source.is_dir() or arguments.size or is_live(source):
        return True
    if (content := content_of(source)) != "animation":
        return content == "video"
    uses = parse_uses(arguments.uses)
    needs_image = uses - {"all", *all_uses(in_clips=True)} or any(getattr(arguments, flag) for flag in _IMAGE_FLAGS)
    return not needs_image and ("tracking" in uses or bool(given(arguments, CLIP_FLAGS)))


def _counted(items: Iterable[T], source: Path | str, arguments: Namespace, unit: str = "frame") -> Iterator[T]:
    title = Path(shown(source)).name or "clip"
    with progress_bar(title, None, not arguments.quiet, unit=unit, leave=False, delay=1) as bar:
        for item in items:
            yield item
            bar.update()


def _write_packets(target: Path, packets: Iterable[bytes]) -> None:
    with atomic_output(target) as file:
        for packet in packets:
            file.write(packet)
            file.flush()


def encode(
    source: Path | str, target: Path, arguments: Namespace, model: "vcm.Model | None", regions: "vcm.Regions | None"
) -> bool:
    for flag in _IMAGE_FLAGS:
        if getattr(arguments, flag):
            raise UsageError(
                f"{shown(source)}: --{flag} is for images; set a clip's rate with --quality and --frame-step"
            )
    options, losses = (
        given(arguments, ("quality", "picture_quality", "sample_range", "view", *CLIP_FLAGS)),
        Losses(source),
    )
    options |= {"regions": regions, "picture_codec": arguments.given_picture_codec}
    ended = threading.Event()
    packets = vcm.encode_clip(source, arguments.uses, model=model, on_loss=losses, stop=ended.is_set, **options)
    with ended_by_signal(ended, is_live(source)):
        _write_packets(target, _counted(packets, source, arguments, "packet"))
    return losses.any


def decode(path: Path, target: Path, arguments: Namespace, model: "vcm.Model | None") -> bool:
    losses = Losses(path)
    frames = vcm.decode_clip(path, model=model, on_loss=losses, unfiltered=arguments.unfiltered)
    first = next(frames)
    numbered = ((frame.number, TimedFrame(frame.pixels, frame.time)) for frame in chain([first], frames))
    write_clip(target, _counted(numbered, path, arguments), first.fps)
    if first.is_preview and (not path.is_file() or "machines" not in vcm.info(path)["uses"]):
        complain(f"{path}: no picture layer, so {target} is only a preview")
    return losses.any


def predictions(
    path: Path, arguments: Namespace, model: "vcm.Model | None", losses: Losses
) -> Iterator[list[Prediction]]:
    frames = vcm.infer_clip(
        path, arguments.task, network=arguments.network, model=model, on_loss=losses, skip_head=arguments.skip_head
    )
    return (found for _, found in _counted(frames, path, arguments))


def extract(path: Path, target: Path, arguments: Namespace) -> None:
    _write_packets(target, extracted_packets(path, arguments.uses, arguments.start, None))
