"""Open Images in the form that MPEG VCM distributes: a list of images, and CSV files of boxes, labels and masks."""

import base64
import zlib
from collections import defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.locate import ImageLocator
from vcm.data.tables import Row, read_table
from vcm.data.text import read_text

_BOX_COLUMNS = [["ImageID"], ["LabelName"], ["XMin"], ["XMax"], ["YMin"], ["YMax"]]
_SAME_BOX = 0.9


def _find(folder: Path, suffix: str, word: str, task: str) -> Path | None:
    found = [path for path in sorted(folder.rglob("*")) if path.suffix.lower() == suffix and word in path.name.lower()]
    found = [path for path in found if not path.name.startswith(".")]
    found = [path for path in found if task in path.name.lower()] or found
    if len(found) > 1:
        raise VcmError(f"{folder}: both {found[0].name} and {found[1].name} could hold the {word or 'image list'}")
    return found[0] if found else None


def read_open_images(folder: Path, task: str, locator: ImageLocator) -> Dataset | None:
    box_file = _find(folder, ".csv", "bbox", task)
    if box_file is None:
        return None
    label_file, list_file = _find(folder, ".csv", "labels", task), _find(folder, ".lst", "", task)
    if label_file is None:
        raise VcmError(f"{folder}: {box_file.name} needs its image-level labels: a CSV file with `labels` in its name")
    boxes, labels = read_table(box_file, _BOX_COLUMNS), read_table(label_file, [["ImageID"], ["LabelName"]])
    mask_file = _find(folder, ".csv", "masks", task) if task == "segmentation" else None
    masks = read_table(mask_file, [*_BOX_COLUMNS, ["Mask", "MaskPath"]]) if mask_file else []
    names = sorted({row.text("LabelName") for row in (*boxes, *labels, *masks)})
    numbers = {name: number for number, name in enumerate(names)}

    verified, instances = defaultdict(set), defaultdict(list)
    for row in (*labels, *boxes, *masks):
        verified[row.text("ImageID")].add(numbers[row.text("LabelName")])
    for row in masks:
        instances[row.text("ImageID")].append(_instance(row, numbers, _mask(row, mask_file or folder, locator)))
    for row in boxes:
        instance, known = _instance(row, numbers, None), instances[row.text("ImageID")]
        if not any(other.segmentation and _is_same_object(instance, other) for other in known):
            known.append(instance)

    listed = read_text(list_file).split() if list_file else sorted(verified)
    items = []
    for written in dict.fromkeys(listed):
        name, path = locator.find(written, list_file or box_file)
        image = PurePosixPath(name).stem
        items.append(Item(name, path, instances=instances[image], relative=True, verified=frozenset(verified[image])))
    return Dataset(folder.name, "open-images", items, dict(enumerate(names)), protocol="open-images")


def _instance(row: Row, numbers: dict[str, int], mask: Any) -> Instance:
    left, right, top, bottom = (row.number(column) for column in ("XMin", "XMax", "YMin", "YMax"))
    if not (-0.01 <= left <= right <= 1.01 and -0.01 <= top <= bottom <= 1.01):
        raise VcmError(f"{row.place}: the box is not in fractions of the image from 0 to 1")
    group = bool(row.text("IsGroupOf")) and row.number("IsGroupOf") == 1
    width, height = right - left, bottom - top
    return Instance(numbers[row.text("LabelName")], (left, top, width, height), width * height, group, mask)


def _mask(row: Row, source: Path, locator: ImageLocator) -> Any:
    """The challenge's own encoding (COCO RLE, deflated, in base 64) if present, else the PNG file."""
    if encoded := row.text("Mask").removeprefix("b'").removesuffix("'"):
        try:
            counts = zlib.decompress(base64.b64decode(encoded)).decode("ascii")
        except (ValueError, zlib.error) as error:
            raise VcmError(f"{row.place}: the mask is not deflated RLE in base 64") from error
        return {"size": [int(row.number("ImageHeight")), int(row.number("ImageWidth"))], "counts": counts}
    return locator.find(row.text("MaskPath"), source)[1] if row.text("MaskPath") else None


def _is_same_object(one: Instance, other: Instance) -> bool:
    return (
        one.category == other.category and coco_mask.iou([list(one.bbox)], [list(other.bbox)], [0])[0, 0] >= _SAME_BOX
    )
