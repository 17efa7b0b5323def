"""A folder of images for each class, perhaps inside a folder for each split."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from vcm.data.dataset import Dataset
from vcm.data.labels.interface import LabelFormat, Source
from vcm.data.labels.label_list import SYNSET, labelled_by_class, with_class_list
from vcm.data.labels.splits import is_split, split_word
from vcm.data.labels.tree import IMAGE_FOLDERS, LABEL_FOLDERS, Tree, folded

_Group = list[tuple[tuple[str, ...], Path]]
"""Images, each with the folders that still lie above it."""


def _by_folder(group: _Group) -> dict[str, _Group]:
    """Images that lie in no folder are under the empty name."""
    folders = defaultdict(list)
    for parts, path in group:
        folders[parts[0] if parts else ""].append((parts[1:], path))
    return folders


def _is_plumbing(name: str) -> bool:
    return folded(name) in IMAGE_FOLDERS | LABEL_FOLDERS


def _splits(group: _Group, split: str | None = None) -> dict[str | None, dict[str, _Group]]:
    """The class folders of each split. `train` is a class too, when it holds images as its neighbours do."""
    folders = _by_folder(group)
    named = {name: own for name, own in folders.items() if name}
    holders = [name for name, own in named.items() if all(parts for parts, _ in own) and not SYNSET.match(name)]
    splits = [name for name in named if is_split(name) or (name in holders and split_word(name))]
    if split is None and splits and (len(splits) == len(named) or set(splits) & set(holders)):
        return {key: own for name in splits for key, own in _splits(named[name], name).items()}
    if len(folders) == len(holders) == 1 and (inner := _splits(named[holders[0]], split)):
        return inner
    loose = len(folders.get("", ()))
    if all(map(_is_plumbing, named)) or (loose and (len(named) < 2 or 2 * loose >= len(group))):
        return {}
    return {split: named}


class ClassFolders(LabelFormat):
    name = "class-folders"
    tasks = ("classification",)

    def _classes(self, tree: Tree) -> dict[str | None, dict[Path, str]]:
        splits = _splits([(tree.folders(path), path) for path in tree.images])
        return {
            split: {path: name for name, own in folders.items() for _, path in own} for split, folders in splits.items()
        }

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        splits = {} if tree.only else self._classes(tree)
        return [Source(split, list(images), by_folder=True) for split, images in splits.items()]

    def read(self, sources: Sequence[Source], tree: Tree, task: str) -> Dataset:
        classes = self._classes(tree)
        chosen = sorted(pair for source in sources for pair in classes[source.split].items())
        labelled = [(tree.image_name(path), path, name) for path, name in chosen]
        return with_class_list(labelled_by_class(tree.name, self.name, labelled), [tree.root], tree)
