"""A CSV file with a row for each box, as Roboflow writes for TensorFlow."""

from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Instance, Item
from vcm.data.labels.interface import OBJECT_TASKS, LabelFormat
from vcm.data.labels.shapes import boxed, stated_size
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import head
from vcm.data.tables import header_of, read_table

_IMAGE = ("filename", "image", "image_name", "image_path", "file", "path")
_CLASS = ("class", "class_name", "label", "category")
_EDGES = ("xmin", "ymin", "xmax", "ymax")
_COLUMNS = [_IMAGE, _CLASS, *([edge] for edge in _EDGES)]


class BoxTable(LabelFormat):
    name = "box-table"
    tasks = OBJECT_TASKS

    def claims(self) -> list[Path]:
        return [path for path in self.tree.files(".csv", ".tsv") if header_of(head(path), _COLUMNS)]

    def read(self, path: Path, split: Split) -> list[Item]:
        items, instances = dict[Path, Item](), dict[Path, list[Instance]]()
        for row in read_table(path, _COLUMNS):
            if not row.first(_IMAGE):
                raise VcmError(f"{row.place} names no image")
            name, image = self.tree.find(row.first(_IMAGE), path, split)
            own = instances.setdefault(image, [])
            items[image] = Item(name, image, stated_size(row.text("width"), row.text("height")), instances=own)
            if any(map(row.text, _EDGES)):  # A row without a box marks an image without objects.
                if not row.first(_CLASS):
                    raise VcmError(f"{row.place}: the box has no class")
                own.append(boxed(self.classes[row.first(_CLASS)], [row.number(edge) for edge in _EDGES]))
        in_fractions = all(max(one.bbox) <= 1 for own in instances.values() for one in own)
        return [replace(item, relative=in_fractions) for item in items.values()]
