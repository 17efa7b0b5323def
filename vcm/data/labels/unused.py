"""Files that look like labels, whatever their format. Passing over one would give a wrong score that looks right."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.coco import WITHOUT_OBJECTS
from vcm.data.labels.splits import split_word
from vcm.data.labels.tree import (
    BINARY_SUFFIXES,
    IMAGE_FOLDERS,
    LABEL_FOLDERS,
    TEXT_SUFFIXES,
    Tree,
    folded,
    head,
    is_prose,
    written_path,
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


def looks_like_labels(path: Path, tree: Tree, stems: Collection[str], task: str) -> bool:
    """Whether it says something about an image or clip with one of these folded stems, in the way that labels do."""
    if path.suffix.lower() not in TEXT_SUFFIXES or is_prose(path) or folded(path.name).startswith(WITHOUT_OBJECTS):
        return False
    if not _OTHER_DATA.isdisjoint(map(folded, tree.folders(path))):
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
    name = written_path(line)
    is_a_name = name.stem in stems and name.suffix in IMAGE_SUFFIXES and not re.search(r"[\t,;]", line)
    return not is_a_name and bool(re.search(r"\w\W*[\s,;]\W*\w", line))


def _names_any(line: str, stems: Collection[str]) -> bool:
    for word in {*re.split(r"""["'<>,;|\t/\\]""", line), *re.split(r"""[\s"'<>,;|/\\]""", line)}:
        stem, _, suffix = word.strip().rpartition(".")
        if (stem in stems and f".{suffix}" in IMAGE_SUFFIXES) or (len(word) > 4 and word in stems):
            return True
    return False


def _is_named_as_labels(path: Path, tree: Tree, stems: Collection[str]) -> bool:
    in_label_folder = any(_LABEL_NAME.search(folded(folder)) for folder in tree.folders(path))
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES:
        marked = _LABEL_NAME.search(folded(path.stem))
        original = re.split(r"_(?:mask|gt|label)", folded(path.stem))[0]
        return bool(in_label_folder or marked) and not {original, f"{original}_leftimg8bit"}.isdisjoint(stems)
    if is_prose(path):
        return False
    named = in_label_folder or _LABEL_NAME.search(folded(path.stem))
    return bool(named) or suffix in (".names", ".tfrecord", ".odgt") or is_config(path)


def unread_labels(tree: Tree, media: Iterable[Path], known: Collection[Path], task: str) -> Path | None:
    """The first file outside `known` that seems to label one of these images or clips."""
    stems = {folded(path.stem) for path in media}
    files = [path for path in tree.files(*TEXT_SUFFIXES) if path not in known] if stems else []
    return next((path for path in files if looks_like_labels(path, tree, stems, task)), None)


def holds_boxes(path: Path) -> bool:
    return bool(_FOUR_NUMBERS.search(head(path)))


def any_labels(tree: Tree, media: Collection[Path], task: str) -> Path | None:
    """For a folder in which no format was recognised. Then a file's name is evidence enough."""
    if found := unread_labels(tree, media, (), task):
        return found
    photos = [path for path in media if not any(map(_LABEL_NAME.search, map(folded, (*tree.folders(path), path.stem))))]
    stems = {folded(path.stem) for path in photos}
    for path in tree.files(*TEXT_SUFFIXES, *BINARY_SUFFIXES, *IMAGE_SUFFIXES):
        if _is_named_as_labels(path, tree, stems) or (task == "classification" and _is_a_number_each(path, len(media))):
            return path
    broken = (path for path in tree.listing(tree.root).values() if path.is_symlink() and not path.exists())
    return next((path for path in broken if _LABEL_NAME.search(folded(path.stem))), None)


def _is_a_number_each(path: Path, images: int) -> bool:
    if path.suffix.lower() not in (".txt", ".csv"):
        return False
    words = head(path, 8 * images + 64).split()
    return len(words) == images and all(word.isdecimal() for word in words)


def labels_beside(path: Path, task: str) -> Path | None:
    """For a single image or video."""
    files = (path.with_suffix(suffix) for suffix in (".txt", ".xml", ".json", ".csv")) if path.is_file() else ()
    tree, stems = Tree(path.parent), {folded(path.stem)}
    return next((file for file in files if file.is_file() and looks_like_labels(file, tree, stems, task)), None)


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
            if is_map or looks_like_labels(path, tree, stems, task):
                return folder
    return None
