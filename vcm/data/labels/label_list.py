"""One class an image, in a list or a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.interface import LabelFormat, only_class
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import Tree, folded, head, is_prose
from vcm.data.tables import column_key, header_of, read_table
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


class ClassFormat(LabelFormat):
    """A format that gives each image one class: a name, a WordNet id or a number."""

    tasks = ("classification",)
    _indices: Mapping[str, int] = {}

    def classified(self, labelled: Sequence[tuple[str, Path, str]], folder: Path) -> list[Item]:
        """From each image's name, file and class. A list in this folder or at the root may name classes' numbers."""
        labels = sorted({label for _, _, label in labelled})
        names = self._names({int(label) for label in labels}, folder) if all(map(str.isdecimal, labels)) else {}
        numbers = {label: self.classes[names[int(label)] if names else label] for label in labels}
        return [Item(name, path, category=numbers[label]) for name, path, label in labelled]

    def _names(self, used: set[int], folder: Path) -> dict[int, str]:
        found = (self.tree.at(place, name) for place in (folder, self.tree.root) for name in _CLASS_LISTS)
        listing = next((path for path in found if path and path.is_file() and not _pattern(path, self.tree)), None)
        lines = read_names(listing) if listing else []
        names = [synset[0] if (synset := SYNSET.match(line)) else line for line in lines]
        first = int(0 not in used and len(names) in used)
        # ImageNet's words are spelled in many ways and some name two classes, so its numbers are safer.
        if len(names) == _IMAGENET_CLASSES and not first and not SYNSET.match(names[0]):
            names = []
        if not first and max(used) < (len(names) or _IMAGENET_CLASSES) and min(used) == 1:
            self.notes["", "its classes are numbers from 1 up, and were taken to count from 0"] = 1
        if names and max(used) - first >= len(names):
            raise VcmError(f"{listing}: names {len(names)} classes, but the labels have the class {max(used)}")
        names = [name if names.index(name) == index else f"{name} ({index})" for index, name in enumerate(names)]
        self._indices = {name: index for index, name in enumerate(names)}
        return dict(enumerate(names, first))

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        return replace(dataset, name=self.tree.image_root.resolve().name, indices=self._indices)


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
        return only_class(SYNSET.findall(text), place)
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text.strip())


class LabelList(ClassFormat):
    name = "label-list"

    def claims(self) -> list[Path]:
        tree = self.tree
        files = [tree.only] if tree.only else tree.files(".txt", ".csv", ".tsv", ".lst")
        return [
            path
            for path in files
            # The numbers in ImageSets are flags or line numbers, and a submission holds guesses.
            if not tree.is_in(path, {"imagesets"})
            and (tree.only or not (is_prose(path) or "submission" in path.name.lower()))
            and path.suffix.lower() not in (".json", ".xml", ".yaml", ".yml")
            and not header_of(head(path), [_IMAGE, _OTHER_TABLES])
            and (_is_table(path) or _pattern(path, tree))
        ]

    def splits_in(self, path: Path) -> Sequence[Split]:
        if not header_of(head(path), [_IMAGE, _CLASS, _SPLIT]):
            return super().splits_in(path)
        return list(dict.fromkeys(row.first(_SPLIT) or None for row in read_table(path, [_IMAGE, _CLASS])))

    def read(self, path: Path, split: Split) -> list[Item]:
        labelled = []
        for place, written, label in _table(path, split) if _is_table(path) else _list(path, self.tree):
            if not written or not label:
                raise VcmError(f"{place} is not an image name followed by its class")
            labelled.append((*self.tree.find(written, path, split), _class(label, place)))
        if not labelled:
            raise VcmError(f"{path}: has no rows under its header")
        return self.classified(labelled, path.parent)


def _list(path: Path, tree: Tree) -> Iterator[tuple[str, str, str]]:
    pattern, started = _pattern(path, tree) or _NAMED, False
    for number, line in _lines(read_text(path)):
        match = pattern.match(line)
        started |= bool(match and (pattern is _NAMED or tree.named(match[1], path)))
        if started:
            yield f"{path}: line {number}", match[1] if match else "", (match and match[2]) or ""


def _table(path: Path, split: str | None) -> Iterator[tuple[str, str, str]]:
    if folded(path.name) == _ONE_HOT:  # Roboflow has a column of ones and zeros for each class.
        classes = [name for name in header_of(read_text(path), [_IMAGE]) if name and column_key(name) != "filename"]
        for row in read_table(path, [_IMAGE]):
            yield row.place, row.first(_IMAGE), only_class(filter(row.number, classes), row.place)
        return
    for row in read_table(path, [_IMAGE, _CLASS]):
        if (row.first(_SPLIT) or split) == split:
            yield row.place, row.first(_IMAGE), row.first(_CLASS)
