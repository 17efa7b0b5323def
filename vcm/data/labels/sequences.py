"""Datasets of clips: labelled sequences of frames, and video without labels. Each item is a whole clip."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import UNLABELLED_CLIPS, Dataset, Instance, Item, counted, left_out_note
from vcm.data.images import list_images
from vcm.data.labels.choice import choose_splits, in_splits
from vcm.data.labels.interface import Classes, Request
from vcm.data.labels.mot import ground_truth
from vcm.data.labels.splits import folder_split
from vcm.data.labels.tree import Tree, folded
from vcm.data.video.detect import CLIP_SUFFIXES, is_video, list_videos
from vcm.data.video.reader import ClipOptions, frame_files, open_clip, sequence_info
from vcm.system.files import list_files, read_bytes

_FRAME_FOLDERS = ("img1", "images")
_THUMBNAIL = re.compile(r"[ ._-](thumb|thumbnail|poster|preview|cover)$")
_DETECTOR = re.compile(r"-(DPM|FRCNN|SDP)$", re.IGNORECASE)


def sequence_of(path: Path) -> Path | None:
    """The MOTChallenge sequence, if this is its gt.txt, its `gt` or its `img1`."""
    parts = [folded(part) for part in path.parts[-2:]]
    if parts[-1:] not in (["gt.txt"], ["gt"], ["img1"]):
        return None
    folder = path.parents[1] if parts == ["gt", "gt.txt"] else path.parent
    return folder if ground_truth(folder, Tree(folder)) else None


def is_mostly_video(folder: Path, images: Sequence[Path]) -> bool:
    """Whether the images are only the videos' thumbnails, but for no more than there are videos."""
    videos = list_files(folder, CLIP_SUFFIXES, recursive=True)
    names = {folded(name) for video in videos for name in (video.stem, video.name)}
    others = [image for image in images if _THUMBNAIL.sub("", folded(image.stem)) not in names]
    return bool(videos) and len(others) <= len(videos)


def find_clips(path: Path, frames_are_a_clip: bool) -> list[Path]:
    """The sequences and video files at or under a path. Empty if it is a set of images."""
    if not path.is_dir():
        return [path] * is_video(path)
    files = list_files(path, frozenset({".ini", ".txt"}), recursive=True)
    described = {file.parent for file in files if file.suffix.lower() == ".ini" and sequence_info(file.parent)}
    labelled = {sequence_of(file) for file in files if folded(file.name) == "gt.txt"}
    if sequences := sorted(described | {folder for folder in labelled if folder}):
        return sequences
    if (images := list_images(path, recursive=True)) and not is_mostly_video(path, images):
        holders = {file.parent for file in images}
        clips = {folder.parent if folded(folder.name) in _FRAME_FOLDERS else folder for folder in holders}
        return sorted(clips) if frames_are_a_clip else []
    return list_videos(path, recursive=True)


def _without_copies(paths: Sequence[Path]) -> list[Path]:
    """MOT17 has each sequence three times, with the same frames and labels and another detector's boxes."""
    first: dict[tuple[Path, bytes | None], Path] = {}
    for path in paths:
        labels = ground_truth(path, Tree(path)) if _DETECTOR.search(path.name) else None
        real = path.resolve()
        first.setdefault((real.with_name(_DETECTOR.sub("", real.name)), read_bytes(labels) if labels else None), path)
    return list(first.values())


def _in_frames(labels: Dataset, folder: Path) -> list[Instance]:
    files = frame_files(folder)
    numbers = {file.resolve(): number for number, file in enumerate(files, 1)}
    if {item.path.resolve() for item in labels.items} != set(numbers):
        raise VcmError(
            f"{folder}: the images of its {labels.format} labels are not exactly the frames in {files[0].parent}"
        )
    return [replace(one, frame=numbers[item.path.resolve()]) for item in labels.items for one in item.instances]


def _as_clip(labels: Dataset, folder: Path, task: str) -> Dataset:
    """The labels of a folder of frames, as one item."""
    item = labels.items[0]
    if labels.format != "mot":
        item = Item(folder.name, folder, instances=_in_frames(labels, folder), relative=item.relative)
    tracked = [one.track_id is not None for one in item.instances]
    if task == "tracking" and not all(tracked):
        if any(tracked) or labels.format == "mot":
            raise VcmError(f"{folder}: its labels have {counted(tracked.count(False), 'box')} without a track id")
        note = f"its {labels.format} labels have no track ids, so the network's own answers stand in"
        return Dataset(labels.name, UNLABELLED_CLIPS, [], notes=[note])
    return replace(labels, format="sfu-hw" if labels.format == "coco" else labels.format, items=[item])


def read_clips(
    root: Path, paths: Sequence[Path], request: Request, options: ClipOptions, labels_of: Callable[[Path], Dataset]
) -> Dataset:
    """`labels_of` reads a folder of frames as a set of images."""
    distinct = _without_copies(paths)
    found = {path: labels_of(path) for path in distinct}
    found = {path: _as_clip(own, path, request.task) if own.labelled else own for path, own in found.items()}
    splits = {path: folder_split(path.parent.parts[len(root.parts) :]) for path in distinct}
    offered = [splits[path] for path in distinct if found[path].labelled] or list(splits.values())
    chosen = choose_splits(root, offered, request, pooled=True)
    used = [path for path in distinct if splits[path] in chosen]
    bare = [path for path in used if not found[path].labelled]
    if 0 < len(bare) < len(used):
        raise VcmError(f"{bare[0]}: has no labels, though other clips under {root} do; give a folder of one kind")

    items, classes = [], Classes()
    for path in used:
        clip, own = open_clip(path, options), found[path]
        item = own.items[0] if own.labelled else Item(path.name, path)
        item = item.renumbered({one.category: classes[own.categories[one.category]] for one in item.instances})
        items.append(replace(item, name=path.resolve().name, path=path, size=clip.size, clip=clip))
    notes = list(dict.fromkeys(note for path in used for note in found[path].notes))
    copies = [path.name for path in paths if path not in distinct]
    notes += left_out_note(copies, "sequence", "with the frames and labels of another")
    notes += left_out_note([path.name for path in distinct if splits[path] not in offered], "clip", "without labels")
    name = items[0].name if len(items) == 1 else root.resolve().name
    label_format = UNLABELLED_CLIPS if bare else found[used[0]].format
    return in_splits(Dataset(name, label_format, items, classes.names(), notes=notes), chosen, offered, request)
