"""The conditional entropy model: a forecast is corrected by a prediction, from a coarser layer or an earlier frame.

A small network reads how far the prediction is from the forecast's mean and how busy it is nearby. It says how far to
move the mean towards it, and how much surer to be. This is its exact form, and `corrector.py` has the one that trains.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vcm.codec.blocks.tiles import Tile
from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.convolution import (
    Filters,
    Weights,
    block_of,
    block_taps,
    convolve,
    of_conditions,
    run,
    store_inputs,
)
from vcm.codec.entropy.simd import LANES, floats, load, store
from vcm.codec.wavelet.cells import Cells
from vcm.codec.wavelet.formulas import corrected_mean, corrector_inputs
from vcm.codec.wavelet.passes import Passes
from vcm.core.arrays import Array

CLUES = 4
"""For each coefficient, besides the prediction itself."""
INPUTS = 4 + CLUES
OUTPUTS = 3


class Prediction(NamedTuple):
    """Of one level, or of its first colour alone."""

    bands: Array
    clues: list[Array]
    """Each has the shape of `bands`."""
    condition: Array

    def part(self, tile: Tile) -> "Prediction":
        return Prediction(self.bands[..., *tile], [clue[..., *tile] for clue in self.clues], self.condition)


class Conditioning(NamedTuple):
    """What is known of a pyramid beforehand, and the networks that weigh it."""

    correctors: Sequence[Any]
    """From the finest level. The last serves all that are left."""
    predict: Callable[[int, Tile], Prediction | None]
    """For a tile of a level."""
    cautious: bool = False


@kernel
def _correct(
    layers: tuple[Filters, Filters, Filters],
    start: np.ndarray,
    taps: np.ndarray,
    blocks: np.ndarray,
    known: tuple[np.ndarray, ...],
    rows: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    shrink: int,
    cautious: bool,
    first: int,
    last: int,
) -> None:
    """`known` holds the prediction and its clues. `rows` gives their plane for each of the pass's, or -1 for none."""
    nothing, outputs = start[:0], blocks[3]
    for place, row in enumerate(rows):
        for at in range(first * LANES, last * LANES * (row >= 0), LANES):
            mean, scale = load(means, place, at), load(scales, place, at)
            clues = load(known[1], row, at), load(known[2], row, at), load(known[3], row, at), load(known[4], row, at)
            inputs = corrector_inputs(load(known[0], row, at), mean, scale, shrink, True) + clues
            for pair in range(INPUTS // 2):
                store_inputs(blocks[0], pair, 0, (inputs[2 * pair], inputs[2 * pair + 1]))
            for layer in range(3):
                before = start if layer == 0 else nothing
                after, clamped = (outputs, nothing) if layer == 2 else (nothing, blocks[layer + 1])
                convolve(layers[layer], blocks[layer], taps, 0, before, after, 0, clamped, 0)
            trust, gain = floats(load(outputs, 0, 0)), floats(load(outputs, 1, 0))
            store(means, place, at, corrected_mean(load(known[0], row, at), mean, trust, gain, cautious, True))
            store(scales, place, at, scale + floats(load(outputs, 2, 0)))


class ExactCorrector:
    """Built from the weights of a `Corrector`."""

    def __init__(self, weights: Weights) -> None:
        self._start = Filters.named(weights, "start")
        self._layers = tuple(Filters.named(weights, name, rectify=True) for name in ("enter", "middle", "leave"))

    def correction(
        self, prediction: Prediction, passes: Passes, cells: Cells, halvings: int, cautious: bool
    ) -> Callable[..., np.ndarray]:
        """Gives what corrects a pass. That changes the log2 scales in place, and fills an array with the means."""
        start, colours = of_conditions(self._start, prediction.condition[0]), prediction.bands.shape[1] // 3
        known, width = tuple(map(cells.split, (prediction.bands, *prediction.clues))), max(INPUTS, len(start))

        def correct(places: np.ndarray, alone: np.ndarray, scales: np.ndarray, means: np.ndarray) -> np.ndarray:
            others, colour = np.divmod(places, passes.colours)
            rows, means[:] = np.where(colour < colours, others * colours + colour, -1), alone

            def work(first: int, last: int) -> None:
                blocks, facts = block_of(4 * width).reshape(4, width, LANES), (2**halvings, cautious, first, last)
                _correct(self._layers, start, block_taps(width), blocks, known, rows, means, scales, *facts)

            run(work, cells.length, int((rows >= 0).sum()) * cells.rows * cells.columns, *self._layers)
            return means

        return correct
