"""The ImageNet development kit: a bare number for each validation image, in a numbering of its own."""

import re
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Item
from vcm.data.labels.label_list import ClassFormat
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import Tree
from vcm.data.tables import parse_number, read_cells

_IMAGE = re.compile(r"ILSVRC\d+_val_(\d+)", re.IGNORECASE)


class ImageNetDevkit(ClassFormat):
    name = "imagenet-devkit"

    def claims(self) -> list[Path]:
        return [path for path in self.tree.files(".txt") if path.name.lower().endswith("validation_ground_truth.txt")]

    def read(self, path: Path, split: Split) -> list[Item]:
        synsets, rows, labelled = _synsets(path, self.tree), list(read_cells(path)), []
        for image in self.tree.images:
            if match := _IMAGE.fullmatch(image.stem):
                if not 1 <= int(match[1]) <= len(rows):
                    raise VcmError(f"{path}: has {len(rows)} lines, so none for {image.name}")
                place, cells = rows[int(match[1]) - 1]
                if (synset := synsets.get(parse_number(" ".join(cells), place))) is None:
                    raise VcmError(f"{place}: meta.mat has no class {cells[0]}")
                labelled.append((self.tree.image_name(image), image, synset))
        if not labelled:
            raise VcmError(f"{path}: found no ILSVRC2012_val_* image under {self.tree.image_root}; give --images")
        return self.classified(labelled, path.parent)


def _synsets(path: Path, tree: Tree) -> dict[float, str]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if (meta := tree.at(path.parent, "meta.mat")) is None:
        raise VcmError(f"{path}: numbers the classes otherwise than networks do; put the kit's meta.mat beside it")
    try:
        return {int(row[0]): str(row[1]) for row in loadmat(meta, squeeze_me=True)["synsets"]}
    except (MatReadError, OSError, ValueError, KeyError, IndexError, TypeError) as error:
        raise VcmError(f"{meta}: not the development kit's table of classes") from error
