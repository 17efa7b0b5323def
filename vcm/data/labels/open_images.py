"""Open Images: CSV files of boxes, image-level labels and masks, as MPEG VCM and the publishers distribute them."""

import base64
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.interface import FileForMany, Source
from vcm.data.labels.splits import split_kind, split_word
from vcm.data.labels.tree import Tree, head
from vcm.data.tables import Row, header_of, read_table
from vcm.data.text import read_lines, read_text
from vcm.system.files import list_files

_EDGES = ("XMin", "XMax", "YMin", "YMax")
_BOX_COLUMNS = [["ImageID"], ["LabelName"], *([edge, f"Box{edge}"] for edge in _EDGES)]
_SAME_BOX = 0.9


def is_open_images_table(path: Path) -> bool:
    return bool(header_of(head(path), _BOX_COLUMNS[:2]))


def _for_task(files: Sequence[Path], task: str) -> list[Path]:
    """MPEG keeps the files of both tasks in one folder."""
    return [path for path in files if task in path.name.lower()] or list(files)


def _companion(boxes: Path, tree: Tree, suffix: str, word: str, task: str) -> Path | None:
    own = split_kind(split_word(boxes.stem))
    for folder in (boxes.parent, tree.root):
        named = [path for path in list_files(folder, frozenset({suffix}), recursive=True) if word in path.name.lower()]
        found = _for_task([path for path in named if not own or split_kind(split_word(path.stem)) in (own, None)], task)
        if len(found) > 1:
            raise VcmError(f"{folder}: both {found[0].name} and {found[1].name} could hold the {word or 'image list'}")
        if found:
            return found[0]
    return None


class OpenImages(FileForMany):
    name = "open-images"
    tasks = ("detection", "segmentation")

    def label_files(self, tree: Tree, task: str) -> list[Path]:
        named = [path for path in tree.files(".csv") if "bbox" in path.name.lower()]
        return _for_task(list(filter(is_open_images_table, named)), task)

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        sources = super().recognise(tree, task)
        files = [*filter(is_open_images_table, tree.files(".csv")), *tree.files(".lst")] if sources else []
        return [replace(source, companions=files) for source in sources]

    def read_file(self, path: Path, split: str | None, tree: Tree, task: str) -> Dataset:
        label_file, list_file = _companion(path, tree, ".csv", "labels", task), _companion(path, tree, ".lst", "", task)
        if label_file is None:
            raise VcmError(f"{path}: needs its image-level labels: a CSV file with `labels` in its name")
        boxes, labels = read_table(path, _BOX_COLUMNS), read_table(label_file, _BOX_COLUMNS[:2])
        mask_file = _companion(path, tree, ".csv", "masks", task) if task == "segmentation" else None
        masks = read_table(mask_file, [*_BOX_COLUMNS, ["Mask", "MaskPath"]]) if mask_file else []
        names = sorted({row.text("LabelName") for row in (*boxes, *labels, *masks)})
        numbers = {name: number for number, name in enumerate(names)}

        verified, masked, boxed = defaultdict(set), defaultdict(list), defaultdict(list)
        for row in (*labels, *boxes, *masks):
            verified[row.text("ImageID")].add(numbers[row.text("LabelName")])
        for row in masks:
            masked[row.text("ImageID")].append(_instance(row, numbers, _mask(row, mask_file or path, tree)))
        for row in boxes:
            boxed[row.text("ImageID")].append(_instance(row, numbers, None))

        items = []
        for written in dict.fromkeys(read_text(list_file).split() if list_file else sorted(verified)):
            name, image = tree.find(written, list_file or path, split)
            key = written if written in verified else PurePosixPath(name).stem
            instances = with_masks(masked[key], boxed[key])
            items.append(Item(name, image, instances=instances, relative=True, verified=frozenset(verified[key])))
        words = _descriptions(path, tree, task)
        categories = {number: words.get(name, name) for name, number in numbers.items()}
        return Dataset(tree.name, self.name, items, categories, protocol="open-images")


def _descriptions(boxes: Path, tree: Tree, task: str) -> dict[str, str]:
    """The publishers' files give classes as ids such as /m/01g317."""
    listing = _companion(boxes, tree, ".csv", "class-descriptions", task)
    return (
        {key: word.strip('"') for key, _, word in (line.partition(",") for line in read_lines(listing))}
        if listing
        else {}
    )


def _instance(row: Row, numbers: dict[str, int], mask: Any) -> Instance:
    left, right, top, bottom = (row.number(edge if row.text(edge) else f"Box{edge}") for edge in _EDGES)
    if not (-0.01 <= left <= right <= 1.01 and -0.01 <= top <= bottom <= 1.01):
        raise VcmError(f"{row.place}: the box is not in fractions of the image from 0 to 1")
    group = bool(row.text("IsGroupOf")) and row.number("IsGroupOf") == 1
    width, height = right - left, bottom - top
    return Instance(numbers[row.text("LabelName")], (left, top, width, height), width * height, group, mask)


def _mask(row: Row, source: Path, tree: Tree) -> Any:
    """The challenge's own encoding (COCO RLE, deflated, in base 64) if present, else the PNG file."""
    if encoded := row.text("Mask").removeprefix("b'").removesuffix("'"):
        try:
            counts = zlib.decompress(base64.b64decode(encoded)).decode("ascii")
        except (ValueError, zlib.error) as error:
            raise VcmError(f"{row.place}: the mask is not deflated RLE in base 64") from error
        return {"size": [int(row.number("ImageHeight")), int(row.number("ImageWidth"))], "counts": counts}
    return tree.find(row.text("MaskPath"), source)[1] if row.text("MaskPath") else None


def with_masks(masks: Sequence[Instance], boxes: Sequence[Instance]) -> list[Instance]:
    """Masks are listed apart from boxes, and only some objects have one."""
    masked = [one for one in masks if one.segmentation]
    return [*masks, *(box for box in boxes if not any(_is_same_object(box, other) for other in masked))]


def _is_same_object(one: Instance, other: Instance) -> bool:
    return (
        one.category == other.category and coco_mask.iou([list(one.bbox)], [list(other.bbox)], [0])[0, 0] >= _SAME_BOX
    )
