"""Open Images: CSV files of boxes, image-level labels and masks, as MPEG VCM and the publishers distribute them."""

import base64
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError, naming
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.interface import LabelFormat
from vcm.data.labels.splits import Split, split_kind, split_word
from vcm.data.labels.tree import Tree, head
from vcm.data.mask_limits import check_outline
from vcm.data.tables import Row, header_of, read_table
from vcm.data.text import read_lines, read_text
from vcm.system.files import list_files

_EDGES = ("XMin", "XMax", "YMin", "YMax")
_BOX_COLUMNS = [["ImageID"], ["LabelName"], *([edge, f"Box{edge}"] for edge in _EDGES)]
_SAME_BOX = 0.9
_LONGEST_MASK = 2**22


def _for_task(files: Sequence[Path], task: str) -> list[Path]:
    """MPEG keeps the files of both tasks in one folder."""
    return [path for path in files if task in path.name.lower()] or list(files)


class OpenImages(LabelFormat):
    name = "open-images"
    tasks = ("detection", "segmentation")

    def claims(self) -> list[Path]:
        tables = [path for path in self.tree.files(".csv") if header_of(head(path), _BOX_COLUMNS[:2])]
        self._boxes = _for_task([path for path in tables if "bbox" in path.name.lower()], self.task)
        return [*tables, *self.tree.files(".lst")] if self._boxes else []

    def splits_in(self, path: Path) -> Sequence[Split]:
        """The other files are read along with a file of boxes."""
        return super().splits_in(path) if path in self._boxes else []

    def read(self, path: Path, split: Split) -> Iterator[Item]:
        label_file, list_file = self._companion(path, ".csv", "labels"), self._companion(path, ".lst", "")
        if label_file is None:
            raise VcmError(f"{path}: needs its image-level labels: a CSV file with `labels` in its name")
        boxes, labels = read_table(path, _BOX_COLUMNS), read_table(label_file, _BOX_COLUMNS[:2])
        mask_file = self._companion(path, ".csv", "masks") if self.task == "segmentation" else None
        masks = read_table(mask_file, [*_BOX_COLUMNS, ["Mask", "MaskPath"]]) if mask_file else []
        names = sorted({row.text("LabelName") for row in (*boxes, *labels, *masks)})
        # The publishers' files give classes as ids such as /m/01g317.
        listing = self._companion(path, ".csv", "class-descriptions")
        words = {key: word for key, _, word in (line.partition(",") for line in read_lines(listing))} if listing else {}
        numbers = {name: self.classes[words.get(name, name).strip('"')] for name in names}

        verified, masked, boxed = defaultdict(set), defaultdict(list), defaultdict(list)
        for row in (*labels, *boxes, *masks):
            verified[row.text("ImageID")].add(numbers[row.text("LabelName")])
        for row in masks:
            masked[row.text("ImageID")].append(_instance(row, numbers, _mask(row, mask_file or path, self.tree)))
        for row in boxes:
            boxed[row.text("ImageID")].append(_instance(row, numbers, None))

        for written in dict.fromkeys(read_text(list_file).split() if list_file else sorted(verified)):
            name, image = self.tree.find(written, list_file or path, split)
            key = written if written in verified else PurePosixPath(name).stem
            instances = with_masks(masked[key], boxed[key])
            yield Item(name, image, instances=instances, relative=True, verified=frozenset(verified[key]))

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        return replace(dataset, protocol="open-images")

    def _companion(self, boxes: Path, suffix: str, word: str) -> Path | None:
        own = split_kind(split_word(boxes.stem))
        for folder in (boxes.parent, self.tree.root):
            named = [
                path for path in list_files(folder, frozenset({suffix}), recursive=True) if word in path.name.lower()
            ]
            named = [path for path in named if not own or split_kind(split_word(path.stem)) in (own, None)]
            found = _for_task(named, self.task)
            if len(found) > 1:
                raise VcmError(
                    f"{folder}: both {found[0].name} and {found[1].name} could hold the {word or 'image list'}"
                )
            if found:
                return found[0]
        return None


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
            counts = zlib.decompressobj().decompress(base64.b64decode(encoded), _LONGEST_MASK).decode("ascii")
        except (ValueError, zlib.error) as error:
            raise VcmError(f"{row.place}: the mask is not deflated RLE in base 64") from error
        rle = {"size": [int(row.number("ImageHeight")), int(row.number("ImageWidth"))], "counts": counts}
        with naming(row.place):
            check_outline(rle)
        return rle
    return tree.find(row.text("MaskPath"), source)[1] if row.text("MaskPath") else None


def with_masks(masks: Sequence[Instance], boxes: Sequence[Instance]) -> list[Instance]:
    """Masks are listed apart from boxes, and only some objects have one."""
    masked = [one for one in masks if one.segmentation]
    return [*masks, *(box for box in boxes if not any(_is_same_object(box, other) for other in masked))]


def _is_same_object(one: Instance, other: Instance) -> bool:
    return (
        one.category == other.category and coco_mask.iou([list(one.bbox)], [list(other.bbox)], [0])[0, 0] >= _SAME_BOX
    )
