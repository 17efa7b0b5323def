"""CVAT's XML, for images and for video."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from vcm.core.errors import VcmError
from vcm.data.dataset import Instance, Item
from vcm.data.labels import shapes
from vcm.data.labels.interface import OBJECT_TASKS, LabelFormat, only_class
from vcm.data.labels.splits import Split
from vcm.data.labels.voc import root_tag
from vcm.data.masks import BoxMask
from vcm.data.text import read_xml
from vcm.data.video.reader import frame_files


class Cvat(LabelFormat):
    name = "cvat"
    tasks = (*OBJECT_TASKS, "tracking", "classification")

    def claims(self) -> list[Path]:
        files = [path for path in self.tree.files(".xml") if root_tag(path) == "annotations"]
        wanted = ("image/tag",) if self.task == "classification" else ("image", "track")
        return [path for path in files if any(map(read_xml(path).findall, wanted))]

    def splits_in(self, path: Path) -> Sequence[Split]:
        """The export of a project gives each image's subset."""
        subsets = dict.fromkeys(image.get("subset") for image in read_xml(path).iterfind("image"))
        return list(subsets) if any(subsets) else super().splits_in(path)

    def read(self, path: Path, split: Split) -> list[Item]:
        if (record := read_xml(path)).find("track") is not None:
            return self._frames(record, path)
        return [self._image(one, path, split) for one in record.iterfind("image") if one.get("subset", split) == split]

    def _image(self, image: Element, path: Path, split: Split) -> Item:
        size = shapes.stated_size(image.get("width"), image.get("height"))
        item = Item(*self.tree.find(f"{image.get('subset', '.')}/{image.attrib['name']}", path, split), size)
        if self.task == "classification":
            tag = only_class((one.attrib["label"] for one in image.iterfind("tag")), f"{path}: {image.get('name')}")
            return replace(item, category=self.classes[tag] if tag else None)
        drawn = [(int(one.get("group_id") or 0) or None, self._shape(one, one)) for one in image if one.tag != "tag"]
        return replace(item, instances=shapes.grouped([(group, shape) for group, shape in drawn if shape], size))

    def _frames(self, record: Element, path: Path) -> list[Item]:
        """The export holds each track's shape in every frame, not only in the key frames."""
        if len({track.get("task_id") for track in record.iterfind("track")}) > 1:
            raise VcmError(f"{path}: holds the tracks of several videos; export each task by itself")
        files = frame_files(path.parent if self.tree.image_root == self.tree.root else self.tree.image_root)
        named = [re.fullmatch(r"frame_(\d+)", file.stem) for file in files]
        numbers = [int(name[1]) for name in named if name] if all(named) else list(range(len(files)))
        instances = defaultdict(list)
        for track in record.iterfind("track"):
            for element in track:
                if element.get("outside") != "1" and (shape := self._shape(element, track)):
                    instances[int(element.attrib["frame"])].append(replace(shape, track_id=int(track.attrib["id"])))
        if missing := set(instances) - set(numbers):
            raise VcmError(f"{path}: labels frame {min(missing)}, which is not in {files[0].parent}")
        return [Item(file.name, file, instances=instances[number]) for number, file in zip(numbers, files, strict=True)]

    def _shape(self, element: Element, labelled: Element) -> Instance | None:
        if element.tag not in ("box", "polygon", "ellipse", "mask", "skeleton"):
            self.notes[shapes.without_area(element.tag)] += 1
            return None
        return _instance(element, self.classes[labelled.attrib["label"].strip()])


def _points(element: Element) -> list[float]:
    return [float(value) for value in re.split("[,;]", element.attrib["points"])]


def _instance(element: Element, category: int) -> Instance | None:
    def numbers(*keys: str) -> list[float]:
        return [float(element.attrib[key]) for key in keys]

    degrees = float(element.get("rotation") or 0)
    if element.tag == "polygon":
        return shapes.outlined(category, _points(element))
    if element.tag == "ellipse":
        x, y, across, down = numbers("cx", "cy", "rx", "ry")
        return shapes.outlined(category, shapes.ellipse((x, y), across, down, degrees))
    if element.tag == "mask":
        left, top, width, height = numbers("left", "top", "width", "height")
        runs = [int(run) for run in element.attrib["rle"].split(",")]
        return shapes.masked(category, left, top, BoxMask({"size": [int(width), int(height)], "counts": runs}))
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
