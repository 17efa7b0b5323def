"""LabelMe: a JSON file of shapes an image."""

import base64
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.labels import shapes
from vcm.data.labels.interface import OBJECT_TASKS, Classes, FileForEach, Source, malformed
from vcm.data.labels.tree import Tree, head
from vcm.data.text import read_json

_KEYS = re.compile(r'"(shapes"\s*:\s*\[|imagePath"|imageData")')
_IGNORED = "__ignore__"
_AREAS = ("rectangle", "polygon", "circle", "mask", "oriented_rectangle", "rotation")
_LINES = ("point", "points", "line", "linestrip")


class LabelMe(FileForEach):
    name = "labelme"
    tasks = (*OBJECT_TASKS, "classification")

    def label_files(self, tree: Tree) -> list[Path]:
        return [path for path in tree.files(".json") if _KEYS.search(head(path))]

    def recognise(self, tree: Tree, task: str) -> list[Source]:
        sources = super().recognise(tree, task)
        flagged = (
            re.search(r'"flags"\s*:\s*\{\s*"', head(path).partition('"shapes"')[0])
            for one in sources
            for path in one.files
        )
        return sources if task != "classification" or any(flagged) else []

    def read_files(self, files: Sequence[Path], tree: Tree, task: str) -> Dataset:
        classes, items, skipped = Classes(), [], Counter[str]()
        for path in files:
            record = read_json(path)
            with malformed(path):
                size = shapes.stated_size(record.get("imageWidth"), record.get("imageHeight"))
                item = Item(*tree.find_own(path, record.get("imagePath")), size)
                if task == "classification":
                    items.append(replace(item, category=_flag(record, classes, path)))
                    continue
                skipped.update(_kind(one) for one in record["shapes"] if _kind(one) not in _AREAS)
                drawn = [
                    (one.get("group_id"), _shape(one, classes)) for one in record["shapes"] if _kind(one) in _AREAS
                ]
                items.append(replace(item, instances=shapes.grouped(drawn, size)))
        dataset = Dataset(tree.name, self.name, items, classes.names(), notes=shapes.skipped_note(skipped))
        return dataset.ignoring(_IGNORED)


def _flag(record: dict[str, Any], classes: Classes, path: Path) -> int | None:
    flags = [name for name, is_set in (record.get("flags") or {}).items() if is_set]
    if len(flags) > 1:
        raise VcmError(f"{path}: has several flags, but classification scores one class an image")
    return classes[flags[0]] if flags else None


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
        return shapes.masked(category, int(points[0]), int(points[1]), mask)
    return shapes.outlined(category, points)
