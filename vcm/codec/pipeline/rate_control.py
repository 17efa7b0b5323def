"""Choosing the quality at which a stream has a wanted rate."""

import math
import warnings
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

from vcm.codec.bitstream.headers import MAX_QUALITY_CODE, quality_of_code
from vcm.core.errors import UsageError, VcmWarning

BPP_TOLERANCE = 0.05


def nearest_rate(stream_at: Callable[[float], bytes], bpp: float, pixels: int) -> bytes:
    """Bisect over the qualities that a stream can hold."""
    if not (math.isfinite(bpp) and bpp > 0):
        raise UsageError(f"bpp must be above 0, not {bpp}")
    qualities = [quality_of_code(code) for code in range(MAX_QUALITY_CODE + 1)]
    stream_at, wanted = cache(stream_at), bpp * pixels / 8
    above = bisect_left(qualities, wanted, key=lambda quality: len(stream_at(quality)))
    best = min(
        (stream_at(quality) for quality in qualities[max(0, above - 1) : above + 1]),
        key=lambda data: abs(len(data) - wanted),
    )
    if abs(len(best) / wanted - 1) > BPP_TOLERANCE:
        message = f"{bpp:g} bpp is out of reach for this image; the nearest is {8 * len(best) / pixels:.4g}"
        warnings.warn(message, VcmWarning, stacklevel=2)
    return best
