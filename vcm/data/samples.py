"""From deep, signed or float samples to 8 bits, by a straight line between the values for black and white."""

import math
from collections.abc import Iterable

import numpy as np

from vcm.core.errors import UsageError
from vcm.core.types import Pixels

SampleRange = tuple[float, float]
"""The values that become black and white."""

_INTEGER_PEAKS = (255, 1023, 4095, 16383, 65535)
_FLOAT_PEAKS = (1, 255, 65535)
_FILLED = 2 / 3
_STRAY_PERCENT = 0.1
_RINGING = 0.1
"""How far resampling or noise may take floats beyond 0..1, as a share of the brightest."""


def checked_range(given: Iterable[float] | None) -> SampleRange | None:
    if given is None:
        return None
    values = tuple(given)
    if len(values) != 2 or not all(map(math.isfinite, values)) or values[0] == values[1]:
        raise UsageError(f"the sample range must be two different numbers, for black and for white, not {values}")
    return values[0], values[1]


def _colours(samples: np.ndarray) -> np.ndarray:
    """A second or fourth channel is alpha."""
    return samples[..., None] if samples.ndim == 2 else samples[..., : 1 if samples.shape[2] < 3 else 3]


def extent(samples: np.ndarray) -> SampleRange:
    """The lowest and highest sample of the scene: without dead or hot pixels, and without a value for "no data"."""
    values = _colours(samples).ravel()
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 0
    least, most = float(values.min()), float(values.max())
    if least == most:
        return least, most
    if least >= 0 and most <= 65535 and values.dtype.itemsize > 1 and not (values % 257).any():  # Widened from 8 bits.
        return 0, 65535
    is_cast = values.dtype.kind == "f" or values.dtype.itemsize == 8
    if is_cast and least >= 0 and 1 < most <= 255 and not (values % 1).any():  # 8 bits after `astype`.
        return 0, 255
    inner = values[(values > least) & (values < most)].astype(np.float64)
    low, high = np.percentile(inner, (_STRAY_PERCENT, 100 - _STRAY_PERCENT)) if inner.size else (0, 0)
    if low == high:
        return least, most
    candidates = np.append(inner, (least, most))
    near = candidates[abs(candidates - (low + high) / 2) <= high - low]
    return float(near.min()), float(near.max())


def choose_range(extents: Iterable[SampleRange], dtype: np.dtype) -> SampleRange:
    """A usual range, such as 12 bits, if the samples fill most of it; else their own. Blank frames have no say.

    Floats within 0..1 mean 0..1, however dark they are.
    """
    found = list(extents)
    varied = [(low, high) for low, high in found if low < high]
    if not varied:
        level = max(high for _, high in found)
        return 0, (1 if level <= 1 else max(level, 255)) if dtype.kind == "f" else max(level, 65535)
    low, high = min(low for low, _ in varied), max(high for _, high in varied)
    if dtype.kind == "f" and low >= -_RINGING * high and high <= 1 + _RINGING:
        return 0, 1
    peak = next((peak for peak in (_FLOAT_PEAKS if dtype.kind == "f" else _INTEGER_PEAKS) if high <= peak), math.inf)
    return (0, peak) if low >= 0 and high - low >= _FILLED * peak else (low, high)


def describe_guess(chosen: SampleRange, dtype: np.dtype) -> str | None:
    """Nothing if the range is the one that such samples have anyway."""
    if chosen == (0, 1 if dtype.kind == "f" else 65535):
        return None
    return "samples from {:g} to {:g} were mapped from black to white; --sample-range sets another range".format(
        *chosen
    )


def to_8_bits(samples: np.ndarray, sample_range: SampleRange | None = None) -> Pixels:
    """8-bit RGB stays as it is. Anything that is no number becomes black, and transparency is laid over white."""
    if samples.dtype == np.uint8 and samples.shape[2:] == (3,):
        return samples
    levels = to_levels(samples, sample_range or choose_range([extent(samples)], samples.dtype))
    return np.broadcast_to(levels.round().astype(np.uint8), (*samples.shape[:2], 3)).copy()


def to_levels(samples: np.ndarray, sample_range: SampleRange) -> np.ndarray:
    """Floats from 0 to 255, in one channel or three."""
    black, white = sample_range
    exact = np.result_type(samples.dtype, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        levels = np.nan_to_num((_colours(samples).astype(exact) - black) * (255 / (white - black))).clip(0, 255)
    if samples.shape[2:] in ((2,), (4,)):
        opaque = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
        levels = 255 + (levels - 255) * np.nan_to_num(samples[..., -1:] / opaque).clip(0, 1)
    return levels
