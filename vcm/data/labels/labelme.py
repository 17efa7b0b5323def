"""LabelMe: a JSON file of shapes an image."""

import base64
import io
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels import shapes
from vcm.data.labels.interface import OBJECT_TASKS, Classes, PerImageFormat, only_class
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import head
from vcm.data.masks import BoxMask
from vcm.data.text import read_json

_KEYS = re.compile(r'"(shapes"\s*:\s*\[|imagePath"|imageData")')
_FLAGS = re.compile(r'"flags"\s*:\s*\{\s*"')
_IGNORED = "__ignore__"
_AREAS = ("rectangle", "polygon", "circle", "mask", "oriented_rectangle", "rotation")
_LINES = ("point", "points", "line", "linestrip")


class LabelMe(PerImageFormat):
    name = "labelme"
    tasks = (*OBJECT_TASKS, "classification")

    def claims(self) -> list[Path]:
        files = [path for path in self.tree.files(".json") if _KEYS.search(head(path))]
        flagged = (_FLAGS.search(head(path).partition('"shapes"')[0]) for path in files)
        return files if self.task != "classification" or any(flagged) else []

    def read(self, path: Path, split: Split) -> list[Item]:
        record = read_json(path)
        size = shapes.stated_size(record.get("imageWidth"), record.get("imageHeight"))
        item = Item(*self.tree.find_own(path, record.get("imagePath")), size)
        if self.task == "classification":
            flag = only_class([name for name, is_set in (record.get("flags") or {}).items() if is_set], path)
            return [replace(item, category=self.classes[flag] if flag else None)]
        self.notes.update(shapes.without_area(_kind(one)) for one in record["shapes"] if _kind(one) not in _AREAS)
        drawn = [(one.get("group_id"), _shape(one, self.classes)) for one in record["shapes"] if _kind(one) in _AREAS]
        return [replace(item, instances=shapes.grouped(drawn, size))]

    def finish(self, dataset: Dataset, splits: Sequence[Split]) -> Dataset:
        return super().finish(dataset, splits).ignoring(_IGNORED)


def _kind(shape: dict[str, Any]) -> str:
    kind = (shape.get("shape_type") or "polygon").strip().lower()
    if kind not in (*_AREAS, *_LINES):
        raise ValueError(f"unknown shape_type {kind!r}")
    return kind


def _shape(shape: dict[str, Any], classes: Classes) -> Instance:
    category, points = classes[str(shape["label"]).strip()], [float(v) for x, y in shape["points"] for v in (x, y)]
    if _kind(shape) == "rectangle":
        return shapes.boxed(category, points)
    if _kind(shape) == "circle":
        radius = math.dist(points[:2], points[2:])
        return shapes.outlined(category, shapes.ellipse(points[:2], radius, radius))
    if _kind(shape) == "mask":
        try:
            mask = np.asarray(Image.open(io.BytesIO(base64.b64decode(shape["mask"]))).convert("L")) > 0
        except (OSError, Image.DecompressionBombError) as error:
            raise ValueError("a mask is not an image in base 64") from error
        return shapes.masked(category, int(points[0]), int(points[1]), BoxMask.of(mask))
    return shapes.outlined(category, points)
