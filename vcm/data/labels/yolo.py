"""YOLO labels: a text file an image, with a class and a box, a polygon or a box with keypoints a line, in fractions."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.interface import OBJECT_TASKS, PerImageFormat
from vcm.data.labels.shapes import BODY_SHARE, outlined
from vcm.data.labels.splits import Split, split_kind
from vcm.data.labels.tree import LABEL_FOLDERS, Tree, folded, head
from vcm.data.labels.unused import refuse_other_labels
from vcm.data.labels.yolo_layout import CONFIG_SUFFIXES, Config, class_lists, is_config, label_file
from vcm.data.tables import parse_number, read_cells
from vcm.data.text import read_names

_ROW = re.compile(r"\s*(#.*\n\s*)*\d+([.,]0*(e\+?0+)?)?([ \t,;]+-?[\d.][\d.e+-]*){4,}[ \t,;]*(\n|$)", re.IGNORECASE)
_WITHOUT_OBJECTS = ("background", "backgrounds", "negative", "negatives")
_COCO_POINTS = 17


def _holds_rows(path: Path) -> bool:
    return bool(_ROW.match(head(path).rstrip("-+eE")))


@dataclass(frozen=True)
class _Legend:
    """What a folder's numbers mean."""

    names: Mapping[int, str]
    keypoint_shape: tuple[int, int] | None
    keypoint_sigmas: tuple[float, ...]


class Yolo(PerImageFormat):
    """What is read is each image and not each label file, since an image without one shows no object."""

    name = "yolo"
    tasks = OBJECT_TASKS

    def claims(self) -> list[Path]:
        tree = self.tree
        configs = [path for path in tree.files(*CONFIG_SUFFIXES) if tree.only or path.parent == tree.root]
        self._config = next((path for path in configs if is_config(path)), None)
        self._legend = cache(lambda folder: _legend(folder, tree))
        if tree.only:
            return [self._config] if self._config else []
        self._labels, self._orphans = _paired(tree)
        return sorted(self._labels.values()) if any(map(_holds_rows, self._labels.values())) else []

    def splits(self) -> dict[Split, list[Path]]:
        if not self.files:
            return {}
        config, self.pooled = self._config and Config(self._config, self.tree), not self.tree.only
        splits = defaultdict[Split, list[Path]](list, config.splits() if config else ())
        if config and self.tree.only:
            return self._configured(config, splits)
        # A folder in which no image has a label file was never labelled. Its images are not backgrounds.
        folders = {image.parent for image in self._labels}
        kept = {one for one in self.tree.images if one.parent in folders or folded(one.parent.name) in _WITHOUT_OBJECTS}
        for image in sorted(kept.difference(*splits.values())):
            splits[self.tree.split_of(image)].append(image)
        # Some exporters write an empty file for each image of an unlabelled split.
        return {
            split: [image for image in images if image in kept]
            for split, images in splits.items()
            if any(split is None or head(path).strip() for path in self._files_of(images))
        }

    def _files_of(self, images: Iterable[Path]) -> list[Path]:
        return [self._labels[image] for image in images if image in self._labels]

    def _configured(self, config: Config, splits: dict[Split, list[Path]]) -> dict[Split, list[Path]]:
        self._labels = {one: path for own in splits.values() for one in own if (path := label_file(one, self.tree))}
        found = {split: images for split, images in splits.items() if self._files_of(images)}
        is_wanted = not found or split_kind(self.request.first_split) in ("val", "all")
        for split, images in splits.items():
            if split not in found and split_kind(split) == "val" and is_wanted:
                lacks = f"`{split}` ({config.keys[str(split)]}) has no {'label files' if images else 'images'}"
                raise VcmError(f"{config.path}: {lacks}" + "; choose another split with --split" * bool(found))
        if not found:
            raise VcmError(f"{config.path}: names no split that has images and label files")
        # A list picks some of a folder's images on purpose.
        whole = [
            own for key, own in found.items() if not str(config.keys[str(key)]).lower().rstrip("']").endswith(".txt")
        ]
        folders = {path.parent for images in whole for path in self._files_of(images)}
        beside = {one for folder in folders for name, one in self.tree.listing(folder).items() if name.endswith(".txt")}
        self._orphans = list(filter(_holds_rows, sorted(beside.difference(self._labels.values()))))
        return found

    def read(self, path: Path, split: Split) -> list[Item]:
        labels = self._labels.get(path)
        self.notes["image", "{} without a label file, so taken to show no object"] += not labels
        item = Item(self.tree.image_name(path), path, relative=True)
        if labels is None:
            return [item]
        legend = self._legend(labels.parent)
        return [replace(item, instances=self._instances(labels, legend), keypoint_sigmas=legend.keypoint_sigmas)]

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        images = [item.path for item in dataset.items]
        _refuse_hidden_keypoints(dataset.items, self.tree)
        read, paired = ({path.parent for path in self._files_of(own)} for own in (images, self._labels))
        strays = [path for path in self._orphans if path.parent in read]
        if strays and not self.request.format:
            raise VcmError(f"{strays[0]}: labels no image; remove it, or pass over it with --format {self.name}")
        strays += [path for path in self._orphans if path.parent not in paired and self.tree.is_in(path, {"labels"})]
        if strays:
            self.notes["label file", f"not used: {{}} without an image, such as {strays[0]}"] = len(strays)
        refuse_other_labels(self, [image for image in images if image not in self._labels and not self.tree.only])
        return dataset

    def _instances(self, path: Path, legend: _Legend) -> list[Instance]:
        instances, seen, numbers = [], set(), {number: self.classes[name] for number, name in legend.names.items()}
        for place, cells in read_cells(path):
            category, *values = (parse_number(cell, place) for cell in cells)
            if category not in legend.names:
                raise VcmError(f"{place}: class {category:g} has no name")
            if (category, *values) in seen:
                self.notes["row", "{} repeated another, and counted once"] += 1
                continue
            seen.add((category, *values))
            width = _keypoint_width(values, legend.keypoint_shape, self.task, place)
            if not width and len(values) in (5, 9) and (0 <= values[-1] <= 1 or values[-1].is_integer()):
                self.notes["row", "{} with one more column, taken for a confidence or a track id"] += 1
                values.pop()
            shape = values[:4] if width else values
            if len(shape) < 4 or len(shape) % 2 or not all(-0.5 <= value <= 1.5 for value in shape):
                raise VcmError(f"{place}: expected a class, then a box or a polygon in fractions of the image")
            if len(shape) > 4:
                instances.append(outlined(numbers[int(category)], shape))
                continue
            x, y, across, down = shape
            instance = Instance(numbers[int(category)], (x - across / 2, y - down / 2, across, down), across * down)
            if width and self.task == "pose":
                instance = replace(instance, area=BODY_SHARE * instance.area, keypoints=_keypoints(values[4:], width))
            instances.append(instance)
        return instances


