"""Files that look like labels, whatever their format. Passing over one would give a wrong score that looks right."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import filterfalse
from pathlib import Path
from typing import NoReturn

from vcm.core.errors import VcmError
from vcm.data.dataset import Item, left_out_note
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.interface import NO_LABELS, OBJECT_TASKS, LabelFormat, PerImageFormat, Request
from vcm.data.labels.splits import Split, split_kind, split_word
from vcm.data.labels.tree import (
    BINARY_SUFFIXES,
    IMAGE_FOLDERS,
    LABEL_FOLDERS,
    TEXT_SUFFIXES,
    Tree,
    folded,
    head,
    image_stem,
    is_prose,
)
from vcm.data.labels.yolo_layout import is_config
from vcm.system.files import list_files

_LABEL_NAME = re.compile(
    r"(?<![a-z])(labels?|label(txt|map|ids)|anno(t|tations?)?|gt|gt(fine|coarse)|ground.?truths?|masks?|bbox(es)?"
    r"|instances|solution|synsets|classes|segmentation(class|object))(?![a-z])|(masks|labels|annotations)$"
)
_LABEL_KEY = re.compile(
    r"""["'<\s,;](bbox(es)?|bndbox|box(es|2d)?|polygons?|points|keypoints|x_?min|x1|xtl|annotations?|objects?|labels?"""
    r"""|class(es|_?name)?|category(_id)?|regions|shapes|segmentation)["'>\s,;:]"""
)
_FOUR_NUMBERS = re.compile(r"(?<![\w.:/-])(-?\d[\d.]*[ \t,;]+){3}-?\d")
# Calibration, sensor data, and MOTChallenge's detections.
_OTHER_DATA = frozenset({"calib", "planes", "oxts", "velodyne", "det"})
_READ = 2**18
_MOST_OPENED = 50


def _looks_like_labels(path: Path, tree: Tree, stems: Collection[str], task: str) -> bool:
    """Whether it says something about an image or clip with one of these folded stems, in the way that labels do."""
    if path.suffix.lower() not in TEXT_SUFFIXES or is_prose(path) or tree.is_in(path, _OTHER_DATA):
        return False
    text = folded(head(path, _READ))
    if folded(path.stem) in stems or folded(Path(path.stem).stem) in stems:
        is_a_class = task == "classification" and 0 < len(text.split()) <= 3
        return is_a_class or bool(_FOUR_NUMBERS.search(text) or _LABEL_KEY.search(f" {text}"))
    lines = [line for line in text.split("\n") if _names_any(line, stems)]
    if task == "classification" and any(_has_two_columns(line, stems) for line in lines):
        return True
    return bool(lines and (_LABEL_KEY.search(f" {text}") or any(map(_FOUR_NUMBERS.search, lines))))


def _has_two_columns(line: str, stems: Collection[str]) -> bool:
    """A space may also be part of a file's name."""
    is_a_name = (
        image_stem(line) in stems and line.rstrip().endswith(tuple(IMAGE_SUFFIXES)) and not re.search(r"[\t,;]", line)
    )
    return not is_a_name and bool(re.search(r"\w\W*[\s,;]\W*\w", line))


def _names_any(line: str, stems: Collection[str]) -> bool:
    for word in {*re.split(r"""["'<>,;|\t/\\]""", line), *re.split(r"""[\s"'<>,;|/\\]""", line)}:
        stem, _, suffix = word.strip().rpartition(".")
        if (stem in stems and f".{suffix}" in IMAGE_SUFFIXES) or (len(word) > 4 and word in stems):
            return True
    return False


def _refuse(path: Path, what: str = "looks like labels, but in no format that vcm reads") -> NoReturn:
    raise VcmError(f"{path}: {what}; convert it, or ignore all labels with --format {NO_LABELS}")


def _unclaimed(tree: Tree, media: Iterable[Path], claimed: Iterable[Path], task: str) -> Path | None:
    """The first other file that seems to label one of these images or clips."""
    stems = {folded(path.stem) for path in media}
    files = sorted(set(tree.files(*TEXT_SUFFIXES)).difference(claimed)) if stems else []
    return next((path for path in files if _looks_like_labels(path, tree, stems, task)), None)


def refuse_other_labels(labels: LabelFormat, images: Iterable[Path]) -> None:
    """For images of which these labels say nothing. Text is no label map: VOC has boxes for more images than maps."""
    is_open = not labels.request.format and labels.task != "semantic"
    if is_open and (path := _unclaimed(labels.tree, images, labels.files, labels.task)):
        raise VcmError(
            f"{path}: seems to label images that the {labels.name} labels leave out; "
            f"give its own folder, or pass over it with --format {labels.name}"
        )


