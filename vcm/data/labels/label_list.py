"""One class an image, in a list or a table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.interface import FileForMany
from vcm.data.labels.tree import Tree, folded, head, is_prose
from vcm.data.tables import Row, column_key, header_of, read_table
from vcm.data.text import read_names, read_text

SYNSET = re.compile(r"n\d{8}\b")

_SUFFIXES = "|".join(re.escape(suffix) for suffix in sorted(IMAGE_SUFFIXES))
_CLASS_AFTER = r"""["']?(?:[\s,;|]+["']?(.*?)["']?)?[\s,;|]*$"""
_NAMED = re.compile(rf"""^["']?(.+?(?:{_SUFFIXES})){_CLASS_AFTER}""", re.IGNORECASE)
_BY_STEM = re.compile(rf"""^["']?([^\s,;|"']+){_CLASS_AFTER}""")
_BOXES = re.compile(r"\d[\s,]+[\d.]+[\s,]+[\d.]+[\s,]+\d")
_MAX_LINES_ABOVE_LABELS = 5
_IMAGE = ("filename", "filepath", "file", "image_path", "image_name", "image", "path", "image_id", "id", "name")
_CLASS = ("label", "class", "class_name", "labels", "category", "target", "class_id", "PredictionString")
_SPLIT = ("split", "subset")
_OTHER_TABLES = ("xmin", "x1", "x", "bbox", "LabelName")
"""Columns of a table of boxes, or of Open Images."""
_ONE_HOT = "_classes.csv"
_CLASS_LISTS = ("synsets.txt", "classes.txt", "loc_synset_mapping.txt", "synset_words.txt", "labels.txt")
_IMAGENET_CLASSES = 1000


def labelled_by_class(name: str, format_name: str, labelled: Sequence[tuple[str, Path, str]]) -> Dataset:
    """From each image's name, file and class."""
    numbers = {label: number for number, label in enumerate(sorted({label for _, _, label in labelled}))}
    items = [Item(image, path, category=numbers[label]) for image, path, label in labelled]
    return Dataset(name, format_name, items, {number: label for label, number in numbers.items()})


def with_class_list(dataset: Dataset, folders: Sequence[Path], tree: Tree) -> Dataset:
    """Classes that are numbers get their names from a list in one of these folders."""
    if not all(label.isdecimal() for label in dataset.categories.values()):
        return dataset
    indices = {number: int(label) for number, label in dataset.categories.items()}
    used = set(indices.values())
    found = (tree.at(folder, name) for folder in folders for name in _CLASS_LISTS)
    listing = next((path for path in found if path and path.is_file() and not _pattern(path, tree)), None)
    names = [synset[0] if (synset := SYNSET.match(line)) else line for line in read_names(listing)] if listing else []
    first = int(0 not in used and len(names) in used)
    # ImageNet's words are spelled in many ways and some name two classes, so its numbers are safer.
    if len(names) == _IMAGENET_CLASSES and not first and not SYNSET.match(names[0]):
        names = []
    if 0 not in used and not first and max(used) < (len(names) or _IMAGENET_CLASSES) and min(used) == 1:
        dataset = replace(dataset, notes=["its classes are numbers from 1 up, and were taken to count from 0"])
    if not names:
        return dataset
    if max(used) - first >= len(names):
        raise VcmError(f"{listing}: names {len(names)} classes, but the labels have the class {max(used)}")
    items = [item.renumbered({number: index - first for number, index in indices.items()}) for item in dataset.items]
    return replace(dataset, items=items, categories={n - first: names[n - first] for n in sorted(used)}, numbered=True)


def _lines(text: str) -> list[tuple[int, str]]:
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    return [(number, line) for number, line in lines if line.strip(',;|\t"') and line[0] != "#"]


def _is_table(path: Path) -> bool:
    return bool(header_of(head(path), [_IMAGE] if folded(path.name) == _ONE_HOT else [_IMAGE, _CLASS]))


