"""Opening a dataset: the formats, and what the given path may be."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.data.dataset import Dataset, Item, left_out_note
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels import choice
from vcm.data.labels.box_table import BoxTable
from vcm.data.labels.class_folders import ClassFolders
from vcm.data.labels.coco import Coco
from vcm.data.labels.cvat import Cvat
from vcm.data.labels.imagenet_devkit import ImageNetDevkit
from vcm.data.labels.interface import NO_LABELS, LabelFormat, Request
from vcm.data.labels.kitti import Kitti
from vcm.data.labels.label_list import LabelList
from vcm.data.labels.label_maps import LabelMaps
from vcm.data.labels.labelme import LabelMe
from vcm.data.labels.mot import Mot
from vcm.data.labels.open_images import OpenImages
from vcm.data.labels.orientation import with_orientation
from vcm.data.labels.sequences import find_clips, is_mostly_video, read_clips, sequence_of
from vcm.data.labels.splits import split_word
from vcm.data.labels.tree import LABEL_FOLDERS, Tree, folded
from vcm.data.labels.unused import explain_no_labels, labels_above, refuse_labels_beside
from vcm.data.labels.voc import Voc
from vcm.data.labels.yolo import Yolo
from vcm.data.samples import SampleRange
from vcm.data.text import read_json
from vcm.data.video.detect import CLIP_SUFFIXES
from vcm.data.video.reader import CLIP_TASKS, ClipOptions
from vcm.system.files import PathLike, list_files

FORMATS: tuple[type[LabelFormat], ...] = (
    Mot,
    Coco,
    OpenImages,
    Voc,
    Yolo,
    Cvat,
    LabelMe,
    Kitti,
    BoxTable,
    LabelMaps,
    LabelList,
    ImageNetDevkit,
    ClassFolders,
)
"""Where a folder holds several, the first is read."""

FIFTYONE_PREFIXES = ("fiftyone:", "fiftyone-zoo:")


def open_dataset(
    data: PathLike,
    task: str,
    images: PathLike | None = None,
    fps: float | str | None = None,
    *,
    split: str | None = None,
    format: str | None = None,
    training: bool = False,
    sample_range: SampleRange | None = None,
    stored_colours: bool = False,
) -> Dataset:
    """Open a dataset as its tool exported it.

    Args:
        data: A folder, a label file or a FiftyOne spec.
        task: What the labels are for. Where there are none for it, only the images are given.
        images: Where to look for the images, if they are not under the labels' folder.
        fps: With it, as for tracking, a folder of images is a clip.
        split: A name, several as `train+val`, or `all`. Without it, the validation split is read.
        format: Chooses among several formats. `images` ignores all labels.
        training: Whether the training split is read when none is named.
        sample_range: The values of deep samples that become black and white.
        stored_colours: Whether images' colour profiles are passed over, and not converted to sRGB.

    Returns:
        The items with their labels, and notes on all that was left out or assumed.

    Example:
        >>> open_dataset("coco128", "detection").describe()
        'yolo labels, split train2017: 128 images, 929 objects, 71 classes'
    """
    task = "classification" if task == "retrieval" else task  # An image's class says what it should find.
    request = Request(task, split and split.strip(), format and format.strip().lower(), training)
    names = [NO_LABELS, *(one.name for one in FORMATS)]
    if request.format and request.format not in names:
        raise UsageError(unknown("format", request.format, names))
    if str(data).startswith(FIFTYONE_PREFIXES):
        from vcm.data.labels.fiftyone_sets import read_fiftyone

        dataset = read_fiftyone(str(data), request)
    else:
        options = ClipOptions(fps, sample_range=sample_range)
        try:
            dataset = _open_path(Path(data), Path(images) if images else None, request, options)
        except VcmError as error:
            error.args = (_as_typed(str(error), Path(data)),)
            raise
        dataset = replace(dataset, notes=[_as_typed(note, Path(data)) for note in dataset.notes])
    if not dataset.items:
        raise VcmError(f"{data}: holds no images")
    if dataset.items[0].clip is None:
        dataset = with_orientation(dataset)
    if task == "pose" and dataset.labelled:
        _check_keypoints(dataset, data)
    items = [replace(item, sample_range=sample_range, stored_colours=stored_colours) for item in dataset.items]
    return replace(dataset, items=items)


def _as_typed(message: str, given: Path) -> str:
    """Labels are looked for by absolute paths. A message shows those only if the user gave one."""
    if given.is_absolute():
        return message
    start = Path(*(part for part in given.parts if part == ".."))
    paths = rf"(?<!\S){re.escape(os.path.abspath(start))}(?:[/\\]([^\s:;/\\]+)|(?=[\s:;]|$))"
    return re.sub(paths, lambda found: str(start / (found[1] or "")), message)


def _check_keypoints(dataset: Dataset, data: PathLike) -> None:
    counts = {len(one.keypoints) // 3 for item in dataset.items for one in item.instances if one.keypoints}
    if not counts:
        raise VcmError(f"{data}: its {dataset.format} labels have no keypoints; --format {NO_LABELS} ignores them")
    if len(counts) > 1:
        raise VcmError(f"{data}: its objects have {min(counts)} to {max(counts)} keypoints; a pose needs one skeleton")


def _open_path(given: Path, images: Path | None, request: Request, options: ClipOptions) -> Dataset:
    for path in (given, images or given):
        if not path.exists():
            raise VcmError(f"{path}: no such file or folder")
    path = Path(os.path.abspath(given))
    if request.task in CLIP_TASKS or (request.task == "picture" and (options.fps or _is_only_video(path))):
        as_clip = request.task == "tracking" or options.fps is not None
        only = path if as_clip and path.is_file() and path.suffix.lower() in (".xml", ".json") else None
        root = sequence_of(path) or (path.parent if only else path)
        if (clips := find_clips(root, as_clip)) and not _has_labelled_stills(root, clips, images, request):
            return _clips(root, clips, only, request, options)
    if request.task == "tracking":
        raise VcmError(f"{given}: holds no clips")
    if path.is_dir():
        tree = Tree(path, images)
        if folded(path.name) in LABEL_FOLDERS and not tree.images:
            tree = Tree(path.parent, images)
        dataset = _folder(tree, request)
        if not dataset.labelled and not images and is_mostly_video(tree.root, tree.images):
            raise VcmError(f"{given}: holds videos, but {request.task} is scored on images")
        return _noting_videos(dataset, tree)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return _alone(path, request)
    return _label_file(path, images, request)


def _has_labelled_stills(root: Path, clips: Sequence[Path], images: Path | None, request: Request) -> bool:
    """However few they are beside the videos, images with labels are no thumbnails."""
    tree = Tree(root, images)
    return (
        root.is_dir()
        and clips[0].is_file()
        and request.task != "tracking"
        and bool(tree.images and _found(tree, request))
    )


def _is_only_video(path: Path) -> bool:
    """The picture task takes a sequence's frames, or an animation, as images unless it is given a rate."""
    clips = find_clips(path, frames_are_a_clip=False)
    return all(clip.is_file() and clip.suffix.lower() not in IMAGE_SUFFIXES for clip in clips)


