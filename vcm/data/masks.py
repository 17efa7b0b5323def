"""Bringing an item's labels to source pixels, and their masks to COCO RLE."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from vcm.core.types import Size
from vcm.data.dataset import Instance, Item
from vcm.data.images import read_index_image
from vcm.data.mask_limits import ShapeError, check_coordinates, check_outline


class BoxMask(NamedTuple):
    """A mask that covers just its object's box, at any resolution."""

    rle: dict[str, Any]
    """Of the mask transposed, since tools count runs along rows and COCO along columns."""

    @classmethod
    def of(cls, mask: np.ndarray) -> "BoxMask":
        return cls(encode_mask(mask.T))

    def pasted(self, bbox: Sequence[float], size: Size) -> dict[str, Any]:
        x, y, width, height = bbox
        extent = (max(1, round(x + width) - round(x)), max(1, round(y + height) - round(y)))
        _check_extent(Size(*extent), size)
        mask, canvas = coco_mask.decode(_compressed(self.rle)).T > 0, Image.new("1", size)
        canvas.paste(Image.fromarray(mask).resize(extent, Image.Resampling.NEAREST), (round(x), round(y)))
        return encode_mask(np.array(canvas))


def _check_extent(extent: Size, size: Size) -> None:
    if extent.width > 2 * size.width or extent.height > 2 * size.height:
        raise ShapeError(f"a mask of {extent} cannot lie in an image of {size}")


def check_shapes(item: Item, with_masks: bool) -> None:
    """Raises a ShapeError for a box, a keypoint or a mask that cannot be right."""
    for one in item.instances:
        check_coordinates([*one.bbox, *(one.keypoints or ()), abs(one.area) ** 0.5])
        outline = one.segmentation if with_masks else None
        check_outline(outline.rle if isinstance(outline, BoxMask) else outline)
        if item.size and isinstance(outline, BoxMask):
            _check_extent(Size(*outline.rle["size"]), item.size)
        elif item.size and isinstance(outline, dict):  # A mask may have another resolution, but not another shape.
            own = Size(*outline["size"][::-1])
            if abs(own.width * item.size.height - own.height * item.size.width) > max(*own, *item.size) * 2:
                raise ShapeError(f"a mask of {own} cannot cover an image of {item.size}")


def _compressed(rle: dict[str, Any]) -> dict[str, Any]:
    check_outline(rle)
    return coco_mask.frPyObjects(rle, *rle["size"]) if isinstance(rle["counts"], list) else rle


def encode_mask(mask: np.ndarray) -> dict[str, Any]:
    rle = coco_mask.encode(np.asfortranarray(mask, np.uint8))
    return {"size": [int(side) for side in rle["size"]], "counts": rle["counts"].decode()}


def to_rle(segmentation: Any, size: Size) -> dict[str, Any]:
    """Polygons, either kind of RLE or a mask image, as compressed RLE of this size."""
    if isinstance(segmentation, Path):
        return _resized(read_index_image(segmentation) > 0, size)
    if isinstance(segmentation, dict):
        rle = _compressed(segmentation)
        return rle if tuple(rle["size"]) == size[::-1] else _resized(coco_mask.decode(rle), size)
    check_outline(segmentation)
    polygons = [polygon for polygon in segmentation if len(polygon) >= 6]
    if not polygons:
        return encode_mask(np.zeros(size[::-1]))
    return coco_mask.merge(coco_mask.frPyObjects(polygons, size.height, size.width))


def _resized(mask: np.ndarray, size: Size) -> dict[str, Any]:
    return encode_mask(np.array(Image.fromarray(mask.astype(np.uint8)).resize(size, Image.Resampling.NEAREST)))


def in_pixels(item: Item, size: Size, with_masks: bool) -> Item:
    def converted(instance: Instance) -> Instance:
        outline = instance.segmentation if with_masks else None
        if item.relative:
            if isinstance(outline, list):
                outline = [(np.reshape(polygon, (-1, 2)) * size).ravel().tolist() for polygon in outline]
            box = [value * side for value, side in zip(instance.bbox, size * 2, strict=True)]
            points = instance.keypoints and (np.reshape(instance.keypoints, (-1, 3)) * (*size, 1)).ravel().tolist()
            instance = replace(instance, bbox=box, area=instance.area * size.pixels, keypoints=points)
        if isinstance(outline, BoxMask):
            outline = outline.pasted(instance.bbox, size)
        return replace(instance, segmentation=to_rle(outline, size) if outline else None)

    return replace(item, size=size, instances=[converted(instance) for instance in item.instances], relative=False)
