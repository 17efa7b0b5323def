"""What a label format is: it claims some of a dataset's files, and reads one of them at a time."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.labels.splits import Split, file_split, is_split
from vcm.data.labels.tree import Tree, folded, image_stem
from vcm.data.text import read_names

OBJECT_TASKS = ("detection", "segmentation", "pose")
NO_LABELS = "images"
"""The format that ignores all labels."""


@dataclass(frozen=True)
class Request:
    task: str
    split: str | None = None
    format: str | None = None
    training: bool = False

    @property
    def first_split(self) -> str:
        return (self.split or ("train" if self.training else "val")).partition("+")[0]

    @property
    def wants_labels(self) -> bool:
        return self.format != NO_LABELS and self.task != "picture"


class Classes(dict[str, int]):
    """Numbers class names as they come."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]

    def names(self) -> dict[int, str]:
        return {number: name for name, number in self.items()}


class LabelFormat(ABC):
    """The labels of one format in one tree. Unless it is a `PerImageFormat`, a file labels a whole split."""

    name: str
    tasks: tuple[str, ...]
    pooled = False
    """Whether all splits are read together unless one is asked for."""

    def __init__(self, tree: Tree, request: Request) -> None:
        self.tree, self.request, self.task = tree, request, request.task
        self.classes = Classes()
        self.notes = Counter[tuple[str, str]]()
        """How often each thing occurred, by its noun and a sentence with `{}` where the count and the noun go."""
        self.files = self.claims()

    @abstractmethod
    def claims(self) -> list[Path]:
        """The tree's files that are in this format. This reads as little as it can."""

    @abstractmethod
    def read(self, path: Path, split: Split) -> Iterable[Item]:
        """What one file labels in this split, with its classes numbered by `self.classes`."""

    def splits_in(self, path: Path) -> Sequence[Split]:
        """Override this where a file can hold several."""
        return [file_split(path.relative_to(self.tree.root))]

    def splits(self) -> dict[Split, list[Path]]:
        """What to read for each split. Empty if the format is not there."""
        by_split = defaultdict(list)
        for path in self.files:
            for split in self.splits_in(path):
                by_split[split].append(path)
        return by_split

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        """For what holds of the set as a whole, once these splits have been read."""
        return dataset


class PerImageFormat(LabelFormat):
    """A format with one file for each image. Lists of stems divide them into splits, and else folders do."""

    list_folders: tuple[str, ...] = ("main", "imagesets", "splits")

    def splits(self) -> dict[Split, list[Path]]:
        by_stem, by_split = defaultdict(list), defaultdict[Split, list[Path]](list)
        self._unlabelled = Counter[Split]()
        for path in self.files:
            by_stem[folded(path.stem)].append(path)
        for listing in filter(self._is_list, self.tree.files(".txt")) if self.files else ():
            bases = (up.parent for up in listing.parents if folded(up.name) in ("imagesets", "splits"))
            base, stems = next(bases, self.tree.root), map(image_stem, read_names(listing))
            found = [[path for path in by_stem[stem] if path.is_relative_to(base)] for stem in stems]
            if any(found):
                by_split[listing.stem] += [path for paths in found for path in paths]
                self._unlabelled[listing.stem] += found.count([])
        self.pooled = not by_split
        for path in sorted(set(self.files).difference(*by_split.values())):
            by_split[self.tree.split_of(path)].append(path)
        return by_split

    def _is_list(self, path: Path) -> bool:
        """ImageSets/Main also has a list for each class, such as dog_val.txt."""
        if folded(path.parent.name) in self.list_folders:
            return "_" not in path.stem
        return path.parent == self.tree.root and is_split(path.stem)

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        for split in splits:
            self.notes["image", f"{split}.txt lists {{}} without a label file"] = self._unlabelled[split]
        return dataset


def only_class(names: Iterable[str], place: object) -> str:
    """Of an image's tags or flags. Empty if it has none."""
    if len(distinct := set(names)) > 1:
        raise VcmError(f"{place}: has several classes, but classification scores one an image")
    return next(iter(distinct), "")


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    """Around code that takes a parsed file's structure on trust."""
    try:
        yield
    except KeyError as error:
        raise VcmError(f"{path}: a record lacks the key {error}") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise VcmError(f"{path}: a record is malformed: {error}") from error
