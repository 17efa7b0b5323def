"""KITTI's object labels: a text file an image, of `type truncated occluded alpha left top right bottom ...`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels.interface import OBJECT_TASKS, Classes, PerImageFormat
from vcm.data.labels.shapes import boxed
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import folded, head
from vcm.data.tables import parse_number, read_cells

_ROW = re.compile(r"\s*[^\W\d][^\n:,]*?([ \t]+-?\d[\d.,e+-]*){7,15}[ \t]*(\n|$)")
_NUMBERS = 14
_IGNORED = "DontCare"
# The benchmark counts neither for nor against a detector that takes a van for a car.
_NEIGHBOURS = {"van": "car", "person_sitting": "pedestrian"}


class Kitti(PerImageFormat):
    name = "kitti"
    tasks = OBJECT_TASKS

    def claims(self) -> list[Path]:
        tree, by_folder = self.tree, defaultdict(list)
        for path in tree.files(".txt"):
            by_folder[path.parent].append(path)
        found = []
        for files in by_folder.values():
            first = next((text for path in files if tree.named(path.stem, path) and (text := head(path).strip())), "")
            if _ROW.match(first):
                found += [path for path in files if tree.named(path.stem, path) or _ROW.match(head(path))]
        return found

    def read(self, path: Path, split: Split) -> list[Item]:
        instances = [_instance(cells, self.classes, place) for place, cells in read_cells(path)]
        return [Item(*self.tree.find(path.stem, path), instances=instances)]

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        numbers = {folded(name): number for name, number in self.classes.items()}
        near = {numbers[one]: numbers[other] for one, other in _NEIGHBOURS.items() if {one, other} <= set(numbers)}

        def excusing(item: Item) -> Item:
            excused = [replace(one, crowd=True) for one in item.renumbered(near).instances]
            return replace(item, instances=[*item.instances, *excused])

        return super().finish(replace(dataset, items=list(map(excusing, dataset.items))), splits).ignoring(_IGNORED)


def _instance(cells: list[str], classes: Classes, place: str) -> Instance:
    """CVAT writes names with spaces as they are, and some tools leave out the columns for 3D."""
    words = next((count for count, cell in enumerate(cells) if count and re.match(r"-?\d", cell)), 1)
    values = [parse_number(cell, place) for cell in cells[words:]]
    if not 7 <= len(values) <= _NUMBERS + 1 or values[5] < values[3] or values[6] < values[4]:
        raise VcmError(f"{place}: expected a type, three numbers, then left, top, right and bottom")
    return boxed(classes[" ".join(cells[:words])], values[3:7])
