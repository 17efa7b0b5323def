"""Semantic segmentation: an image of class indices for each image."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.interface import PerImageFormat
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import IMAGE_FOLDERS, MAP_FOLDERS, Tree, folded
from vcm.data.tables import read_table
from vcm.data.text import read_names

_BESIDE = "_mask"
"""Roboflow's ending for a map that lies beside its image."""


class LabelMaps(PerImageFormat):
    """Indices are the network's own, unless a class list names them."""

    name = "label-maps"
    tasks = ("semantic",)
    list_folders = ("segmentation", "imagesets", "splits")

    def claims(self) -> list[Path]:
        files = self.tree.files(*IMAGE_SUFFIXES)
        for name in MAP_FOLDERS:
            maps = [path for path in files if self.tree.is_in(path, {name})]
            # A class folder may be called `masks` too, but then no other image has its files' names.
            if any(map(self._images, maps)):
                return maps
        return [path for path in files if path.stem.endswith(_BESIDE) and self._images(path)]

    def _images(self, path: Path) -> list[Path]:
        tree = self.tree
        found = [*tree.named(path.stem, path), *tree.named(path.stem.removesuffix(_BESIDE), path)]
        return [
            image
            for image in found
            if (image.parent == path.parent and image.stem != path.stem)
            or not IMAGE_FOLDERS.isdisjoint(map(folded, set(tree.folders(image)) - set(tree.folders(path))))
            or not image.is_relative_to(tree.root)
        ]

    def read(self, path: Path, split: Split) -> list[Item]:
        if not (images := self._images(path)):
            raise VcmError(f"{path}: is the label map of no image under {self.tree.image_root}")
        return [Item(*self.tree.find(images[0].stem, path), label_map=path)]

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        names = _class_names(dataset.items[0].label_map or self.files[0], self.tree)
        return replace(super().finish(dataset, splits), categories=names)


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
