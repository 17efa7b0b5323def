"""Coding a frame's coefficients given the moved frame before it, with no torch: the picture's, or a stored base's.

    coefficients - prediction -> the rows and columns of blocks that changed -> priors, corrected -> bytes

The priors have no means, so what is not coded keeps its prediction exactly. The encoder compares with what the decoder
has, so errors do not build up over a period.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.convolution import Weights, under
from vcm.codec.entropy.integers import UNIT, compand, divided, nearby
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.wavelet.correction import Conditioning, ExactCorrector, Prediction
from vcm.codec.wavelet.exact_coder import ExactCoder, Given, quality_condition
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Bands
from vcm.core.errors import StreamError
from vcm.core.types import Size

STATES = 8
CONDITIONS = LEVELS + QUALITY_COUNT + 2
RD_LAMBDA = 0.45

_LOUD = 1.7
"""In steps. No quantiser codes a lone value that is smaller."""
_LOW_DEAD_ZONE = 1.4
_SPARSEST = 14
_FIELD_BITS = 3
_SIXTEENTHS = np.array([8, 10, 13, 16, 20, 25, 32, 40], np.float32)
_USUAL = 3


def passes_of(finest_colours: int) -> tuple[Passes, ...]:
    return Passes(finest_colours, 2), Passes(3, 2), Passes(3, 2)


class Area(NamedTuple):
    """The coded part: the blocks of 64 x 64 pixels at these rows and columns, in the `depth` coarsest levels."""

    depth: int
    rows: np.ndarray
    columns: np.ndarray

    def places(self, level: int, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (
            np.flatnonzero(flags.repeat(2 ** (LEVELS - 1 - level))[:count])
            for flags, count in zip((self.rows, self.columns), shape[-2:], strict=True)
        )
        return rows, columns

    def of(self, level: int, maps: np.ndarray) -> np.ndarray:
        rows, columns = self.places(level, maps.shape)
        return maps.take(rows, 2).take(columns, 3)

    def fill(self, level: int, maps: np.ndarray, values: np.ndarray | bool) -> None:
        rows, columns = self.places(level, maps.shape)
        maps[..., rows[:, None], columns] = values

    def size_in(self, size: Size) -> Size:
        return Size(*map(len, reversed(self.places(-1, size[::-1]))))


class Steps(NamedTuple):
    """A frame's own steps, each in thirds of an octave from half the layer's. Later frames lean on a fine one."""

    luma: int
    colour: int

    def _of(self, maps: np.ndarray, colours: int) -> np.ndarray:
        return np.resize(_SIXTEENTHS[[self.luma, self.colour, self.colour][:colours]], maps.shape[1])[:, None, None]

    def into(self, maps: np.ndarray, colours: int, exact: bool = True) -> np.ndarray:
        """From the layer's steps to these."""
        if not exact:
            return maps * (16 / self._of(maps, colours))
        return np.trunc(maps * np.float64(16) / self._of(maps, colours)).astype(np.float32)

    def out_of(self, maps: np.ndarray, colours: int) -> np.ndarray:
        return np.trunc(maps * (self._of(maps, colours) / np.float64(16))).astype(np.float32)


