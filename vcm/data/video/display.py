"""From a decoded video frame to the picture that a player shows: colour, pixel shape, orientation and size."""

import math
import struct
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.video.reformatter import ColorRange, Colorspace, Interpolation
from PIL import Image, ImageOps

from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.data.video.clip import ClipOptions

_MATRICES = {"bt601": Colorspace.ITU601, "bt709": Colorspace.ITU709, "bt2020": Colorspace.BT2020}
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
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


def samples_of(frame: av.VideoFrame, size: Size, options: ClipOptions) -> np.ndarray:
    """8-bit RGB, or the stored values of deep grey or RGB, such as a thermal camera's.

    Untagged video is taken as BT.601 with limited range, as FFmpeg takes it.
    """
    layout, bits = frame.format, frame.format.components[0].bits
    is_grey = layout.name.startswith("gray")
    if (is_grey or layout.is_rgb) and not layout.is_bayer and (bits >= 16 or (bits > 8 and options.sample_range)):
        is_float = "f16" in layout.name or "f32" in layout.name
        depth = "f32" if is_float else min(bits, 16)
        frame.color_range = ColorRange.JPEG
        deep = f"{'gray' if is_grey else 'gbrp'}{depth}le"
        return frame.reformat(*size, deep, interpolation=_ACCURATE, threads=1).to_ndarray()
    if options.colour_range:
        frame.color_range = ColorRange.JPEG if options.colour_range == "full" else ColorRange.MPEG
    rgb = frame.reformat(
        *size,
        "rgb24",
        src_colorspace=_MATRICES[options.matrix] if options.matrix else None,
        dst_color_range=ColorRange.JPEG,
        interpolation=_ACCURATE,
        threads=1,
    )
    return rgb.to_ndarray()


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