def left_out(
    labels: LabelFormat, items: Sequence[Item], chosen: Sequence[Split], others: Mapping[Split, Sequence[Path]]
) -> list[str]:
    """A note on the images that are in neither the chosen splits nor the others."""
    tree, scored = labels.tree, {item.path for item in items}
    stems = {folded(path.stem) for path in scored.union(*others.values())}
    # Images in no split's folder may well be those of another split's label file, which was not read.
    elsewhere = set(map(split_kind, others)) - {None}
    elsewhere |= {None} if others and not isinstance(labels, PerImageFormat) else set()
    left = [
        path
        for path in sorted(set(tree.images).difference(scored, labels.files))
        if (folded(path.stem) not in stems or tree.split_of(path) not in (None, *chosen))
        and split_kind(tree.split_of(path)) not in elsewhere
        and not tree.is_in(path, LABEL_FOLDERS)
    ]
    kinds = {None, *map(split_kind, chosen)}
    wanted = [path for path in left if not labels.request.split or split_kind(tree.split_of(path)) in kinds]
    refuse_other_labels(labels, [path for path in wanted if folded(path.stem) not in stems])
    return left_out_note(list(map(tree.image_name, left)), "image", "without labels")


def explain_no_labels(
    tree: Tree, formats: Iterable[type[LabelFormat]], request: Request, media: Sequence[Path]
) -> list[str]:
    """Notes for a run without labels. It stops here if labels for its task seem to be there after all."""
    task = request.task
    if not request.wants_labels:
        return []
    if request.format:
        raise VcmError(f"{tree.root}: holds no {request.format} labels for {task}")
    others = [labels for one in formats for own in one.tasks if (labels := one(tree, Request(own))).files]
    for labels in others:
        if labels.tasks == ("semantic",) and task == "segmentation":
            _refuse(labels.files[0], "is a label map, which suits --task semantic but has no objects")
        start = head(labels.files[0])
        if labels.tasks == ("classification",) and task in OBJECT_TASKS and _FOUR_NUMBERS.search(start):
            _refuse(labels.files[0])
        if task == "classification" and re.search(r"<name>n\d{8}<", start):
            _refuse(labels.files[0], "holds ImageNet's boxes, but classification needs a list of classes")
    claimed = [path for labels in others for path in labels.files]
    if path := _unclaimed(tree, media, claimed, task) or (None if others else _named_as_labels(tree, media, task)):
        _refuse(path)
    names = dict.fromkeys(labels.name for labels in others)
    return [f"its {name} labels are not for {task}, so the network's own answers stand in" for name in names]


def _named_as_labels(tree: Tree, media: Collection[Path], task: str) -> Path | None:
    """In a folder in which no format claims anything, a file's name is evidence enough."""

    def is_marked(path: Path) -> bool:
        return any(_LABEL_NAME.search(folded(name)) for name in (*tree.folders(path), path.stem))

    stems = {folded(path.stem) for path in media if not is_marked(path)}
    for path in tree.files(*IMAGE_SUFFIXES):
        original = re.split(r"_(?:mask|gt|label)", folded(path.stem))[0]
        if is_marked(path) and {original, f"{original}_leftimg8bit"} & stems:
            return path
    for path in filterfalse(is_prose, tree.files(*TEXT_SUFFIXES, *BINARY_SUFFIXES)):
        is_known = path.suffix.lower() in (".names", ".tfrecord", ".odgt") or is_config(path)
        if is_marked(path) or is_known or (task == "classification" and _is_a_number_each(path, len(media))):
            return path
    broken = (path for path in tree.listing(tree.root).values() if path.is_symlink() and not path.exists())
    return next(filter(is_marked, broken), None)


def _is_a_number_each(path: Path, images: int) -> bool:
    if path.suffix.lower() not in (".txt", ".csv"):
        return False
    words = head(path, 8 * images + 64).split()
    return len(words) == images and all(word.isdecimal() for word in words)


def refuse_labels_beside(path: Path, task: str) -> None:
    """For a single image or video."""
    for file in filter(Path.is_file, map(path.with_suffix, (".txt", ".xml", ".json", ".csv"))):
        if _looks_like_labels(file, Tree(path.parent), {folded(path.stem)}, task):
            _refuse(file, f"looks like labels of {path.name}, which are read only with a folder of images")


def labels_above(tree: Tree, task: str) -> Path | None:
    """The dataset of which this is the folder of images, if labels there name them.

    The parent may be someone's home, so only its own files and the usual folders of labels are looked into.
    """
    stems = {folded(path.stem) for path in tree.images}
    for below, folder in zip((tree.root, *tree.root.parents), tree.root.parents[:2], strict=False):
        is_usual = folded(below.name) in IMAGE_FOLDERS - {"data"} or folded(folder.name) == "images"
        if tree.only or not (is_usual or split_word(below.name)):
            return None
        near = [path for path in tree.listing(folder).values() if path.is_file() and path.name[0] != "."]
        for name in sorted(LABEL_FOLDERS & tree.listing(folder).keys()):
            if (inner := tree.listing(folder)[name]) != below:
                files = list_files(inner, TEXT_SUFFIXES | IMAGE_SUFFIXES, recursive=True)
                near += sorted(files, key=lambda path: folded(path.stem) not in stems)[:_MOST_OPENED]
        for path in near:
            is_map = path.suffix.lower() in IMAGE_SUFFIXES and path.parent != folder and folded(path.stem) in stems
            if is_map or _looks_like_labels(path, tree, stems, task):
                return folder
    return None
