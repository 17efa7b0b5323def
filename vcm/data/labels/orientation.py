"""Whether labels were drawn on a photo as it is stored, or as its EXIF orientation turns it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.dataset import Dataset, Item, counted
from vcm.data.image_files import identify, image_errors

_SLACK = 1.01
"""Boxes often end a little outside their image."""


def read_header(path: Path) -> tuple[Size | None, int]:
    """The stored size and the orientation. An unreadable file is reported when it is read."""
    with suppress(VcmError), image_errors(path), path.open("rb") as file:
        if image := identify(file):
            # PNG's own method would decode the picture, and Pillow has already turned a TIFF file's size.
            orientation = 1 if image.format == "TIFF" else Image.Image.getexif(image).get(ExifTags.Base.Orientation)
            return Size(*image.size), int(orientation) if orientation and orientation in range(9) else 1
    return None, 1


def stretched_upright(item: Item) -> Item:
    """Label Studio shows a photo upright, but scales what was drawn to the width and height as stored."""
    size, orientation = read_header(item.path)
    if size is None or orientation <= 4 or item.size != size:
        return item

    def stretched(points: Sequence[float]) -> list[float]:
        return (np.reshape(points, (-1, 2)) * size[::-1] / size).ravel().tolist()

    instances = []
    for one in item.instances:
        outline = list(map(stretched, one.segmentation)) if isinstance(one.segmentation, list) else one.segmentation
        points = np.reshape(one.keypoints or (), (-1, 3)) * (*size[::-1], 1) / (*size, 1)
        instances.append(
            replace(one, bbox=stretched(one.bbox), segmentation=outline, keypoints=points.ravel().tolist() or None)
        )
    return replace(item, size=Size(*size[::-1]), instances=instances)


def _fits(item: Item, size: Size) -> bool:
    corners = ((x + width, y + height) for x, y, width, height in (one.bbox for one in item.instances))
    return item.relative or all(x <= _SLACK * size.width and y <= _SLACK * size.height for x, y in corners)


def with_orientation(dataset: Dataset) -> Dataset:
    """Images are read upright unless the labels' sizes show that their tool passed over EXIF.

    A half turn keeps the size, so such photos follow the rest of their set.
    """
    turned, stored, upright = set[Path](), dict[Path, Size](), set[Path]()
    for item in dataset.items:
        size, orientation = read_header(item.path) if item.size or item.label_map else (None, 1)
        if size and orientation > 1:
            turned.add(item.path)
            stated = item.size or read_header(item.label_map or item.path)[0]
            if orientation > 4 and stated == size != size[::-1]:
                stored[item.path] = size
            elif orientation > 4 and stated != size:
                upright.add(item.path)
    if not stored:
        return dataset
    swapped = {path: Size(*size[::-1]) for path, size in stored.items()}
    doubtful = [item for item in dataset.items if item.path in stored]
    name = doubtful[0].name
    fit_stored, fit_swapped = (all(_fits(one, sizes[one.path]) for one in doubtful) for sizes in (stored, swapped))
    if fit_swapped and not fit_stored:
        items = [replace(item, size=swapped.get(item.path, item.size)) for item in dataset.items]
        count = counted(len(stored), "image")
        note = f"the stated width and height were swapped for {count}, such as {name}, whose boxes fit only upright"
    else:
        unturned = stored if upright else turned
        items = [replace(item, upright=item.path not in unturned) for item in dataset.items]
        count = counted(len(unturned), "image")
        note = f"EXIF orientation was set aside for {count}, such as {name}, whose labels state the size as stored"
    return replace(dataset, items=items, notes=[*dataset.notes, note])
