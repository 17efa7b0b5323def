"""Refusing shapes that cannot lie in an image. pycocotools takes them on trust, and then hangs, crashes or misreads."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vcm.core.errors import VcmError

MAX_SIDE, MAX_PIXELS = 65_535, 2**27
MAX_COORDINATE = 2**17
"""What lies outside its image, but within this, is clipped."""
MAX_PERIMETER = 2**21
"""Drawing a polygon takes memory in proportion to the length of its edges."""


class ShapeError(VcmError, ValueError):
    """Also a ValueError, so that the reader of a label file names that file."""


def check_size(width: float, height: float) -> None:
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
        raise ShapeError(f"no image or mask can have the size {width:g}x{height:g}")


def check_coordinates(values: Iterable[float]) -> None:
    for value in values:
        if not abs(value) <= MAX_COORDINATE:
            raise ShapeError(f"a shape has the coordinate {value:g}, which lies in no image")


def check_outline(outline: Any) -> None:
    """Of COCO's polygons, or either kind of its RLE."""
    if isinstance(outline, dict):
        height, width = outline["size"]
        check_size(width, height)
        counts = outline["counts"]
        runs = np.array(counts, float) if isinstance(counts, list) else _runs(counts)
        if runs.ndim != 1 or (runs < 0).any() or runs.sum() != width * height or (runs % 1).any():
            raise ShapeError(f"a mask's run lengths do not fill its {width}x{height} pixels exactly")
    for polygon in outline if isinstance(outline, list) else ():
        values = np.array(polygon, float)
        if values.ndim != 1 or values.size % 2:
            raise ShapeError("a polygon is not a list of x and y in turn")
        check_coordinates([abs(values).max(initial=0)])
        if abs(np.diff(values.reshape(-1, 2), axis=0)).max(1).sum() > MAX_PERIMETER:
            raise ShapeError(f"a polygon's edges are more than {MAX_PERIMETER:,} pixels long")


def _runs(counts: str | bytes) -> np.ndarray:
    """Compressed RLE has five bits a character, lowest first, and a sixth that says whether more follow.

    The numbers are signed. From the fourth on, each is the difference from the run two before it.
    """
    codes = np.frombuffer(counts.encode() if isinstance(counts, str) else counts, np.uint8).astype(np.int64) - ord("0")
    ends = np.flatnonzero(codes < 32)
    lengths = np.diff(ends, prepend=-1)
    if not ends.size or lengths.sum() != codes.size or lengths.max() > 6 or (codes >> 6).any():
        raise ShapeError("a mask's counts are not COCO's compressed run lengths")
    starts = ends - lengths + 1
    runs = np.add.reduceat((codes & 31) << 5 * (np.arange(codes.size) - starts.repeat(lengths)), starts)
    runs -= (codes[ends] >> 4) << 5 * lengths
    runs[1::2], runs[2::2] = runs[1::2].cumsum(), runs[2::2].cumsum()
    return runs
