"""The bytes of the `answers` codec. They are only ever measured, so `VERSION` just keys the cache.

Classes are sent in the order of their rank. Objects are sent best first, after their count, the precision and the
image's size. Each has a score no higher than the one before, a class that is cheap if it repeats, a size on a
logarithmic scale, and a place in steps of its own size, so that small and large boxes overlap their originals alike.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pycocotools import mask as coco_mask

from vcm.core.types import Prediction, Size
from vcm_anchors.answer_masks import decode_grids, encode_grids, from_grid, to_grid
from vcm_anchors.digits import DigitReader, DigitWriter, length_prefixed, split_prefixed

VERSION = 1


class Precision(NamedTuple):
    least_score: float
    score_levels: int
    steps: int
    """Of a box's side, to an octave."""
    mask_side: int


PRECISIONS = {
    1: Precision(0.5, 3, 3, 8),
    2: Precision(0.35, 4, 5, 12),
    3: Precision(0.2, 8, 7, 16),
    4: Precision(0.1, 16, 11, 24),
    5: Precision(0.03, 32, 20, 36),
    6: Precision(0.0, 128, 48, 64),
}
_PLACES_A_STEP = 1.5
_KEYPOINT_PLACES_A_STEP = 12
_LABEL_MAP_SIDES = 6
"""A label map covers the image, so its grid is this many times as fine as an object's."""


def _sizes(side: int, steps: int) -> int:
    return round(steps * math.log2(side)) + 1


def _length(side: int, steps: int, index: int) -> float:
    return side * 2 ** (-index / steps)


def _places(side: int, steps: int, length: float) -> int:
    """The number of steps from touching one edge of the image to touching the other."""
    return math.ceil(_PLACES_A_STEP * steps * (side - length) / length)


def _put_span(writer: DigitWriter, start: float, length: float, side: int, steps: int) -> tuple[float, float]:
    """Gives the span that the reader will get."""
    start, end = (min(max(edge, 0), side) for edge in (start, start + length))
    index = writer.put(round(steps * math.log2(side / max(end - start, 1))), _sizes(side, steps))
    length = _length(side, steps, index)
    places = _places(side, steps, length)
    place = writer.put(round((start + end - length) / 2 / (side - length) * places) if places else 0, places + 1)
    return (side - length) * place / max(places, 1), length


def _get_span(reader: DigitReader, side: int, steps: int) -> tuple[float, float]:
    length = _length(side, steps, reader.get(_sizes(side, steps)))
    places = _places(side, steps, length)
    return (side - length) * reader.get(places + 1) / max(places, 1), length