class Forecast(NamedTuple):
    """What is known of a frame before its bytes are read."""

    before: Reference
    moved: Coefficients
    """What motion adds."""
    other: Sequence[np.ndarray | None] | None = None
    """For each level, a second prediction: the base's where that has just changed, and NaN elsewhere."""
    steps: Steps = Steps(_USUAL, _USUAL)

    def prediction(self, level: int, area: Area, quality: float) -> Prediction:
        """The correction may move a mean towards the other prediction, or towards zero if there is none."""

        def seen(maps: np.ndarray) -> np.ndarray:
            return self.steps.into(area.of(level, maps), maps.shape[1] // 3)

        last, moved, coded = (
            seen(maps.details[level]) for maps in (self.before.coefficients, self.moved, self.before.coded)
        )
        other, predicted = self.other[level] if self.other else None, last + moved
        size = compand(predicted * 2, True)
        if other is None:
            gap, third = -predicted, divided(nearby(size), 4, True)
        else:
            gap, third = np.nan_to_num(seen(other) - predicted), size
        colour = np.arange(size.shape[1], dtype=np.float32)[:, None, None] % (size.shape[1] // 3) * UNIT
        clues = [compand(moved * 8, True), divided(nearby(compand(coded, True)), 2, True), third, colour + 0 * size]
        conditions = [np.eye(LEVELS)[[level]], quality_condition(quality), (np.array([self.steps]) - _USUAL) / 4]
        return Prediction(gap, clues, UNIT * np.concatenate(conditions, 1, dtype=np.float32))


class Wanted(NamedTuple):
    """What the encoder would add to the prediction, in the frame's steps, and where that is worth coding."""

    residual: Coefficients
    area: Area


def _loud_blocks(values: np.ndarray, level: int, blocks: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    _, rows, columns = np.nonzero(np.abs(values[0]) > _LOUD)
    shift = LEVELS - 1 - level
    return np.bincount(rows >> shift, minlength=blocks[0]), np.bincount(columns >> shift, minlength=blocks[1])


def wanted_of(source: Coefficients, predicted: Coefficients, steps: Steps) -> Wanted:
    """`source` is in steps."""
    low, details = steps.into(source.low - predicted.low / UNIT, 3, exact=False), []
    low *= np.abs(low) > _LOW_DEAD_ZONE
    rows, columns, depth = low[0].any((0, 2)), low[0].any((0, 1)), int(low.any())
    for level, known in enumerate(predicted.details):
        if known.size:
            lacking = source.details[level] - known * (1 / UNIT)
            known = steps.into(lacking, known.shape[1] // 3, exact=False)
        details.append(known)
        down, across = _loud_blocks(details[-1], level, low.shape[2:])
        # A level must hold a few changes to be worth its time, and what it costs to say that the rest are none.
        if down.sum() > known.size >> _SPARSEST or (down.any() and depth > LEVELS - level):
            rows, columns, depth = rows | (down > 0), columns | (across > 0), max(depth, LEVELS - level)
    return Wanted(Coefficients(low, details), Area(depth, rows, columns))


def _bits_of(*fields: int) -> np.ndarray:
    return (np.array(fields)[:, None] >> np.arange(_FIELD_BITS)[::-1] & 1).ravel()


def _take_fields(reader: IntervalReader, count: int) -> list[int]:
    return [int(bits @ (4, 2, 1)) for bits in reader.take_bits(count * _FIELD_BITS).reshape(count, -1)]


def _gain(wanted: np.ndarray, coded: np.ndarray) -> float:
    """In squared steps."""
    return float(np.vdot(coded / UNIT, 2 * wanted - coded / UNIT))


class InterCoder:
    """Built from the weights of an `InterNetwork`."""

    def __init__(self, weights: Weights, finest_colours: int) -> None:
        passes = passes_of(finest_colours)
        self._coder = ExactCoder(under(weights, "coder"), passes, STATES)
        self.magnitudes = self._coder.magnitudes
        self._correctors = [ExactCorrector(under(weights, f"correctors.{number}")) for number in range(len(passes))]

    def _given(self, forecast: Forecast, area: Area, quality: float) -> Given:
        whole = lru_cache(1)(lambda level: forecast.prediction(level, area, quality))
        known = Conditioning(self._correctors, lambda level, tile: whole(level).part(tile), cautious=True)
        return Given(known, 0 * area.of(LEVELS - 1, forecast.moved.low), self.magnitudes)

    @staticmethod
    def _updated(forecast: Forecast, predicted: Coefficients, area: Area, levels: Sequence[Bands]) -> Reference:
        coded = predicted.zeroed()
        for level, bands in zip(reversed(range(LEVELS)), levels, strict=False):
            area.fill(level, coded.details[level], forecast.steps.out_of(bands.details, bands.details.shape[1] // 3))
            if level == LEVELS - 1:
                area.fill(level, coded.low, forecast.steps.out_of(bands.low, 3))
        if not levels and not any(maps.any() for maps in (forecast.moved.low, *forecast.moved.details)):
            return forecast.before._replace(coded=coded)
        return Reference.of(forecast.before.size, predicted.plus(coded), coded)

    def write(
        self, writer: IntervalWriter, forecast: Forecast, source: Coefficients, quality: float
    ) -> tuple[Reference, Wanted]:
        predicted, levels = forecast.before.coefficients.plus(forecast.moved), []
        residual, area = wanted = wanted_of(source, predicted, forecast.steps)
        trial = IntervalWriter()
        if area.depth:
            trial.put_bits(_bits_of(*forecast.steps))
            trial.put_bits(np.concatenate([area.rows, area.columns]))
            walk = self._coder.write(
                trial,
                low := area.of(LEVELS - 1, residual.low),
                lambda level, tile, _: Aim(area.of(level, residual.details[level])[..., *tile]),
                area.size_in(forecast.before.size),
                quality,
                self._given(forecast, area, quality),
                RD_LAMBDA,
            )
            levels = list(islice(walk, area.depth))
            gains = [
                _gain(area.of(n, residual.details[n]), one.details)
                for n, one in zip(range(LEVELS)[::-1], levels, strict=False)
            ]
            # Saying that nearly all is zero has a cost of its own.
            levels = levels if _gain(low, levels[0].low) + sum(gains) > RD_LAMBDA * trial.bits else []
        writer.put_bits(_bits_of(len(levels)))
        if levels:
            writer.extend(trial)
        return self._updated(forecast, predicted, area, levels), wanted

    def read(self, reader: IntervalReader, forecast: Forecast, quality: float) -> Reference:
        predicted, levels = forecast.before.coefficients.plus(forecast.moved), []
        (depth,), (rows, columns) = _take_fields(reader, 1), predicted.low.shape[2:]
        forecast = forecast._replace(steps=Steps(*_take_fields(reader, 2))) if depth else forecast
        area = Area(depth, *np.split(reader.take_bits(rows + columns) > 0 if depth else np.zeros(0, bool), [rows]))
        if depth:
            if depth > LEVELS - (not predicted.details[0].size) or not (area.rows.any() and area.columns.any()):
                raise StreamError("the entropy-coded data is damaged")
            walk = self._coder.read(
                reader, area.size_in(forecast.before.size), quality, self._given(forecast, area, quality)
            )
            levels = list(islice(walk, depth))
        return self._updated(forecast, predicted, area, levels)
