"""COCO JSON, including the looser files of LVIS, FLIR, SFU-HW, Roboflow and CVAT."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.interface import OBJECT_TASKS, LabelFormat
from vcm.data.labels.orientation import stretched_upright
from vcm.data.labels.shapes import BODY_SHARE, boxed, stated_size
from vcm.data.labels.splits import Split, split_word
from vcm.data.labels.tree import COCO_EXTRAS, head
from vcm.data.masks import to_rle
from vcm.data.text import read_json

_LISTS = re.compile(r'"(images|annotations|categories)"\s*:\s*\[')
_SNIFFED = 2**18


def _is_coco(path: Path) -> bool:
    """The files of a training split run to hundreds of megabytes, so only short ones are parsed here."""
    text = head(path, _SNIFFED)
    if path.name.lower().startswith(COCO_EXTRAS) or text.lstrip().startswith("[") or not _LISTS.search(text):
        return False
    if path.stat().st_size > _SNIFFED:
        return True
    content = read_json(path)
    return isinstance(content.get("images"), list) and "annotations" in content


class Coco(LabelFormat):
    name = "coco"
    tasks = (*OBJECT_TASKS, "tracking")

    def claims(self) -> list[Path]:
        def fitness(path: Path) -> tuple[bool, bool]:
            name = path.name.lower()
            return not name.startswith(("stuff_", "panoptic_")), ("keypoints" in name) == (self.task == "pose")

        rivals = defaultdict(list)
        for path in filter(_is_coco, self.tree.files(".json")):
            rivals[path.parent, split_word(path.stem)].append(path)
        return [path for own in rivals.values() for path in own if fitness(path) == max(map(fitness, own))]

    def read(self, path: Path, split: Split) -> Iterator[Item]:
        content = read_json(path)
        names = {_identifier(category["id"]): str(category["name"]) for category in content["categories"]}
        records = {_identifier(image["id"]): list[Any]() for image in content["images"]}
        if len(records) < len(content["images"]) or len(names) < len(content["categories"]):
            raise VcmError(f"{path}: two images or two categories share an id")
        for record in content["annotations"]:
            image, category = _identifier(record["image_id"]), _identifier(record["category_id"])
            if image not in records or category not in names:
                missing = f"image {image}" if image not in records else f"category {category}"
                raise VcmError(f"{path}: an annotation refers to {missing}, which the file does not list")
            records[image].append((category, record))
            # SFU-HW's files give the true class beside each object, and unrelated names in their list of categories.
            if isinstance(record.get("class"), str):
                names[category] = record["class"]
        numbers = {category: self.classes[name] for category, name in names.items()}
        is_lvis = any("neg_category_ids" in image for image in content["images"])
        for image, own in zip(content["images"], records.values(), strict=True):
            size = stated_size(image.get("width"), image.get("height"))
            instances = [_instance(record, numbers[category], size, self.task) for category, record in own]
            item = Item(*self.tree.find(_file_name(image), path, split), size, instances=instances)
            item = stretched_upright(item) if "Label Studio" in str(content.get("info")) else item
            yield _federated(item, image, numbers) if is_lvis else item

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        protocol = "lvis" if any(item.verified for item in dataset.items) else "coco"
        return replace(dataset, name=self.tree.image_root.resolve().name, protocol=protocol)


def _federated(item: Item, image: dict[str, Any], numbers: dict[str, int]) -> Item:
    """LVIS checks only some categories in each image. A subset's file may name some that it does not list."""

    def listed(key: str) -> frozenset[int]:
        return frozenset(numbers[one] for one in map(_identifier, image.get(key) or ()) if one in numbers)

    verified = listed("neg_category_ids") | {one.category for one in item.instances}
    return replace(item, verified=verified, not_exhaustive=listed("not_exhaustive_category_ids"))


def _identifier(value: Any) -> str:
    """Make 7, 7.0 and "7" the same id."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _file_name(image: dict[str, Any]) -> str:
    """LVIS gives only the address."""
    return image["coco_url"] if "coco_url" in image and "file_name" not in image else image["file_name"]


def _instance(record: dict[str, Any], category: int, size: Size | None, task: str) -> Instance:
    outline = record.get("segmentation") or None
    if isinstance(outline, list) and (not isinstance(outline[0], list) or {len(part) for part in outline} == {2}):
        outline = [np.ravel(outline).tolist()]  # One polygon, bare or as pairs.
    if not isinstance(outline, list | dict | None) and task == "segmentation":
        raise ValueError("a segmentation is neither polygons nor run lengths")
    points = [float(value) for value in record.get("keypoints") or ()]
    if len(points) % 3 and task == "pose":
        raise ValueError("keypoints are not triples of x, y and visibility")
    for start in range(0, len(points) - 2, 3):
        if not points[start + 2]:  # Tools put NaN, among other things, where a point is not labelled.
            points[start : start + 2] = 0, 0
    mask = to_rle(outline, size) if outline and size and not (record.get("bbox") and "area" in record) else None
    if record.get("bbox") or not (mask or points):
        box = record["bbox"]
    elif mask:
        box = coco_mask.toBbox(mask)
    else:
        box = boxed(category, [v for n in range(0, len(points), 3) if points[n + 2] for v in points[n : n + 2]]).bbox
    x, y, width, height = (float(value) for value in box)
    x, y, width, height = x + min(width, 0), y + min(height, 0), abs(width), abs(height)  # Drawn backwards.
    share = BODY_SHARE if task == "pose" else 1
    area = record.get("area") or (coco_mask.area(mask) if mask else share * width * height)
    instance = Instance(
        category, (x, y, width, height), abs(float(area)), bool(int(record.get("iscrowd") or 0)), outline
    )
    if task == "tracking":
        track = record.get("track_id", (record.get("attributes") or {}).get("track_id"))
        return replace(instance, track_id=None if track is None else int(track))
    return replace(instance, keypoints=points) if points and task == "pose" else instance
