"""Finding a folder's label file, and the image file that a label names."""

import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TypeVar

from vcm.core.errors import VcmError
from vcm.data.images import IMAGE_SUFFIXES, list_images

Found = TypeVar("Found")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


class ImageLocator:
    """Labels name images by bare name, by stem or by a path from another machine. The longest shared tail wins."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()

    @cached_property
    def _by_stem(self) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for path in list_images(self.root, recursive=True):
            index[_folded(path.stem)].append(path)
        return index

    def find(self, written: str, labels: Path) -> tuple[str, Path]:
        """Give the name with forward slashes, and the file."""
        name = PurePosixPath(written.strip().replace("\\", "/"))
        for folder in (self.root, self.root / "images"):
            if (folder / name).is_file():
                return str(name), folder / name
        has_suffix = name.suffix.lower() in IMAGE_SUFFIXES
        candidates = [
            path
            for path in self._by_stem.get(_folded(name.stem if has_suffix else name.name), [])
            if not has_suffix or _folded(path.name) == _folded(name.name)
        ]
        if not candidates:
            raise VcmError(f"{labels}: names the image {written}, which is not under {self.root}")
        shared = [_shared_folders(path, name) for path in candidates]
        best = [path for path, count in zip(candidates, shared, strict=True) if count == max(shared)]
        if len(best) > 1:
            raise VcmError(f"{labels}: {written} could be {best[0]} or {best[1]}")
        return str(name), best[0]


def _shared_folders(path: Path, name: PurePosixPath) -> int:
    pairs = list(zip(reversed(path.parent.parts), reversed(name.parent.parts), strict=False))
    return next((count for count, (ours, theirs) in enumerate(pairs) if _folded(ours) != _folded(theirs)), len(pairs))


def only_labels(root: Path, candidates: dict[Path, Found | None]) -> Found | None:
    found = {file: value for file, value in candidates.items() if value is not None}
    if len(found) > 1:
        raise VcmError(
            f"{root}: holds several label files ({', '.join(file.name for file in found)}); name one as the data"
        )
    return next(iter(found.values()), None)
