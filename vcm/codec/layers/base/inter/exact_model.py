"""The entropy model of an inter frame's level in exact arithmetic, as kernels. `entropy_model.py` describes it."""

import numpy as np

from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.convolution import store_inputs
from vcm.codec.entropy.integers import UNIT
from vcm.codec.entropy.simd import LANES, aligned, floats, load, repeat, store
from vcm.codec.layers.base.inter.conditions import STIRRED, context_size, mean_of
from vcm.codec.wavelet.cells import Cells
from vcm.codec.wavelet.exact_model import ExactSubbandModel, Forecaster
from vcm.codec.wavelet.formulas import log2_scale_of, news_of, own_step
from vcm.codec.wavelet.pyramid_scan import Level
from vcm.core.arrays import maximum


@kernel
def _know(
    low: np.ndarray,
    bands: np.ndarray,
    clues: np.ndarray,
    shrink: int,
    inputs: np.ndarray,
    margin: int,
    stirred: np.ndarray,
) -> None:
    """Fills the last of the `inputs`."""
    pair, length = len(inputs) - len(low) - len(bands) - len(clues) // 2, clues.shape[1]
    for planes in (low, bands):
        for plane in range(len(planes)):
            for at in range(0, length, LANES):
                values = load(planes, plane, at)
                store_inputs(inputs, pair, margin + at, news_of(values, values, shrink, True))
            pair += 1
    for at in range(0, length, LANES):
        for number in range(len(clues) // 2):
            store_inputs(
                inputs, pair + number, margin + at, (load(clues, 2 * number, at), load(clues, 2 * number + 1, at))
            )
        most = load(clues, 0, at)
        for phase in range(4):
            most = maximum(most, abs(load(low, phase * len(low) // 4, at)))
        store(stirred, 0, at, most * -1 < -STIRRED * UNIT)


@kernel
def _forecast(
    outputs: np.ndarray,
    places: np.ndarray,
    bands: np.ndarray,
    stirred: np.ndarray,
    octaves: np.ndarray,
    halvings: int,
    forecast: np.ndarray,
) -> None:
    count, colours = len(places), len(bands) // 12
    for vector, block in enumerate(outputs):
        for number in range(count):
            place, at = places[number, 0], vector * LANES
            offset, trust = floats(load(block, number, 0)), floats(load(block, count + number, 0))
            mean = mean_of(load(bands, place, at), offset, trust, halvings, True) * load(stirred, 0, at)
            log2_scale = log2_scale_of(floats(load(block, 2 * count + number, 0)), halvings, True)
            step, log2_scale = own_step(repeat(octaves, 0, place % colours), log2_scale, True)
            store(forecast[0], number, at, mean)
            store(forecast[1], number, at, log2_scale)
            store(forecast[2], number, at, step)


class ExactConditionalModel(ExactSubbandModel):
    """Built from the weights of a `ConditionalModel`."""

    def begin(self, cells: Cells, level: Level) -> tuple[np.ndarray, Forecaster]:
        assert level.prediction
        (low, clues), octaves = level.prediction.clues, np.ascontiguousarray(level.prediction.condition, np.float32)
        inputs = self.context(cells, level._replace(low=level.low + low), context_size(self.passes.colours) // 2)
        planes, stirred = aligned((clues.shape[1], cells.length), np.float32, np.zeros), cells.empty(1)
        cells.rows_of(planes)[:, :, : cells.columns], bands = clues[0], cells.split(level.prediction.bands)
        _know(cells.split(level.low), bands, planes, 2**level.halvings, inputs, cells.margin, stirred)
        return inputs, lambda outputs, places, forecast: _forecast(
            outputs, places, bands, stirred, octaves, level.halvings, forecast
        )
