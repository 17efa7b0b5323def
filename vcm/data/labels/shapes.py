"""Objects from the shapes that labelling tools draw, in pixels."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from pycocotools import mask as coco_mask

from vcm.core.types import Size
from vcm.data.dataset import Instance
from vcm.data.mask_limits import check_coordinates, check_size
from vcm.data.masks import BoxMask, to_rle

BODY_SHARE = 0.53
"""How much of its box a person covers. Keypoint scores need an area, and Ultralytics takes this where none is given."""
_ELLIPSE_CORNERS = 48


def boxed(category: int, points: Sequence[float]) -> Instance:
    """The upright box around x1, y1, x2, y2 and so on."""
    check_coordinates(points)
    if len(points) < 4 or len(points) % 2:
        raise ValueError("a shape needs two or more points")
    left, top = min(points[::2]), min(points[1::2])
    width, height = max(points[::2]) - left, max(points[1::2]) - top
    return Instance(category, (left, top, width, height), width * height)


def outlined(category: int, points: Sequence[float]) -> Instance:
    return replace(boxed(category, points), segmentation=[list(points)])


def masked(category: int, left: float, top: float, mask: BoxMask) -> Instance:
    size = Size(*mask.rle["size"][::-1])
    area = coco_mask.area(to_rle(mask.rle, size))
    return Instance(category, (left, top, *size[::-1]), float(area), segmentation=mask)


def turned(centre: Sequence[float], offsets: Iterable[tuple[float, float]], degrees: float) -> list[float]:
    """Points around a centre, turned clockwise on the screen."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return [value for x, y in offsets for value in (centre[0] + x * cos - y * sin, centre[1] + x * sin + y * cos)]


def turned_box(centre: Sequence[float], width: float, height: float, degrees: float) -> list[float]:
    corners = ((-1, -1), (1, -1), (1, 1), (-1, 1))
    return turned(centre, [(x * width / 2, y * height / 2) for x, y in corners], degrees)


def ellipse(centre: Sequence[float], across: float, down: float, degrees: float = 0) -> list[float]:
    angles = [2 * math.pi * step / _ELLIPSE_CORNERS for step in range(_ELLIPSE_CORNERS)]
    return turned(centre, [(across * math.cos(angle), down * math.sin(angle)) for angle in angles], degrees)


def grouped(shapes: Iterable[tuple[Hashable | None, Instance]], size: Size | None) -> list[Instance]:
    """Outlines of one class in one group are the parts of one object. A box in that group is its box."""
    groups = defaultdict(list)
    for number, (group, shape) in enumerate(shapes):
        groups[(group, shape.category) if group is not None else number].append(shape)
    return [
        one
        for parts in groups.values()
        for one in ([_whole(parts, size)] if len(parts) > 1 and _is_one_object(parts) else parts)
    ]


def _is_one_object(parts: Sequence[Instance]) -> bool:
    """People also group separate objects, such as the boxes of a family."""
    boxes = [part for part in parts if not part.segmentation and not part.keypoints]
    return len(boxes) < 2 and sum(bool(part.keypoints) for part in parts) < 2


def _whole(parts: Sequence[Instance], size: Size | None) -> Instance:
    corners = [
        value for x, y, width, height in (part.bbox for part in parts) for value in (x, y, x + width, y + height)
    ]
    outlines = [part for part in parts if part.segmentation]
    if all(isinstance(part.segmentation, list) for part in outlines):
        outline = [polygon for part in outlines for polygon in part.segmentation] or None
    elif size is None:
        raise ValueError("a group of masks needs the size of its image")
    else:
        masks = [
            one.segmentation.pasted(one.bbox, size) if isinstance(one.segmentation, BoxMask) else one.segmentation
            for one in outlines
        ]
        outline = coco_mask.merge([to_rle(mask, size) for mask in masks])
    points = next((part.keypoints for part in parts if part.keypoints), None)
    whole = boxed(parts[0].category, corners)
    area = whole.area * (BODY_SHARE if points else 1)
    return replace(whole, area=area, segmentation=outline, keypoints=points, track_id=parts[0].track_id)


def without_area(kind: str) -> tuple[str, str]:
    """A key of `LabelFormat.notes`."""
    return "shape", f"not scored, since they outline no area: {{}} of type {kind}"


def stated_size(width: object, height: object) -> Size | None:
    sides = [int(float(str(side or 0).strip() or 0)) for side in (width, height)]
    if not all(sides):
        return None
    check_size(*sides)
    return Size(*sides)
