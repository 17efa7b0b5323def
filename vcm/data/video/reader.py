"""The one place where video becomes pixels: files, pipes, addresses, raw YUV, animations and folders of frames."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from vcm.core.errors import UsageError, VcmError, naming
from vcm.data.images import size_of
from vcm.data.samples import checked_range
from vcm.data.video.clip import DEFAULT_RATE, Clip, ClipOptions, Notice, Shot, Shots, range_of, with_one_range
from vcm.data.video.decoding import VideoFrames
from vcm.data.video.detect import CLIP_SUFFIXES, content_of, is_live, located
from vcm.data.video.frame_files import AnimationFrames, FolderFrames, frame_files, sequence_info
from vcm.data.video.raw import RAW_SUFFIX, raw_layout, with_facts_from_name
from vcm.system.addresses import shown
from vcm.system.files import PIPE, PathLike

__all__ = [
    "CLIP_SUFFIXES",
    "CLIP_TASKS",
    "DEFAULT_RATE",
    "Clip",
    "ClipOptions",
    "frame_files",
    "is_live",
    "open_clip",
    "sequence_info",
]

CLIP_TASKS = ("detection", "segmentation", "tracking")


def _frames_at(place: Path | str, options: ClipOptions) -> VideoFrames | FolderFrames | AnimationFrames:
    path = place if isinstance(place, Path) else Path(place.partition("?")[0])
    if isinstance(place, Path) and place != PIPE and place.is_dir():
        return FolderFrames(place, options)
    if path.suffix.lower() == RAW_SUFFIX or options.size:
        with naming(shown(place)):
            options = with_facts_from_name(path, options)
            return VideoFrames(place, options, raw_layout(path, options))
    if isinstance(place, Path) and place != PIPE and content_of(place) == "animation":
        return AnimationFrames(place, options)
    return VideoFrames(place, options, {})


def open_clip(source: PathLike, options: ClipOptions | None = None) -> Clip:
    """Open a file, a folder or an address. `-` is standard input. A live source can be read only once."""
    options, name = options or ClipOptions(), shown(source)
    options = replace(options, sample_range=checked_range(options.sample_range))
    if not options.reconnect >= 0:
        raise UsageError(f"the time to reconnect must be 0 or more seconds, not {options.reconnect}")
    frames = _frames_at(located(source), options)
    rest, opening = frames(), list[Shot | Notice]()
    for first in rest:
        opening.append(first)
        if isinstance(first, Shot):
            break
    else:
        raise VcmError(f"{name}: holds no frames" + " that can be decoded" * bool(opening))
    shots: Callable[[], Shots] = frames
    if is_live(source):
        shots = partial(iter, chain(opening, rest))
    if options.sample_range:
        shots = partial(with_one_range, shots, name, options.sample_range, False)
    elif first.samples().dtype != np.uint8:
        shots = partial(with_one_range, shots, name, None if is_live(source) else range_of(frames()), True)
    return Clip(size_of(first()), frames.rate, shots, origin=frames.origin if isinstance(frames, VideoFrames) else None)
