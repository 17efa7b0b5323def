"""YOLO labels: a text file an image, with a class and a box, a polygon or a box with keypoints a line, in fractions."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item, counted
from vcm.data.labels.interface import OBJECT_TASKS, Classes, LabelFormat, Source
from vcm.data.labels.shapes import BODY_SHARE, outlined
from vcm.data.labels.splits import split_kind
from vcm.data.labels.tree import LABEL_FOLDERS, Tree, folded, head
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


class Yolo(LabelFormat):
    name = "yolo"
    tasks = OBJECT_TASKS

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        if tree.only:
            return _configured(tree.only, tree) if is_config(tree.only) else []
        labels, orphans = _paired(tree)
        if not any(map(_holds_rows, labels.values())):
            return []
        # A folder in which no image has a label file was never labelled. Its images are not backgrounds.
        folders = {image.parent for image in labels}
        left = {one for one in tree.images if one.parent in folders or folded(one.parent.name) in _WITHOUT_OBJECTS}
        splits: dict[str | None, list[Path]] = defaultdict(list)
        configs = [path for path in tree.files(*CONFIG_SUFFIXES) if path.parent == tree.root and is_config(path)]
        for key, images in Config(configs[0], tree).splits() if configs else ():
            splits[key] = [image for image in images if image in left]
        for image in sorted(left.difference(*splits.values())):
            splits[tree.split_of(image)].append(image)
        sources, homes = [], {path.parent for path in labels.values()}
        lost = [path for path in orphans if path.parent not in homes and "labels" in map(folded, tree.folders(path))]
        notes = [f"not used: {counted(len(lost), 'label file')} without images, such as {path}" for path in lost[:1]]
        for split, images in splits.items():
            files = [labels[image] for image in images if image in labels]
            # Some exporters write an empty file for each image of an unlabelled split.
            if files and (split is None or any(head(path).strip() for path in files)):
                own = {path.parent for path in files}
                strays = [path for path in orphans if path.parent in own]
                sources.append(Source(split, files, images, pooled=True, orphans=strays, notes=notes))
        return sources

    def read(self, sources: Sequence[Source], tree: Tree, task: str) -> Dataset:
        images = sorted({image for source in sources for image in source.images})
        labels = {image: label_file(image, tree) for image in images} if tree.only else _paired(tree)[0]
        legend_of, classes, remarks = cache(lambda folder: _legend(folder, tree)), Classes(), Counter[tuple[str, str]]()
        items = []
        for image in images:
            instances = []
            if path := labels.get(image):
                legend = legend_of(path.parent)
                numbers = {number: classes[name] for number, name in legend.names.items()}
                instances = [replace(one, category=numbers[one.category]) for one in _read(path, legend, task, remarks)]
            else:
                remarks["without a label file, so taken to show no object", "image"] += 1
            items.append(Item(tree.image_name(image), image, instances=instances, relative=True))
        _refuse_hidden_keypoints(items, tree)
        notes = [f"{counted(count, noun)} {remark}" for (remark, noun), count in remarks.items()]
        return Dataset(tree.name, self.name, items, classes.names(), notes=notes)


def _configured(path: Path, tree: Tree) -> list[Source]:
    config, sources, absent = Config(path, tree), [], []
    for split, images in config.splits():
        if files := [file for image in images if (file := label_file(image, tree))]:
            beside = {one for folder in {file.parent for file in files} for one in tree.listing(folder).values()}
            # A list picks some of a folder's images on purpose.
            whole = not str(config.keys[split]).lower().rstrip("']").endswith(".txt")
            unpaired = sorted(one for one in beside.difference(files) if whole and one.suffix.lower() == ".txt")
            sources.append(Source(split, files, images, orphans=list(filter(_holds_rows, unpaired))))
        elif split_kind(split) == "val":
            absent.append(f"`{split}` ({config.keys[split]}) has no {'label files' if images else 'images'}")
    if not sources:
        raise VcmError(f"{path}: {absent[0] if absent else 'names no split that has images and label files'}")
    return sources + [Source("val", (), notes=absent)] * bool(absent)


def _paired(tree: Tree) -> tuple[dict[Path, Path], list[Path]]:
    """Each image's label file, and the label files without an image."""
    if not (texts := tree.files(".txt")):
        return {}, []
    labels = {image: path for image in tree.images if (path := label_file(image, tree))}
    orphans = []
    for path in sorted(set(texts) - set(labels.values())):
        images = [
            one for one in tree.named(path.stem, path) if LABEL_FOLDERS.isdisjoint(map(folded, tree.folders(one)))
        ]
        if any(image in labels for image in images) or not _holds_rows(path):
            continue
        if images:
            labels[tree.find(path.stem, path)[1]] = path
        else:
            orphans.append(path)
    return labels, orphans


def _legend(folder: Path, tree: Tree) -> _Legend:
    lists = {}
    shape = None
    for path in class_lists(folder, tree):
        config = Config(path, tree) if path.suffix.lower() in CONFIG_SUFFIXES else None
        lists[path] = config.names() if config else dict(enumerate(read_names(path)))
        shape = shape or (config.keypoint_shape() if config else None)
    if not any(lists.values()):
        raise VcmError(f"{folder}: YOLO labels need their class names, in classes.txt or under `names` in a YAML file")
    first, names = max(lists.items(), key=lambda pair: len(pair[1]))
    for path, others in lists.items():
        if any(folded(names.get(number, "")) != folded(name) for number, name in others.items()):
            raise VcmError(f"{path}: names the classes otherwise than {first}; remove one, or give the YAML file")
    return _Legend(names, shape)


def _read(path: Path, legend: _Legend, task: str, remarks: Counter[tuple[str, str]]) -> list[Instance]:
    instances, seen = [], set()
    for place, cells in read_cells(path):
        category, *values = (parse_number(cell, place) for cell in cells)
        if category not in legend.names:
            raise VcmError(f"{place}: class {category:g} has no name")
        if (category, *values) in seen:
            remarks["repeated another, and counted once", "row"] += 1
            continue
        seen.add((category, *values))
        width = _keypoint_width(values, legend.keypoint_shape, task, place)
        if not width and len(values) in (5, 9) and (0 <= values[-1] <= 1 or values[-1].is_integer()):
            remarks["with one more column, taken for a confidence or a track id", "row"] += 1
            values.pop()
        shape = values[:4] if width else values
        if len(shape) < 4 or len(shape) % 2 or not all(-0.5 <= value <= 1.5 for value in shape):
            raise VcmError(f"{place}: expected a class, then a box or a polygon in fractions of the image")
        if len(shape) > 4:
            instances.append(outlined(int(category), shape))
            continue
        x, y, across, down = shape
        instance = Instance(int(category), (x - across / 2, y - down / 2, across, down), across * down)
        if width and task == "pose":
            instance = replace(instance, area=BODY_SHARE * instance.area, keypoints=_keypoints(values[4:], width))
        instances.append(instance)
    return instances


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