def _clips(root: Path, clips: Sequence[Path], only: Path | None, request: Request, options: ClipOptions) -> Dataset:
    def labels_of(clip: Path) -> Dataset:
        own = replace(request, split=choice.ALL_SPLITS)
        return _folder(Tree(clip, only=only), own) if clip.is_dir() else _alone(clip, own)

    dataset = read_clips(root, clips, request, options, labels_of)
    if not root.is_dir() or root in clips:
        return dataset
    tree = Tree(root)
    notes = [*(dataset.notes or ([] if dataset.labelled else explain_no_labels(tree, FORMATS, request, clips)))]
    outside = [tree.image_name(path) for path in tree.images if set(clips).isdisjoint(path.parents)]
    dataset = replace(dataset, notes=notes + left_out_note(outside, "image", "in no sequence"))
    return _noting_videos(dataset, tree) if clips[0].is_dir() else dataset


def _noting_videos(dataset: Dataset, tree: Tree) -> Dataset:
    videos = [path.name for path in list_files(tree.image_root, CLIP_SUFFIXES, recursive=True)]
    return replace(dataset, notes=[*dataset.notes, *left_out_note(videos, "video", "among the images")])


def _alone(path: Path, request: Request) -> Dataset:
    """One image or one video."""
    if request.wants_labels:
        refuse_labels_beside(path, request.task)
    return Dataset(path.stem, NO_LABELS, [Item(path.name, path)])


