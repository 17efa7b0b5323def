"""COCO JSON, including the looser files of FLIR, SFU-HW and labelling tools."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.locate import ImageLocator, only_labels
from vcm.data.masks import to_rle
from vcm.data.text import read_json
from vcm.system.files import list_files


def is_coco(content: Any) -> bool:
    return isinstance(content, dict) and isinstance(content.get("images"), list)


def find_coco(root: Path) -> tuple[Path, dict[str, Any]] | None:
    """The one COCO file in a folder or in its `annotations`, with its content."""
    folders = [folder for folder in (root, root / "annotations") if folder.is_dir()]
    files = [file for folder in folders for file in list_files(folder, frozenset({".json"}))]
    contents = {file: read_json(file) for file in files}
    return only_labels(
        root, {file: (file, content) if is_coco(content) else None for file, content in contents.items()}
    )


def read_coco(path: Path, content: dict[str, Any], locator: ImageLocator) -> Dataset:
    try:
        return _read(path, content, locator)
    except KeyError as error:
        raise VcmError(f"{path}: a record lacks the key {error}") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise VcmError(f"{path}: a record is malformed: {error}") from error


def _identifier(value: Any) -> str:
    """Make 7, 7.0 and "7" the same id."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _read(path: Path, content: dict[str, Any], locator: ImageLocator) -> Dataset:
    numbers = {_identifier(category["id"]): number for number, category in enumerate(content["categories"])}
    images = {_identifier(image["id"]): image for image in content["images"]}
    if len(images) < len(content["images"]) or len(numbers) < len(content["categories"]):
        raise VcmError(f"{path}: two images or two categories share an id")
    instances = defaultdict(list)
    for record in content["annotations"]:
        image, category = _identifier(record["image_id"]), _identifier(record["category_id"])
        if image not in images or category not in numbers:
            missing = f"image {image}" if image not in images else f"category {category}"
            raise VcmError(f"{path}: an annotation refers to {missing}, which the file does not list")
        instances[image].append(_instance(record, numbers[category], _stated_size(images[image])))
    items = [
        Item(*locator.find(image["file_name"], path), _stated_size(image), instances=instances[identifier])
        for identifier, image in images.items()
    ]
    categories = {number: str(category["name"]) for number, category in enumerate(content["categories"])}
    # SFU-HW's files give the true class beside each object, and unrelated names in their list of categories.
    categories |= {
        numbers[_identifier(record["category_id"])]: record["class"]
        for record in content["annotations"]
        if isinstance(record.get("class"), str)
    }
    points = next((one["keypoints"] for one in content["categories"] if one.get("keypoints")), ())
    return Dataset(locator.root.name, "coco", items, categories, keypoint_names=points)


def _stated_size(image: dict[str, Any]) -> Size | None:
    return Size(int(image["width"]), int(image["height"])) if image.get("width") and image.get("height") else None


def _instance(record: dict[str, Any], category: int, size: Size | None) -> Instance:
    outline = record.get("segmentation") or None
    mask = to_rle(outline, size) if outline and size and not (record.get("bbox") and "area" in record) else None
    box = coco_mask.toBbox(mask) if mask and not record.get("bbox") else record["bbox"]
    x, y, width, height = (float(value) for value in box)
    area = record.get("area") or (coco_mask.area(mask) if mask else width * height)
    crowd, points = bool(int(record.get("iscrowd") or 0)), [float(value) for value in record.get("keypoints") or ()]
    return Instance(category, (x, y, width, height), float(area), crowd, outline, keypoints=points or None)
