"""From a decoded video frame to the picture that a player shows: pixel shape, orientation and size."""

import math
import struct
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from PIL import Image, ImageOps

from vcm.core.types import Pixels, Size
from vcm.data.images import size_of

_NEARLY_SQUARE = Fraction(101, 100)
_MOST_OBLONG = 8


class Orientation(NamedTuple):
    """The picture is mirrored first, and then turned clockwise."""

    is_mirrored: bool = False
    degrees: int = 0


def orientation_of(frame: av.VideoFrame) -> Orientation | None:
    """The display matrix takes the point x, y to ax + cy, bx + dy. FFmpeg gives its scaling as the pixels' shape."""
    # `frame.side_data` would tie the frame into a cycle, which keeps its memory until the next collection.
    matrix = SideDataContainer(frame).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    if matrix is None:
        return None
    a, b, _, c, d, *_ = struct.unpack("9i", bytes(matrix))
    return Orientation(a * d < b * c, round(math.degrees(math.atan2(-c, d))) % 360)


def with_square_pixels(stored: Size, shape: Fraction | None) -> Size:
    """Stretches one side to an even length, so that no detail is lost."""
    if not shape or not _NEARLY_SQUARE < max(shape, 1 / shape) <= _MOST_OBLONG:
        return stored
    if shape > 1:
        return Size(2 * round(stored.width * shape / 2), stored.height)
    return Size(stored.width, 2 * round(stored.height / shape / 2))


def arranged(pixels: Pixels, orientation: Orientation, canvas: Size | None = None) -> Pixels:
    """Upright, and fitted into the canvas with black borders if it has another size."""
    if orientation.is_mirrored:
        pixels = pixels[:, ::-1]
    if orientation.degrees % 90:
        pixels = np.asarray(Image.fromarray(pixels).rotate(-orientation.degrees, Image.Resampling.BICUBIC, expand=True))
    else:
        pixels = np.rot90(pixels, -orientation.degrees // 90)
    if canvas and size_of(pixels) != canvas:
        pixels = np.asarray(ImageOps.pad(Image.fromarray(pixels), canvas))
    return np.array(pixels, np.uint8, order="C")


def upright_size(size: Size, orientation: Orientation) -> Size:
    if orientation.degrees % 90:
        return Size(*Image.new("1", size).rotate(-orientation.degrees, expand=True).size)
    return Size(*size[::-1]) if orientation.degrees % 180 else size