def _paired(tree: Tree) -> tuple[dict[Path, Path], list[Path]]:
    """Each image's label file, and the label files without an image."""
    if not (texts := tree.files(".txt")):
        return {}, []
    labels = {image: path for image in tree.images if (path := label_file(image, tree))}
    orphans = []
    for path in sorted(set(texts) - set(labels.values())):
        images = [one for one in tree.named(path.stem, path) if not tree.is_in(one, LABEL_FOLDERS)]
        if any(image in labels for image in images) or not _holds_rows(path):
            continue
        if images:
            labels[tree.find(path.stem, path)[1]] = path
        else:
            orphans.append(path)
    return labels, orphans


def _legend(folder: Path, tree: Tree) -> _Legend:
    lists, shape, sigmas = {}, None, tuple[float, ...]()
    for path in class_lists(folder, tree):
        config = Config(path, tree) if path.suffix.lower() in CONFIG_SUFFIXES else None
        lists[path] = config.names() if config else dict(enumerate(read_names(path)))
        if config and not shape:
            shape, sigmas = config.keypoint_shape(), config.keypoint_sigmas()
    if not any(lists.values()):
        raise VcmError(f"{folder}: YOLO labels need their class names, in classes.txt or under `names` in a YAML file")
    first, names = max(lists.items(), key=lambda pair: len(pair[1]))
    for path, others in lists.items():
        if any(folded(names.get(number, "")) != folded(name) for number, name in others.items()):
            raise VcmError(f"{path}: names the classes otherwise than {first}; remove one, or give the YAML file")
    return _Legend(names, shape, sigmas)


def _keypoint_width(values: Sequence[float], shape: tuple[int, int] | None, task: str, place: str) -> int:
    """How many numbers each keypoint has, or 0 if the row has none."""
    extra = len(values) - 4
    if extra <= 0:
        return 0
    if shape:
        if extra not in (shape[0] * shape[1], shape[0] * shape[1] + 1):
            raise VcmError(f"{place}: has {extra} numbers after its box, but kpt_shape is {list(shape)}")
        return shape[1]
    # No corner of a polygon lies at 2, and a polygon has an even number of values.
    flags = set(values[6::3])
    if extra % 3 == 0 and flags <= {0, 1, 2} and (2 in flags or extra % 2 or task == "pose"):
        return 3
    return 0


def _refuse_hidden_keypoints(items: Sequence[Item], tree: Tree) -> None:
    """A box with COCO's points and no flags reads as a polygon, but real polygons differ in length."""
    lengths = [len((one.segmentation or [()])[0]) for item in items for one in item.instances]
    if len(lengths) > 1 and set(lengths) == {4 + 2 * _COCO_POINTS}:
        raise VcmError(f"{tree.root}: its rows look like boxes with keypoints; put kpt_shape: [17, 2] in its YAML file")


def _keypoints(values: Sequence[float], width: int) -> list[float]:
    """Without a flag, Ultralytics marks a missing point by a negative place, and its converters by zeros."""
    points = [values[start : start + width] for start in range(0, len(values) - width + 1, width)]
    return [v for p in points for v in (p if width == 3 else (*p, 2 * (min(p) >= 0 and max(p) > 0)))]
