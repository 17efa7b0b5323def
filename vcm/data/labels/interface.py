"""What a label format is, and the two ways in which most formats keep their files."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item, counted
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.labels.splits import file_split, is_split
from vcm.data.labels.tree import Tree, folded, written_path
from vcm.data.text import legible, read_names

OBJECT_TASKS = ("detection", "segmentation", "pose")


@dataclass(frozen=True)
class Source:
    """The labels of one split."""

    split: str | None
    files: Sequence[Path]
    images: Sequence[Path] = ()
    """For formats whose files do not name their images."""
    pooled: bool = False
    """Whether it is read together with the other splits unless one is asked for."""
    orphans: Sequence[Path] = ()
    """Files of this format that label no image."""
    notes: Sequence[str] = ()
    companions: Sequence[Path] = ()
    """Further files that belong to these labels."""
    by_folder: bool = False
    """Whether the labels are only the names of folders, which any set has and so may pass over."""


class LabelFormat(ABC):
    name: str
    tasks: tuple[str, ...]

    @abstractmethod
    def recognise(self, tree: Tree, task: str) -> list[Source]:
        """The labelled splits in this format; none if it is not there. This reads as little as it can."""

    @abstractmethod
    def read(self, sources: Sequence[Source], tree: Tree, task: str) -> Dataset:
        """Some of the recognised splits as one set. An error names its file."""


class Classes(dict[str, int]):
    """Numbers class names as they come."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]

    def names(self) -> dict[int, str]:
        return {number: name for name, number in self.items()}


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    """Around code that takes a parsed file's structure on trust."""
    try:
        yield
    except KeyError as error:
        raise VcmError(f"{path}: a record lacks the key {error}") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise VcmError(f"{path}: a record is malformed: {error}") from error


def files_of(sources: Iterable[Source]) -> list[Path]:
    return sorted({path for source in sources for path in source.files})


class FileForMany(LabelFormat):
    """A format in which one file labels a whole split."""

    @abstractmethod
    def label_files(self, tree: Tree, task: str) -> list[Path]: ...

    @abstractmethod
    def read_file(self, path: Path, split: str | None, tree: Tree, task: str) -> Dataset: ...

    def splits_in(self, path: Path, tree: Tree) -> Sequence[str | None]:
        """Override this where a file can hold several."""
        return [file_split(path.relative_to(tree.root))]

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        by_split = defaultdict(list)
        for path in self.label_files(tree, task):
            for split in self.splits_in(path, tree):
                by_split[split].append(path)
        return [Source(split, files) for split, files in by_split.items()]

    def read(self, sources: Sequence[Source], tree: Tree, task: str) -> Dataset:
        parts = []
        for source in sources:
            for path in sorted(source.files, key=lambda file: len(file.parts)):
                if len(rivals := [file.name for file in source.files if file.parent == path.parent]) > 1:
                    listed = ", ".join(rivals)
                    raise VcmError(f"{path.parent}: holds several label files ({listed}); name one as the data")
                with malformed(path):
                    parts.append((path, self.read_file(path, source.split, tree, task)))
                legible("\n".join(parts[-1][1].categories.values()), path)
        return parts[0][1] if len(parts) == 1 else joined(parts)


def joined(parts: Sequence[tuple[Path, Dataset]]) -> Dataset:
    """Several files' labels as one set, with their classes matched by name."""
    first, classes, notes = parts[0][1], Classes(), list[str]()
    alike = all(part.categories == first.categories for _, part in parts)
    items: list[Item] = []
    seen: dict[Path, Path] = {}
    for path, part in parts:
        if repeated := [item.path for item in part.items if item.path in seen]:
            if len(repeated) < len(part.items):
                raise VcmError(f"{path}: labels {repeated[0].name}, as {seen[repeated[0]]} does; name one as the data")
            notes.append(f"{path} was not used, since {seen[repeated[0]]} labels the same images")
            continue
        seen |= {item.path: path for item in part.items}
        numbers = {number: number if alike else classes[name] for number, name in part.categories.items()}
        items += [item.renumbered(numbers) for item in part.items]
        notes += part.notes
    categories, numbered = (first.categories, first.numbered) if alike else (classes.names(), False)
    return replace(first, items=items, categories=categories, numbered=numbered, notes=notes)


class FileForEach(LabelFormat):
    """A format with one file for each image. Folders or lists of stems divide them into splits."""

    list_folders: tuple[str, ...] = ("main", "imagesets", "splits")

    @abstractmethod
    def label_files(self, tree: Tree) -> list[Path]: ...

    @abstractmethod
    def read_files(self, files: Sequence[Path], tree: Tree, task: str) -> Dataset: ...

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        files = self.label_files(tree)
        listed = self._listed(files, tree) if files else []
        rest = defaultdict(list)
        for path in sorted(set(files) - set(files_of(listed))):
            rest[tree.split_of(path)].append(path)
        return listed + [Source(split, own, pooled=not listed) for split, own in rest.items()]

    def _listed(self, files: Sequence[Path], tree: Tree) -> list[Source]:
        by_stem = defaultdict(list)
        for path in files:
            by_stem[folded(path.stem)].append(path)
        sources = []
        for listing in tree.files(".txt"):
            folder = folded(listing.parent.name)
            # ImageSets/Main also has a list for each class, such as dog_val.txt.
            if not (
                (is_split(listing.stem) and (folder in self.list_folders or listing.parent == tree.root))
                or (folder in self.list_folders and "_" not in listing.stem)
            ):
                continue
            base = next((up.parent for up in listing.parents if folded(up.name) in ("imagesets", "splits")), tree.root)
            found = [
                [path for path in by_stem.get(_stem(line), []) if path.is_relative_to(base)]
                for line in read_names(listing)
            ]
            if any(found):
                missing = found.count([])
                notes = [f"{listing.name} lists {counted(missing, 'image')} without a label file"] * bool(missing)
                sources.append(Source(listing.stem, [path for paths in found for path in paths], notes=notes))
        return sources

    def read(self, sources: Sequence[Source], tree: Tree, task: str) -> Dataset:
        files = files_of(sources)
        dataset = self.read_files(files, tree, task)
        labelled: dict[Path, Path] = {}
        for path, item in zip(files, dataset.items, strict=True):
            for number in {item.category, *(one.category for one in item.instances)} - {None}:
                legible(dataset.categories[number or 0], path)
            if (other := labelled.setdefault(item.path, path)).resolve() != path.resolve():
                raise VcmError(f"{path}: labels {item.path.name}, as {other} does")
        return dataset


def _stem(line: str) -> str:
    name = written_path(line.strip('"'))
    return folded(name.stem if name.suffix.lower() in IMAGE_SUFFIXES else name.name)
