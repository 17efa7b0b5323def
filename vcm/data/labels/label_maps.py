"""Semantic segmentation: an image of class indices for each image."""

from collections.abc import Sequence
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.interface import FileForEach
from vcm.data.labels.tree import IMAGE_FOLDERS, MAP_FOLDERS, Tree, folded
from vcm.data.tables import read_table
from vcm.data.text import read_names

_BESIDE = "_mask"
"""Roboflow's ending for a map that lies beside its image."""


class LabelMaps(FileForEach):
    """Indices are the network's own, unless a class list names them."""

    name = "label-maps"
    tasks = ("semantic",)
    list_folders = ("segmentation", "imagesets", "splits")

    def label_files(self, tree: Tree) -> list[Path]:
        files = tree.files(*IMAGE_SUFFIXES)
        folders = {path: {folded(name) for name in tree.folders(path)} for path in files}
        for name in MAP_FOLDERS:
            maps = [path for path in files if name in folders[path]]
            # A class folder may be called `masks` too, but then no other image has its files' names.
            if any(self._images(path, tree) for path in maps):
                return maps
        return [path for path in files if path.stem.endswith(_BESIDE) and self._images(path, tree)]

    def _images(self, path: Path, tree: Tree) -> list[Path]:
        found = [*tree.named(path.stem, path), *tree.named(path.stem.removesuffix(_BESIDE), path)]
        return [
            image
            for image in found
            if (image.parent == path.parent and image.stem != path.stem)
            or not IMAGE_FOLDERS.isdisjoint(map(folded, set(tree.folders(image)) - set(tree.folders(path))))
            or not image.is_relative_to(tree.root)
        ]

    def read_files(self, files: Sequence[Path], tree: Tree, task: str) -> Dataset:
        items = []
        for path in files:
            if not (images := self._images(path, tree)):
                raise VcmError(f"{path}: is the label map of no image under {tree.image_root}")
            items.append(Item(*tree.find(images[0].stem, path), label_map=path))
        return Dataset(tree.name, self.name, items, _class_names(files[0], tree))


def _class_names(label_map: Path, tree: Tree) -> dict[int, str]:
    for folder in (up for up in label_map.parents if up.is_relative_to(tree.root)):
        if listing := tree.at(folder, "classes.txt"):
            return dict(enumerate(read_names(listing)))
        if listing := tree.at(folder, "labelmap.txt"):
            return dict(enumerate(line.partition(":")[0] for line in read_names(listing) if line[0] != "#"))
        if listing := tree.at(folder, "_classes.csv"):
            rows = read_table(listing, [["Pixel Value"], ["Class"]])
            return {int(row.number("Pixel Value")): row.text("Class") for row in rows}
    return {}
