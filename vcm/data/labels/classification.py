"""Sets with one class an image: class folders, and label lists."""

import re
from collections.abc import Sequence
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES, list_images
from vcm.data.labels.locate import ImageLocator
from vcm.data.text import read_text

_SUFFIXES = "|".join(re.escape(suffix) for suffix in sorted(IMAGE_SUFFIXES))
_LINE = re.compile(rf"""^["']?(.+?(?:{_SUFFIXES}))["']?(?:[\s,;|]+["']?(.*?)["']?)?[\s,;|]*$""", re.IGNORECASE)
_MAX_LINES_ABOVE_LABELS = 5


def labelled_by_class(name: str, format_name: str, labelled: Sequence[tuple[str, Path, str]]) -> Dataset:
    """From each image's name, file and class."""
    numbers = {label: number for number, label in enumerate(sorted({label for _, _, label in labelled}))}
    items = [Item(image, path, category=numbers[label]) for image, path, label in labelled]
    return Dataset(name, format_name, items, {number: label for label, number in numbers.items()})


def read_class_folders(root: Path) -> Dataset | None:
    paths = [(path.relative_to(root), path) for path in list_images(root, recursive=True)]
    folders = {relative.parts[0] for relative, _ in paths}
    if not paths or any(len(relative.parts) == 1 for relative, _ in paths) or folders == {"images"}:
        return None
    labelled = [(relative.as_posix(), path, relative.parts[0]) for relative, path in paths]
    return labelled_by_class(root.name, "class-folders", labelled)


def read_label_list(path: Path, locator: ImageLocator) -> Dataset | None:
    """Lines of `image class`, split by spaces, commas, semicolons or tabs, perhaps under a title or a header."""
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1)]
    matches = [(number, _LINE.match(line)) for number, line in lines if line.strip(',;|\t"') and line[0] != "#"]
    first = next((index for index, (_, match) in enumerate(matches) if match and match[2]), None)
    if first is None or first > _MAX_LINES_ABOVE_LABELS:
        return None
    labelled: dict[Path, tuple[str, Path, str]] = {}
    for index, (number, match) in enumerate(matches):
        if index < first and not match:
            continue
        if not match or not match[2]:
            raise VcmError(f"{path}: line {number} is not an image name followed by its class")
        name, image = locator.find(match[1], path)
        if image in labelled:
            raise VcmError(f"{path}: line {number} lists {name} again")
        labelled[image] = (name, image, re.sub(r"^(\d+)[.,]0+$", r"\1", match[2].strip()))
    return labelled_by_class(locator.root.name, "label-list", list(labelled.values()))
