"""A folder of images for each class, perhaps inside a folder for each split."""

from collections import defaultdict
from pathlib import Path

from vcm.data.dataset import Item
from vcm.data.labels.label_list import SYNSET, ClassFormat
from vcm.data.labels.splits import Split, is_split, split_word
from vcm.data.labels.tree import IMAGE_FOLDERS, LABEL_FOLDERS, folded

_Group = list[tuple[tuple[str, ...], Path]]
"""Images, each with the folders that still lie above it."""


def _splits(group: _Group, split: Split = None) -> dict[Split, dict[str, _Group]]:
    """The class folders of each split. `train` is a class too, when it holds images as its neighbours do."""
    named = defaultdict(list)
    for parts, path in group:
        named[parts[0] if parts else ""].append((parts[1:], path))
    loose = len(named.pop("", ()))
    holders = [name for name, own in named.items() if all(parts for parts, _ in own) and not SYNSET.match(name)]
    splits = [name for name in named if is_split(name) or (name in holders and split_word(name))]
    if split is None and splits and (len(splits) == len(named) or set(splits) & set(holders)):
        return {key: own for name in splits for key, own in _splits(named[name], name).items()}
    if not loose and len(named) == len(holders) == 1 and (inner := _splits(named[holders[0]], split)):
        return inner
    is_plumbing = set(map(folded, named)) <= IMAGE_FOLDERS | LABEL_FOLDERS
    return {} if is_plumbing or (loose and (len(named) < 2 or 2 * loose >= len(group))) else {split: named}


class ClassFolders(ClassFormat):
    name = "class-folders"

    def claims(self) -> list[Path]:
        """No file, so no run is told that it passes over these labels: any set has folders."""
        return []

    def splits(self) -> dict[Split, list[Path]]:
        self._folders = {} if self.tree.only else _splits([(self.tree.folders(one), one) for one in self.tree.images])
        return {split: [self.tree.root] for split in self._folders}

    def read(self, path: Path, split: Split) -> list[Item]:
        images = sorted((image, name) for name, own in self._folders[split].items() for _, image in own)
        return self.classified([(self.tree.image_name(image), image, name) for image, name in images], path)
