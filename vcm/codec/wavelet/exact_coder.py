"""Writing and reading a wavelet pyramid, under integer entropy models and trellis-coded quantisation, with no torch.

Decoded values are in 1/64ths of a step, and exact on every machine.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.codebook import MAX_MAGNITUDE, Codebook, Indices
from vcm.codec.entropy.convolution import Weights, under
from vcm.codec.entropy.integers import UNIT
from vcm.codec.entropy.magnitudes import MagnitudeCoder
from vcm.codec.wavelet.correction import Conditioning
from vcm.codec.wavelet.exact_model import ExactSubbandModel
from vcm.codec.wavelet.lifting import LOW_LIMIT
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import LOW_STEP, RD_LAMBDA, Aims, scan_pyramid
from vcm.codec.wavelet.transform import LEVELS, Bands, level_shape
from vcm.core.types import Size

_MOST_LOW = MAX_MAGNITUDE // 2


def quality_condition(quality: float) -> np.ndarray:
    """Linear interpolation weights over the trained qualities: 1 x 6."""
    return np.maximum(0, 1 - np.abs(quality - np.arange(1, QUALITY_COUNT + 1)))[None].astype(np.float32)


def _low_band_differences(values: np.ndarray) -> np.ndarray:
    """From the mean of the samples to the left and above, or the only one of them that there is."""
    left, above = np.zeros((2, *values.shape), values.dtype)
    left[:, 1:], above[1:] = values[:, :-1], values[:-1]
    left[:, 0], above[0] = above[:, 0], left[0]
    return values - (left + above >> 1)


def _low_band_values(differences: np.ndarray) -> np.ndarray:
    rows = [differences[0].cumsum().tolist()]
    for row in differences[1:].tolist():
        values = [rows[-1][0] + row[0]]
        for above, difference in zip(rows[-1][1:], row[1:], strict=True):
            values.append((values[-1] + above >> 1) + difference)
        rows.append(values)
    return np.array(rows)


def _exact_low_band(values: np.ndarray) -> np.ndarray:
    return (values * (LOW_STEP * UNIT)).clip(-LOW_LIMIT, LOW_LIMIT)[None].astype(np.float32)


def magnitudes_of(weights: Weights, states: int) -> MagnitudeCoder:
    return MagnitudeCoder(Codebook(weights["frequencies"], weights["offsets"], states))


class Given(NamedTuple):
    """What both ends know of a pyramid beforehand."""

    conditioning: Conditioning
    low: np.ndarray | None
    """A prediction of the coarsest low band."""
    magnitudes: MagnitudeCoder
    """With a codebook that suits the corrected forecasts."""
    condition: np.ndarray | None = None
    """What the entropy models are told of the whole pyramid, if that is more than its quality."""


def _condition(quality: float, given: Given | None) -> np.ndarray:
    return quality_condition(quality) if given is None or given.condition is None else given.condition


def _predicted_low_band(prediction: np.ndarray | None) -> np.ndarray | None:
    if prediction is None:
        return None
    step = int(LOW_STEP * UNIT)
    return ((prediction[0].astype(np.int64) + step // 2) // step).clip(-_MOST_LOW, _MOST_LOW)


def write_low_band(
    writer: IntervalWriter, coder: MagnitudeCoder, low: np.ndarray, prediction: np.ndarray | None
) -> np.ndarray:
    """Quantise and write the coarsest low band. Gives its integers."""
    values = np.rint(np.nan_to_num(low[0] / LOW_STEP)).clip(-_MOST_LOW, _MOST_LOW).astype(np.int64)
    predicted = _predicted_low_band(prediction)
    for colour in map(_low_band_differences, values) if predicted is None else values - predicted:
        coder.write_integers(writer, colour.ravel())
    return values


class ExactCoder:
    """Built from the weights of a `CoefficientCoder`. `write` and `read` work as they are iterated over."""

    def __init__(
        self,
        weights: Weights,
        passes: Sequence[Passes],
        states: int,
        model: type[ExactSubbandModel] = ExactSubbandModel,
    ) -> None:
        self._models = [model(under(weights, f"priors.{number}"), one) for number, one in enumerate(passes)]
        self.magnitudes = magnitudes_of(weights, states)

    def write(
        self,
        writer: IntervalWriter,
        low: np.ndarray,
        aims: Aims,
        size: Size,
        quality: float,
        given: Given | None = None,
        price: float = RD_LAMBDA,
        keeps_finest: bool = True,
    ) -> Iterator[Bands]:
        """Quantise and write one pyramid, whose coarsest low band is `low`. Gives what `read` will."""
        coder = given.magnitudes if given else self.magnitudes
        values = write_low_band(writer, coder, low, given.low if given else None)

        def quantise(tables: Indices, steps: np.ndarray, residuals: np.ndarray) -> np.ndarray:
            coder.write(writer, quantised := coder.codebook.quantise(residuals, tables, price))
            return coder.codebook.values(quantised, len(tables), steps)

        facts = _exact_low_band(values), size, _condition(quality, given), aims, given and given.conditioning
        yield from scan_pyramid(self._models, quantise, *facts, keeps_finest)

    def read(self, reader: IntervalReader, size: Size, quality: float, given: Given | None = None) -> Iterator[Bands]:
        coder, predicted = (
            given.magnitudes if given else self.magnitudes,
            _predicted_low_band(given.low if given else None),
        )
        shape = level_shape(size.height, size.width, LEVELS)
        coded = np.stack([coder.read_integers(reader, math.prod(shape)).reshape(shape) for _ in range(3)])
        values = np.stack(list(map(_low_band_values, coded))) if predicted is None else coded + predicted

        def dequantise(tables: Indices, steps: np.ndarray, _: np.ndarray) -> np.ndarray:
            return coder.codebook.values(coder.read(reader, tables), len(tables), steps)

        facts = _exact_low_band(values), size, _condition(quality, given), None, given and given.conditioning
        yield from scan_pyramid(self._models, dequantise, *facts)
