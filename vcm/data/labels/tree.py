"""The files of a dataset, listed once, and the image that a label names."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Sequence, Set
from functools import cached_property
from pathlib import Path, PurePosixPath

from vcm.core.errors import VcmError
from vcm.data.images import IMAGE_SUFFIXES, list_images
from vcm.data.labels.splits import folder_split, split_kind
from vcm.data.text import legible, to_text
from vcm.system.files import list_files

IMAGE_FOLDERS = frozenset({"images", "image", "imgs", "img", "img1", "jpegimages", "pngimages", "image_2", "data"})
MAP_FOLDERS = ("labels", "masks", "segmentationclass", "annotations")
"""Where images are label maps, the likeliest first."""
LABEL_FOLDERS = frozenset({*MAP_FOLDERS, "segmentationobject", "label", "label_2", "gt", "imagesets"})

TEXT_SUFFIXES = frozenset(
    {".txt", ".csv", ".tsv", ".lst", ".json", ".jsonl", ".ndjson", ".geojson", ".odgt", ".manifest", ".xml"}
    | {".yaml", ".yml", ".names", ".labels", ".data", ".pbtxt"}
)
BINARY_SUFFIXES = frozenset(
    {".mat", ".tfrecord", ".record", ".parquet", ".xlsx", ".xls", ".npy", ".npz", ".pkl", ".zip"}
)
_PROSE = ("readme", "license", "licence", "notice", "copying", "changelog", "citation", "requirements")
COCO_EXTRAS = ("captions_", "image_info_")


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def is_prose(path: Path) -> bool:
    return folded(path.name).startswith(_PROSE + COCO_EXTRAS)


def written_path(text: str) -> PurePosixPath:
    return PurePosixPath(text.strip().replace("\\", "/"))


def image_stem(written: str) -> str:
    """Folded. A dot in a name need not start its suffix."""
    name = written_path(written.strip('"'))
    return folded(name.stem if name.suffix.lower() in IMAGE_SUFFIXES else name.name)


def head(path: Path, size: int = 4096) -> str:
    """The start of a file, to tell its format by."""
    try:
        with path.open("rb") as file:
            return to_text(file.read(size))
    except OSError as error:
        raise VcmError(f"{path}: cannot read: {error.strerror}") from error


class Tree:
    """`only` is the label file that the user named, if any. Links keep their own names, which layouts depend on."""

    def __init__(self, root: Path, image_root: Path | None = None, only: Path | None = None) -> None:
        self.root = Path(os.path.abspath(root))
        self.image_root = Path(os.path.abspath(image_root or root))
        self.only = only and Path(os.path.abspath(only))
        self._listings: dict[Path, dict[str, Path]] = {}

    @property
    def name(self) -> str:
        return self.root.resolve().name

    @cached_property
    def _listed(self) -> list[Path]:
        return list_files(self.root, TEXT_SUFFIXES | BINARY_SUFFIXES | IMAGE_SUFFIXES, recursive=True)

    @cached_property
    def _files(self) -> list[Path]:
        if self.only:
            return [self.only]
        results = {path.parent for path in self._listed if path.name == "samples.npz"} - {self.root}
        return [path for path in self._listed if not results or results.isdisjoint(path.parents)]

    def files(self, *suffixes: str) -> list[Path]:
        """Where labels may be: the named file, or all under the root but those of an evaluation's output."""
        return [path for path in self._files if path.suffix.lower() in suffixes]

    @cached_property
    def images(self) -> list[Path]:
        if self.image_root != self.root:
            return list_images(self.image_root, recursive=True)
        return [path for path in self._listed if path.suffix.lower() in IMAGE_SUFFIXES]

    def folders(self, path: Path) -> tuple[str, ...]:
        """The folders between the root and a file."""
        parts = path.parts
        for root in (self.image_root.parts, self.root.parts):
            if parts[: len(root)] == root:
                return parts[len(root) : -1]
        return ()

    def is_in(self, path: Path, names: Set[str]) -> bool:
        """Whether one of those folders has one of these folded names."""
        return not names.isdisjoint(map(folded, self.folders(path)))

    def split_of(self, path: Path) -> str | None:
        return folder_split(self.folders(path))

    def image_name(self, path: Path) -> str:
        return "/".join((*self.folders(path), path.name))

    def listing(self, folder: Path) -> dict[str, Path]:
        """By folded name."""
        if folder not in self._listings:
            try:
                self._listings[folder] = {folded(path.name): path for path in sorted(folder.iterdir())}
            except OSError:
                self._listings[folder] = {}
        return self._listings[folder]

    def at(self, folder: Path, *parts: str) -> Path | None:
        """What exists at this path, in any letter case."""
        if os.path.exists(exact := folder.joinpath(*parts)):
            return Path(os.path.normpath(exact))
        for part in parts:
            if (found := folder.parent if part == ".." else self.listing(folder).get(folded(part))) is None:
                return None
            folder = found
        return folder

    @cached_property
    def _by_stem(self) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for path in self.images:
            index[folded(path.stem)].append(path)
        return index

    def named(self, written: str, labels: Path) -> list[Path]:
        """The images of this name or stem, but those in the folder of another split than the labels'."""
        own = split_kind(self.split_of(labels))
        name = folded(written_path(written).name)
        return [
            path
            for path in self._by_stem.get(image_stem(written), [])
            if name in (folded(path.name), folded(path.stem))
            and (own is None or split_kind(self.split_of(path)) in (own, None))
        ]

    def find(self, written: str, labels: Path, split: str | None = None) -> tuple[str, Path]:
        """Labels name images by bare name, by stem or by a path from another machine.

        Gives the name with forward slashes, and the file. Of several, that with the longest shared tail wins, then
        the one nearest to the labels.
        """
        name = written_path(written)
        legible(name.name, labels)
        beside = [labels.parent] * labels.is_relative_to(self.image_root)
        for folder in (*beside, self.image_root, self.image_root / "images"):
            if os.path.isfile(folder / name):
                return str(name), folder / name
        if not (candidates := self.named(written, labels)):
            raise VcmError(f"{labels}: names the image {written}, which is not under {self.image_root}")
        if len(candidates) > 1:
            legible(written, labels)
            ranks = {path: self._rank(path, name, labels, split) for path in candidates}
            best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
            candidates = list({path.resolve(): path for path in best}.values())
        if len(candidates) > 1:
            raise VcmError(f"{labels}: {written} could be {candidates[0]} or {candidates[1]}")
        return str(name), candidates[0]

    def _rank(self, path: Path, name: PurePosixPath, labels: Path, split: str | None) -> tuple[int, ...]:
        return (
            _shared(path.parent.parts[::-1], name.parent.parts[::-1]),
            not self.is_in(path, LABEL_FOLDERS),
            split is not None and split_kind(self.split_of(path)) == split_kind(split),
            _shared(path.parent.parts, labels.parent.parts),
            _shared(path.parent.parts[::-1], labels.parent.parts[::-1]),
            self.is_in(path, IMAGE_FOLDERS),
        )

    def find_own(self, labels: Path, stated: str | None) -> tuple[str, Path]:
        """The image of a file that labels just one. Its own stem decides, since renaming leaves `stated` stale."""
        agrees = stated and folded(written_path(stated).stem) == folded(labels.stem)
        if stated and (self.named(stated, labels) if agrees else not self.named(labels.stem, labels)):
            return self.find(stated, labels)
        return self.find(labels.stem, labels)


def _shared(first: Sequence[str], second: Sequence[str]) -> int:
    pairs = list(zip(first, second, strict=False))
    return next((count for count, (one, other) in enumerate(pairs) if folded(one) != folded(other)), len(pairs))