def _keypoint_grid(box: Sequence[float], steps: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The corner, the spacing and the number of places a side. It reaches a quarter of the box beyond it."""
    corner, extent, places = np.array(box[:2]), np.array(box[2:]), _KEYPOINT_PLACES_A_STEP * steps
    return corner - extent / 4, 1.5 * extent / (places - 1), places


def _score(level: int, precision: Precision) -> float:
    low = math.sqrt(precision.least_score)
    return round((low + (1 - low) * (level + 0.5) / precision.score_levels) ** 2, 6)


def _level(score: float, precision: Precision) -> int:
    low = math.sqrt(precision.least_score)
    return math.floor((math.sqrt(score) - low) / (1 - low) * precision.score_levels)


class AnswerFormat:
    def __init__(self, task: str, categories: Mapping[int, str]) -> None:
        self.task, self._names, self._ids = task, categories, sorted(categories)
        self._indices = {category: index for index, category in enumerate(self._ids)}
        self._has_masks = task in ("segmentation", "semantic")

    def write(self, predictions: Sequence[Prediction], source: Size, precision: int) -> bytes:
        writer, settings = DigitWriter(), PRECISIONS[precision]
        ranked = sorted((one for one in predictions if one.category_id in self._indices), key=lambda one: -one.score)
        if self.task == "classification":
            for one in ranked[:precision]:
                writer.put(self._indices[one.category_id] + 1, len(self._ids) + 1)
            return writer.to_bytes()
        kept = [one for one in ranked if one.score >= settings.least_score or self.task == "semantic"]
        if not kept:
            return writer.to_bytes()
        writer.put_number(len(kept))
        writer.put(precision - 1, len(PRECISIONS))
        for number in (*source, *([len(kept[0].keypoints or ()) // 3] if self.task == "pose" else [])):
            writer.put_number(number)
        boxes, seen, level = [], list[int](), settings.score_levels - 1
        for one in kept:
            level = writer.put(_level(max(one.score, 0), settings), level + 1)
            if writer.put(seen.index(one.category_id) + 1 if one.category_id in seen else 0, len(seen) + 1) == 0:
                writer.put(self._indices[one.category_id], len(self._ids))
                seen.append(one.category_id)
            boxes.append(self._put_geometry(writer, one, source, settings.steps))
        if not self._has_masks:
            return writer.to_bytes()
        side = self._mask_side(settings)
        grids = [to_grid(one.segmentation, box, source, side) for one, box in zip(kept, boxes, strict=True)]
        return length_prefixed(writer.to_bytes()) + encode_grids(np.array(grids))

    def _put_geometry(self, writer: DigitWriter, found: Prediction, source: Size, steps: int) -> list[float]:
        """Gives the box that the reader will get. For a mask it is the mask's own."""
        if self.task == "semantic":
            return [0, 0, *source]
        x, y, width, height = coco_mask.toBbox(found.segmentation) if self._has_masks else found.bbox or (0, 0, 0, 0)
        x, width = _put_span(writer, x, width, source.width, steps)
        y, height = _put_span(writer, y, height, source.height, steps)
        if self.task == "pose":
            corner, spacing, places = _keypoint_grid((x, y, width, height), steps)
            for place in ((np.reshape(found.keypoints or [], (-1, 3))[:, :2] - corner) / spacing).round().flat:
                writer.put(place, places)
        return [x, y, width, height]

    def read(self, data: bytes) -> list[Prediction]:
        if self.task == "classification":
            reader, classes = DigitReader(data), list[int]()
            while digit := reader.get(len(self._ids) + 1):
                classes.append(self._ids[digit - 1])
            return [Prediction(one, self._names[one], 0.5**rank) for rank, one in enumerate(classes, 1)]
        digits, masks = split_prefixed(memoryview(data)) if self._has_masks else (memoryview(data), memoryview(b""))
        reader = DigitReader(bytes(digits))
        if not (count := reader.get_number()):
            return []
        settings, source = PRECISIONS[reader.get(len(PRECISIONS)) + 1], Size(reader.get_number(), reader.get_number())
        keypoints = reader.get_number() if self.task == "pose" else 0
        found, seen, level = [], list[int](), settings.score_levels - 1
        for _ in range(count):
            level = reader.get(level + 1)
            if not (repeat := reader.get(len(seen) + 1)):
                seen.append(self._ids[reader.get(len(self._ids))])
            one = Prediction(seen[repeat - 1], self._names[seen[repeat - 1]], _score(level, settings))
            found.append(one if self.task == "semantic" else _with_geometry(reader, one, source, settings, keypoints))
        if not self._has_masks:
            return found
        grids = decode_grids(bytes(masks), count, self._mask_side(settings))
        return [
            replace(one, segmentation=from_grid(grid, one.bbox or [0, 0, *source], source))
            for one, grid in zip(found, grids, strict=True)
        ]

    def _mask_side(self, settings: Precision) -> int:
        return settings.mask_side * (_LABEL_MAP_SIDES if self.task == "semantic" else 1)


def _with_geometry(reader: DigitReader, found: Prediction, source: Size, settings: Precision, count: int) -> Prediction:
    """Keypoints come without their scores, which no metric reads."""
    (x, width), (y, height) = (_get_span(reader, side, settings.steps) for side in source)
    corner, spacing, places = _keypoint_grid((x, y, width, height), settings.steps)
    points = [
        [*(corner + spacing * (reader.get(places), reader.get(places))).round(2).tolist(), 1.0] for _ in range(count)
    ]
    return replace(found, bbox=[x, y, width, height], keypoints=[value for point in points for value in point] or None)
