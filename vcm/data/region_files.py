"""Boxes for `--regions`, from JSON: bare boxes, rows as `vcm infer` writes them, or a COCO set."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from vcm.core.boxes import Box, checked_box
from vcm.core.errors import VcmError, naming
from vcm.data.text import legible, read_json
from vcm.system.files import PathLike


class Region(NamedTuple):
    bbox: Box
    label: str | None = None
    score: float = 1.0


Name = tuple[str, ...]


def name_parts(path: PathLike) -> Name:
    """Without the suffix, since rows may name an image's stream and not the image."""
    pure = PurePosixPath(str(path).replace("\\", "/"))
    return (*pure.parent.parts, pure.stem) if pure.name else ()


def _coco_rows(content: dict[str, Any]) -> list[dict[str, Any]]:
    try:
        files = {image["id"]: image["file_name"] for image in content["images"]}
        labels = {category["id"]: category["name"] for category in content.get("categories", [])}
        return [
            {**one, "file_name": files[one["image_id"]], "label": labels.get(one.get("category_id"))}
            for one in content["annotations"]
        ]
    except (KeyError, TypeError) as error:
        raise VcmError("is neither a list of boxes nor a COCO set with `images` and `annotations`") from error


def _region(row: Any) -> tuple[Name, Region]:
    if not isinstance(row, dict):
        return (), Region(checked_box(row))
    if "image_id" in row and "file_name" not in row:
        raise VcmError("has an image_id but no file_name, so its image is unknown")
    score, label = row.get("score", 1.0), row.get("label")
    if not isinstance(score, int | float) or not math.isfinite(score):
        raise VcmError(f"a score is a number, not {score!r}")
    region = Region(checked_box(row.get("bbox")), None if label is None else str(label).strip(), score)
    return name_parts(row.get("file_name") or ""), region


class RegionFile:
    """Boxes that name no image hold for every image."""

    def __init__(self, path: PathLike) -> None:
        content, self._regions = read_json(path), defaultdict[Name, list[Region]](list)
        with naming(path):
            rows = _coco_rows(content) if isinstance(content, dict) else content
            if not isinstance(rows, list):
                raise VcmError("is not a list of boxes")
            for number, row in enumerate(rows, 1):
                with naming(f"entry {number}"):
                    name, region = _region(row)
                legible(f"{'/'.join(name)} {region.label or ''}".strip(), path)
                self._regions[name].append(region)

    @property
    def labels(self) -> set[str]:
        return {one.label for some in self._regions.values() for one in some if one.label is not None}

    @property
    def names_images(self) -> bool:
        return any(self._regions)

    def of(self, image: PathLike | None) -> Sequence[Region]:
        """The boxes under the longest name with which the image's path ends, and those for every image."""
        parts = name_parts(image or "")
        own = next((self._regions[parts[n:]] for n in range(len(parts)) if parts[n:] in self._regions), [])
        return [*self._regions.get((), []), *own]
