"""Clips as data for fine-tuning: some of their frames, evenly spread, as images with the frames' labels."""

from collections import defaultdict
from dataclasses import replace
from itertools import count
from pathlib import Path

from PIL import Image

from vcm.data.dataset import Dataset, Item, counted

_MOST_FRAMES = 400
_MOST_PER_SECOND = 5
_RUN = 8


def frames_of(clips: Dataset, folder: Path) -> tuple[Dataset, dict[str, str]]:
    """The frames, which are written into the folder, and for each one's name the run of frames that it belongs to.

    Neighbouring frames are so alike that holding out single ones would flatter the result.
    """
    items, runs, share = list[Item](), {}, -(-_MOST_FRAMES // len(clips.items))
    for item in clips.items:
        assert item.clip is not None
        length, by_frame = item.clip.count(), defaultdict(list)
        step = max(-(-length // share), min(int(item.clip.rate / _MOST_PER_SECOND), length // (5 * _RUN)))
        run = step * max(1, min(_RUN, length // step // 10))
        for one in item.instances:
            by_frame[one.frame].append(replace(one, frame=None, track_id=None))
        for number, pixels in zip(count(1, step), item.clip.frames(step=step)):
            name, path = f"{item.name}, frame {number}", folder / f"{len(items)}.png"
            Image.fromarray(pixels).save(path, compress_level=1)
            items.append(Item(name, path, item.size, instances=by_frame[number], relative=item.relative))
            runs[name] = f"{item.name}, run {(number - 1) // run}"
    note = f"{counted(len(items), 'frame')} of {counted(len(clips.items), 'clip')} serve as images"
    return replace(
        clips, format=clips.format if clips.labelled else "images", items=items, notes=[*clips.notes, note]
    ), runs
