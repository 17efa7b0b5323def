"""Drawing predictions on a picture, to show them to a person."""

import colorsys
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from vcm.core.types import Pixels, Prediction

_GOLDEN = 0.618034
"""Steps of this keep neighbouring hues apart."""


def draw_boxes(pixels: Pixels, predictions: Sequence[Prediction], caption: str = "") -> Pixels:
    """Draw each box with its label, score and track, in one colour for each track or class.

    Args:
        pixels: The picture, which is not changed.
        predictions: Best first, with boxes in the picture's pixels.
        caption: Text for the bottom left corner, such as the time.

    Returns:
        A new picture.

    Example:
        >>> shown = vcm.draw_boxes(vcm.decode("photo.vcm").pixels, vcm.infer("photo.vcm", "detection")[:3])
    """
    image, unit = Image.fromarray(pixels), max(1, round(max(pixels.shape[:2]) / 480))
    canvas, font = ImageDraw.Draw(image), ImageFont.load_default(8 + 4 * unit)

    def write(text: str, left: float, bottom: float, colour: tuple[int, ...]) -> None:
        _, _, width, height = canvas.textbbox((0, 0), text, font)
        left, top = max(0, min(left, image.width - width - 2 * unit)), max(0, bottom - height - unit)
        canvas.rectangle((left, top, left + width + 2 * unit, top + height + unit), colour)
        canvas.text((left + unit, top), text, "black", font)

    for one in reversed(predictions):
        if one.bbox:
            (x, y, width, height), hue = one.bbox, (one.track_id or one.category_id) * _GOLDEN % 1
            colour = tuple(round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.7, 1))
            canvas.rectangle((x, y, x + max(width, 0), y + max(height, 0)), outline=colour, width=unit + 1)
            write(f"{one.label}{f' #{one.track_id}' if one.track_id else ''} {one.score:.2f}", x, y, colour)
    if caption:
        write(caption, 0, image.height, (255, 255, 255))
    return np.array(image)
