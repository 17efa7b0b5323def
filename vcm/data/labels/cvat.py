"""CVAT's XML, for images and for video."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels import shapes
from vcm.data.labels.interface import OBJECT_TASKS, Classes, FileForMany
from vcm.data.labels.tree import Tree
from vcm.data.labels.voc import root_tag
from vcm.data.text import read_xml
from vcm.data.video.reader import frame_files


class Cvat(FileForMany):
    name = "cvat"
    tasks = (*OBJECT_TASKS, "tracking", "classification")

    def label_files(self, tree: Tree, task: str) -> list[Path]:
        files = [path for path in tree.files(".xml") if root_tag(path) == "annotations"]
        wanted = ("image/tag",) if task == "classification" else ("image", "track")
        return [path for path in files if any(map(read_xml(path).findall, wanted))]

    def splits_in(self, path: Path, tree: Tree) -> Sequence[str | None]:
        """The export of a project gives each image's subset."""
        subsets = dict.fromkeys(image.get("subset") for image in read_xml(path).iterfind("image"))
        return list(subsets) if any(subsets) else super().splits_in(path, tree)

    def read_file(self, path: Path, split: str | None, tree: Tree, task: str) -> Dataset:
        record, classes, skipped = read_xml(path), Classes(), Counter[str]()
        if record.find("track") is not None:
            items = _frames(record, path, tree, classes, skipped)
        else:
            items = []
            for image in record.iterfind("image"):
                if image.get("subset", split) != split:
                    continue
                size = shapes.stated_size(image.get("width"), image.get("height"))
                item = Item(*tree.find(f"{image.get('subset', '.')}/{image.attrib['name']}", path, split), size)
                if task == "classification":
                    items.append(replace(item, category=_tag(image, classes, path)))
                else:
                    drawn = [(_group(one), _shape(one, one, classes, skipped)) for one in image if one.tag != "tag"]
                    items.append(replace(item, instances=shapes.grouped([(g, s) for g, s in drawn if s], size)))
        return Dataset(tree.name, self.name, items, classes.names(), notes=shapes.skipped_note(skipped))


def _group(shape: Element) -> int | None:
    return int(shape.get("group_id") or 0) or None


def _tag(image: Element, classes: Classes, path: Path) -> int | None:
    tags = {tag.attrib["label"] for tag in image.iterfind("tag")}
    if len(tags) > 1:
        raise VcmError(f"{path}: {image.get('name')} has several tags, but classification scores one class an image")
    return classes[tags.pop()] if tags else None


def _frames(record: Element, path: Path, tree: Tree, classes: Classes, skipped: Counter[str]) -> list[Item]:
    """The export holds each track's shape in every frame, not only in the key frames."""
    if len({track.get("task_id") for track in record.iterfind("track")}) > 1:
        raise VcmError(f"{path}: holds the tracks of several videos; export each task by itself")
    files = frame_files(path.parent if tree.image_root == tree.root else tree.image_root)
    named = [re.fullmatch(r"frame_(\d+)", file.stem) for file in files]
    numbers = [int(name[1]) for name in named if name] if all(named) else list(range(len(files)))
    instances = defaultdict(list)
    for track in record.iterfind("track"):
        for element in track:
            if element.get("outside") != "1" and (shape := _shape(element, track, classes, skipped)):
                instances[int(element.attrib["frame"])].append(replace(shape, track_id=int(track.attrib["id"])))
    if missing := set(instances) - set(numbers):
        raise VcmError(f"{path}: labels frame {min(missing)}, which is not in {files[0].parent}")
    return [Item(file.name, file, instances=instances[number]) for number, file in zip(numbers, files, strict=True)]


def _points(element: Element) -> list[float]:
    return [float(value) for value in re.split("[,;]", element.attrib["points"])]


def _shape(element: Element, labelled: Element, classes: Classes, skipped: Counter[str]) -> Instance | None:
    def numbers(*keys: str) -> list[float]:
        return [float(element.attrib[key]) for key in keys]

    if element.tag not in ("box", "polygon", "ellipse", "mask", "skeleton"):
        skipped[element.tag] += 1
        return None
    category, degrees = classes[labelled.attrib["label"].strip()], float(element.get("rotation") or 0)
    if element.tag == "polygon":
        return shapes.outlined(category, _points(element))
    if element.tag == "ellipse":
        x, y, across, down = numbers("cx", "cy", "rx", "ry")
        return shapes.outlined(category, shapes.ellipse((x, y), across, down, degrees))
    if element.tag == "mask":
        left, top, width, height = numbers("left", "top", "width", "height")
        runs = [int(run) for run in element.attrib["rle"].split(",")]
        if sum(runs) != width * height:
            raise ValueError("a mask's runs do not fill its box")
        rows = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(int(height), int(width))
        return shapes.masked(category, left, top, rows)
    if element.tag == "skeleton":
        return _skeleton(element, category)
    box = shapes.boxed(category, numbers("xtl", "ytl", "xbr", "ybr"))
    x, y, width, height = box.bbox
    corners = shapes.turned_box((x + width / 2, y + height / 2), width, height, degrees)
    return shapes.outlined(category, corners) if degrees else box


def _skeleton(element: Element, category: int) -> Instance | None:
    points = [
        (*_points(point), 0 if point.get("outside") == "1" else 1 if point.get("occluded") == "1" else 2)
        for point in element.iterfind("points")
    ]
    if not (shown := [value for x, y, visibility in points if visibility for value in (x, y)]):
        return None
    box = shapes.boxed(category, shown * 2)
    return replace(box, area=shapes.BODY_SHARE * box.area, keypoints=[value for point in points for value in point])