def _pattern(path: Path, tree: Tree) -> re.Pattern[str] | None:
    """The form of its lines, if it is a list of `image class` under a few lines of title at most."""
    lines = [line for _, line in _lines(head(path))[: _MAX_LINES_ABOVE_LABELS + 1]]
    for pattern in (_NAMED, _BY_STEM):
        for match in filter(None, map(pattern.match, lines)):
            is_class = match[2] and (SYNSET.match(match[2]) or not _BOXES.search(match[2]))
            # YOLO's and MOTChallenge's rows also start with a number that may be an image's stem.
            if is_class and (pattern is _NAMED or tree.named(match[1], path)):
                return pattern
    return None


def _class(text: str, place: str) -> str:
    """Kaggle's and Tiny ImageNet's files follow the WordNet id with boxes."""
    if SYNSET.match(text) and _BOXES.search(text):
        if len(synsets := set(SYNSET.findall(text))) > 1:
            raise VcmError(f"{place}: has several classes, but classification scores one an image")
        return synsets.pop()
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text.strip())


class LabelList(FileForMany):
    name = "label-list"
    tasks = ("classification",)

    def label_files(self, tree: Tree, task: str) -> list[Path]:
        files = [tree.only] if tree.only else tree.files(".txt", ".csv", ".tsv", ".lst")
        return [
            path
            for path in files
            # The numbers in ImageSets are flags or line numbers, and a submission holds guesses.
            if "imagesets" not in map(folded, tree.folders(path))
            and (tree.only or not (is_prose(path) or "submission" in path.name.lower()))
            and path.suffix.lower() not in (".json", ".xml", ".yaml", ".yml")
            and not header_of(head(path), [_IMAGE, _OTHER_TABLES])
            and (_is_table(path) or _pattern(path, tree))
        ]

    def splits_in(self, path: Path, tree: Tree) -> Sequence[str | None]:
        if not header_of(head(path), [_IMAGE, _CLASS, _SPLIT]):
            return super().splits_in(path, tree)
        return list(dict.fromkeys(row.first(_SPLIT) or None for row in read_table(path, [_IMAGE, _CLASS])))

    def read_file(self, path: Path, split: str | None, tree: Tree, task: str) -> Dataset:
        labelled: dict[Path, tuple[str, Path, str]] = {}
        for place, written, label in _table(path, split) if _is_table(path) else _list(path, tree):
            if not written or not label:
                raise VcmError(f"{place} is not an image name followed by its class")
            name, image = tree.find(written, path, split)
            if image in labelled:
                raise VcmError(f"{place} lists {name} again")
            labelled[image] = (name, image, _class(label, place))
        if not labelled:
            raise VcmError(f"{path}: has no rows under its header")
        dataset = labelled_by_class(tree.image_root.resolve().name, self.name, list(labelled.values()))
        return with_class_list(dataset, [path.parent, tree.root], tree)


def _list(path: Path, tree: Tree) -> Iterator[tuple[str, str, str]]:
    pattern, started = _pattern(path, tree) or _NAMED, False
    for number, line in _lines(read_text(path)):
        match = pattern.match(line)
        started |= bool(match and (pattern is _NAMED or tree.named(match[1], path)))
        if started:
            yield f"{path}: line {number}", match[1] if match else "", (match and match[2]) or ""


def _table(path: Path, split: str | None) -> Iterator[tuple[str, str, str]]:
    one_hot = folded(path.name) == _ONE_HOT
    required = [_IMAGE] if one_hot else [_IMAGE, _CLASS]
    classes = (
        [name for name in header_of(read_text(path), required) if name and column_key(name) != "filename"]
        if one_hot
        else []
    )
    for row in read_table(path, required):
        if (row.first(_SPLIT) or split) == split or one_hot:
            yield row.place, row.first(_IMAGE), _marked(row, classes) if one_hot else row.first(_CLASS)


def _marked(row: Row, classes: Sequence[str]) -> str:
    """Roboflow has a column of ones and zeros for each class."""
    marked = [name for name in classes if row.number(name)]
    if len(marked) > 1:
        raise VcmError(f"{row.place}: has several classes, but classification scores one an image")
    return marked[0] if marked else ""
