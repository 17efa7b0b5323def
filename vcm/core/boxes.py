"""Boxes that users give."""

import math
from collections.abc import Sequence
from typing import Any

from vcm.core.errors import VcmError

Box = Sequence[float]
"""x, y, width and height, in source pixels."""


def checked_box(box: Any) -> Box:
    try:
        values = () if isinstance(box, str | dict) else tuple(map(float, box))
    except (TypeError, ValueError, OverflowError):
        values = ()
    if len(values) != 4 or not all(map(math.isfinite, values)) or min(values[2:]) < 0:
        raise VcmError(f"a box is x, y, width and height, not {str(box)[:60]}")
    return values