def _found(tree: Tree, request: Request) -> choice.Found:
    fitting = (
        one(tree, request) for one in FORMATS if request.task in one.tasks and request.format in (None, one.name)
    )
    return {labels: splits for labels in fitting if (splits := labels.splits())}


def _folder(tree: Tree, request: Request) -> Dataset:
    if found := _found(tree, request):
        return choice.read_labels(found, request)
    notes: Sequence[str] = ()
    if request.wants_labels and (above := labels_above(tree, request.task)):
        whole = Tree(above)
        if not (found := _found(whole, request)):
            notes = explain_no_labels(whole, FORMATS, request, whole.images)
        elif part := _part_of(whole, found, tree.root, request):
            return part
        else:
            notes = [f"the labels in {above} are for other images or splits"]
    notes = notes or explain_no_labels(tree, FORMATS, request, tree.images)
    splits = [tree.split_of(path) for path in tree.images]
    chosen = choice.choose_splits(tree.root, splits, request) if request.split and splits else []
    files = [path for path, split in zip(tree.images, splits, strict=True) if not chosen or split in chosen]
    items = choice.without_aliases([Item(tree.image_name(path), path) for path in files])
    return choice.in_splits(Dataset(tree.name, NO_LABELS, items, notes=notes), chosen, chosen, request)


def _part_of(whole: Tree, found: choice.Found, folder: Path, request: Request) -> Dataset | None:
    """A folder of images whose labels lie outside it, such as `images/val` or `JPEGImages`."""
    offered = [split for splits in found.values() for split in splits]
    if any(offered) and request.split in (None, choice.ALL_SPLITS) and (own := whole.split_of(folder / "any")):
        if not choice.matching_splits(own, offered):
            return None
        request = replace(request, split=own)
    labelled, real = choice.read_labels(found, request), folder.resolve()
    items = [one for one in labelled.items if folder in one.path.parents or real in one.path.resolve().parents]
    notes = [f"its labels are those of {whole.root}", *labelled.notes]
    return replace(labelled, items=items, notes=notes) if items else None


def _label_file(path: Path, images: Path | None, request: Request) -> Dataset:
    root = path.parents[1] if folded(path.parent.name) in ("annotations", "labels") else path.parent
    tree = Tree(root, images, only=path)
    if found := _found(tree, request):
        return choice.read_labels(found, request)
    # Without labels, the file still says which images are meant.
    for task in () if request.wants_labels else ("detection", "classification"):
        own = replace(request, task=task, format=None if request.format == NO_LABELS else request.format)
        if found := _found(tree, own):
            dataset = choice.read_labels(found, own)
            bare = [Item(item.name, item.path, item.size) for item in dataset.items]
            return (
                dataset if request.format != NO_LABELS else Dataset(dataset.name, NO_LABELS, bare, split=dataset.split)
            )
    lists = next((folder for folder in path.parents[:2] if folded(folder.name) == "imagesets"), None)
    is_list = path.suffix.lower() == ".txt" and (lists or split_word(path.stem))
    if is_list and (found := _found(Tree(lists.parent if lists else path.parent, images), request)):
        return choice.read_labels(found, replace(request, split=path.stem))
    if path.suffix.lower() == ".json":
        read_json(path)
    known = ", ".join(one.name for one in FORMATS if request.task in one.tasks)
    raise VcmError(f"{path}: not a label file for {request.task} ({known or 'any format'}); give the dataset's folder")
