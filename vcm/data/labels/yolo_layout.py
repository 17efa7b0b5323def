"""Where Ultralytics, Darknet and the tools that export for them keep images, label files, splits and class names."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from vcm.core.errors import VcmError
from vcm.data.images import list_images
from vcm.data.labels.interface import malformed
from vcm.data.labels.splits import is_split, split_word
from vcm.data.labels.tree import IMAGE_FOLDERS, Tree, folded, head, written_path
from vcm.data.text import legible, read_lines, read_names, read_yaml

CONFIG_SUFFIXES = (".yaml", ".yml", ".data")
_NAMES_KEY = re.compile(r"""(^|[{,])\s*["']?names["']?\s*[:=]""", re.MULTILINE | re.IGNORECASE)
_LISTS = ("classes.txt", "_darknet.labels", "labels.txt", "labelmap.txt")
_LEVELS_ABOVE = 2


def is_config(path: Path) -> bool:
    return path.suffix.lower() in CONFIG_SUFFIXES and bool(_NAMES_KEY.search(head(path, 2**16)))


def label_file(image: Path, tree: Tree) -> Path | None:
    """Under `labels` where the image is under `images`, else beside it."""
    folders, name = image.parent.parts, f"{image.stem}.txt"
    places = [place for place, folder in enumerate(folders) if folded(folder) in IMAGE_FOLDERS]
    for place in reversed(places[-2:]):
        base = Path(*folders[:place])
        if tree.only or base.is_relative_to(tree.root):
            folder = tree.at(base, "labels", *folders[place + 1 :])
            if folder and (found := tree.at(folder, name)):
                return found
    return tree.at(image.parent, name)


class Config:
    """Ultralytics' YAML file, or Darknet's `.data` file."""

    def __init__(self, path: Path, tree: Tree) -> None:
        self.path, self._tree = path, tree
        if path.suffix.lower() == ".data":
            pairs = (line.partition("#")[0].partition("=") for line in read_lines(path))
            self.keys: dict[str, Any] = {key.strip().lower(): value.strip() for key, _, value in pairs}
        else:
            self.keys = read_yaml(path)

    @cached_property
    def _bases(self) -> list[Path]:
        """Ultralytics takes `path` from its own folder of datasets, so it is seldom right as it stands."""
        home, stated = self.path.parent, written_path(str(self.keys.get("path") or "."))
        found = [self._tree.at(folder, *stated.parts) for folder in (home, home.parent, home / "datasets")]
        elsewhere = [folder for folder in (*found, self._tree.at(home, stated.name)) if folder]
        return [*elsewhere, home] if self._tree.only else [home, *elsewhere]

    def locate(self, written: str, bases: Sequence[Path] = ()) -> Path | None:
        """Paths from another machine, and Roboflow's `../train/images`, are right once their start is cut off."""
        parts = written_path(written).parts
        # Cutting the split's own folder off would give the images of another split.
        last = max((place for place, part in enumerate(parts) if split_word(part)), default=len(parts) - 1)
        tails = (self._tree.at(base, *parts[n:]) for n in range(max(last, 0) + 1) for base in (*bases, *self._bases))
        return next(filter(None, tails), None)

    def splits(self) -> Iterator[tuple[str, list[Path]]]:
        """Each split's images: none if they are not on this machine."""
        for key, value in self.keys.items():
            if is_split(key) and value:
                entries = [self.locate(str(entry)) for entry in (value if isinstance(value, list) else [value])]
                if not all(entries):
                    legible(str(value), self.path)
                if any(entries) and not all(entries):
                    raise VcmError(f"{self.path}: {value[entries.index(None)]}, a part of `{key}`, does not exist")
                yield key, sorted({image for entry in entries if entry for image in self._images(entry)})

    def _images(self, entry: Path) -> list[Path]:
        if entry.is_dir():
            return list_images(entry, recursive=True)
        lines = read_lines(entry)
        legible("\n".join(written_path(line).name for line in lines), entry)
        found = [self.locate(line, [entry.parent]) for line in lines]
        if self._tree.only and any(found) and not all(found):
            raise VcmError(f"{entry}: names the image {lines[found.index(None)]}, which does not exist")
        return [image for image in found if image]

    def names(self) -> dict[int, str]:
        names = self.keys.get("names") or {}
        if isinstance(names, str):
            if (listing := self.locate(names)) is None:
                raise VcmError(f"{self.path}: `names` is neither a list of classes nor a file")
            names = read_names(listing)
        with malformed(self.path):
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {int(key): legible(str(name), self.path) for key, name in pairs}

    def keypoint_shape(self) -> tuple[int, int] | None:
        if not self.keys.get("kpt_shape"):
            return None
        with malformed(self.path):
            count, width = map(int, self.keys["kpt_shape"])
        if count < 1 or width not in (2, 3):
            raise VcmError(f"{self.path}: kpt_shape must be the number of points, then 2 or 3")
        return count, width

    def keypoint_sigmas(self) -> tuple[float, ...]:
        with malformed(self.path):
            sigmas = tuple(np.array(self.keys.get("kpt_oks_sigmas") or (), float).ravel().tolist())
        count, _ = self.keypoint_shape() or (0, 0)
        if sigmas and (len(sigmas) != count or not all(0 < sigma < np.inf for sigma in sigmas)):
            raise VcmError(f"{self.path}: kpt_oks_sigmas must be a positive number for each point of kpt_shape")
        return sigmas


def _describing(folder: Path, tree: Tree) -> list[Path]:
    files = [path for name, path in tree.listing(folder).items() if name[0] != "." and path.is_file()]
    lists = [path for path in files if path.suffix.lower() == ".names" or folded(path.name) in _LISTS[:2]]
    found = lists + [path for path in files if is_config(path) and path.suffix.lower() != ".data"]
    return found or [path for path in files if folded(path.name) in _LISTS[2:]]


def class_lists(labels: Path, tree: Tree) -> list[Path]:
    """The files that name the classes of a folder of labels: all inside the dataset, else the nearest above it."""
    if tree.only:
        return [tree.only]
    inside = [folder for folder in (labels, *labels.parents) if folder.is_relative_to(tree.root)]
    inside += filter(None, [tree.at(tree.root, "labels")])
    if found := [path for folder in dict.fromkeys(inside) for path in _describing(folder, tree)]:
        return found
    for folder in tree.root.parents[:_LEVELS_ABOVE]:
        if found := _describing(folder, tree):
            return found
    return [path for path in tree.files(".txt", ".names") if folded(path.name) == _LISTS[0] or path.suffix == ".names"]
