"""Datasets of clips: MOTChallenge sequences, SFU-HW folders, and video without labels. Each item is a whole clip."""

import re
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import UNLABELLED_CLIPS, Dataset, Instance, Item
from vcm.data.images import list_images
from vcm.data.labels.coco import find_coco, read_coco
from vcm.data.labels.locate import ImageLocator
from vcm.data.tables import parse_number
from vcm.data.text import read_text
from vcm.data.video.reader import CLIP_SUFFIXES, ClipOptions, frame_files, open_clip, sequence_info
from vcm.system.files import list_files

_PEDESTRIAN = 1
# A person on a vehicle, a static person, a distractor and a reflection: finding one is neither right nor wrong.
_DISTRACTORS = (2, 7, 8, 12)


def find_clips(path: Path, frames_are_a_clip: bool) -> list[Path]:
    """The sequences and video files at or under a path. Empty if it is a set of images."""
    if not path.is_dir():
        return [path] * (path.suffix.lower() in CLIP_SUFFIXES)
    folders = sorted({file.parent for file in list_files(path, frozenset({".ini"}), recursive=True)})
    if sequences := [folder for folder in folders if sequence_info(folder)]:
        return sequences
    if images := list_images(path, recursive=True):
        holders = {file.parent.parent if file.parent.name in ("img1", "images") else file.parent for file in images}
        return sorted(holders) if frames_are_a_clip else []
    return list_files(path, CLIP_SUFFIXES, recursive=True)


def read_mot_labels(path: Path, frames: int) -> list[Instance]:
    """Rows of frame, id, x, y, width, height, then whether to consider it, and since MOT16 a class and visibility."""
    instances, seen = list[Instance](), set()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        delimiter = next((mark for mark in ";\t," if mark in line), " ")
        cells = [
            cell.strip(' "') for cell in re.split(f"{delimiter}+" if delimiter == " " else delimiter, line.strip())
        ]
        if not any(cells) or (not instances and not cells[0][:1].isdecimal()):
            continue
        place = f"{path}: line {number}"
        values = [parse_number(cell, place) for cell in cells if cell]
        if len(values) < 6 or not all(cells[:6]) or not all(value.is_integer() for value in values[:2]):
            raise VcmError(f"{place}: expected frame, id, x, y, width and height")
        frame, track = int(values[0]), int(values[1])
        if not 1 <= frame <= frames:
            raise VcmError(f"{place}: frame {frame} is not among the clip's frames, 1 to {frames}")
        if (frame, track) in seen:
            raise VcmError(f"{place}: id {track} is in frame {frame} twice")
        seen.add((frame, track))
        kind = values[7] if len(values) in (8, 9) and values[7] > 0 else _PEDESTRIAN
        if kind in _DISTRACTORS or (kind == _PEDESTRIAN and values[6:7] != [0]):
            box, area = values[2:6], values[4] * values[5]
            instances.append(Instance(0, box, area, kind != _PEDESTRIAN, frame=frame, track_id=track))
    return instances


def _labels(folder: Path, task: str, names: list[str]) -> tuple[str, list[Instance]]:
    """The format of a sequence's labels, and its objects. Categories index `names`, which grows as needed."""

    def category(name: str) -> int:
        names.extend({name} - set(names))
        return names.index(name)

    files = frame_files(folder)
    if (mot := folder / "gt" / "gt.txt").is_file():
        return "mot", [replace(one, category=category("person")) for one in read_mot_labels(mot, len(files))]
    if task == "tracking" or (coco := find_coco(folder)) is None:
        return UNLABELLED_CLIPS, []
    labelled, numbers = read_coco(*coco, ImageLocator(folder)), {file.resolve(): n for n, file in enumerate(files, 1)}
    if {item.path.resolve() for item in labelled.items} != set(numbers):
        raise VcmError(f"{coco[0]}: its images are not exactly the frames in {files[0].parent}")
    return "sfu-hw", [
        replace(one, category=category(labelled.categories[one.category]), frame=numbers[item.path.resolve()])
        for item in labelled.items
        for one in item.instances
    ]


def read_clips(root: Path, paths: list[Path], task: str, options: ClipOptions) -> Dataset:
    items, formats, names = [], {}, list[str]()
    for path in paths:
        clip = open_clip(path, options)
        formats[path], instances = _labels(path, task, names) if path.is_dir() else (UNLABELLED_CLIPS, [])
        items.append(Item(path.resolve().name, path, clip.size, instances=instances, clip=clip))
    bare = [path for path, name in formats.items() if name == UNLABELLED_CLIPS]
    if 0 < len(bare) < len(paths):
        raise VcmError(f"{bare[0]}: has no labels, though other clips under {root} do; give a folder of one kind")
    name = items[0].name if len(items) == 1 else root.resolve().name
    return Dataset(name, formats[paths[0]], items, dict(enumerate(names)))
