"""The entropy model of a level's subbands in exact arithmetic, as kernels. `entropy_model.py` draws its data flow.

The network's state is held as vectors x channels x lanes. All other arrays are planes of `Cells`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from vcm.codec.entropy.codebook import NOT_CODED, Indices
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
    under,
)
from vcm.codec.entropy.integers import UNIT
from vcm.codec.entropy.simd import LANES, aligned, floats, load, store
from vcm.codec.wavelet.cells import Cells, cells_of
from vcm.codec.wavelet.formulas import context_of, log2_scale_of, news_of, own_step, size_of, table_of
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Level
from vcm.core.arrays import Array

PassCoder = Callable[[Indices, np.ndarray, np.ndarray], np.ndarray]
"""From a pass's tables, steps and, in an encoder, residuals, to its quantised differences from the mean."""

Forecaster = Callable[[np.ndarray, np.ndarray, np.ndarray], None]
"""From the network's outputs and a pass's places, it fills the planes of the means, the log2 scales and the steps."""

_NO_PLANES = np.empty((0, 0), np.float32)


@kernel
def _context(
    low: np.ndarray, parents: np.ndarray, inside: np.ndarray, pitch: int, shrink: int, inputs: np.ndarray, margin: int
) -> None:
    colours, length = len(low) // 4, parents.shape[1]
    for pair in range(8 * colours):
        phase, direction, colour = pair // (2 * colours), 1 + pair // colours % 2, pair % colours
        # The neighbour to the right or below lies in this cell or in the next.
        other, further = phase ^ direction, (phase & direction > 0) * (pitch if direction == 2 else 1)
        for at in range(0, length, LANES):
            gradients = load(low, other * colours + colour, at + further) - load(low, phase * colours + colour, at)
            gradients = gradients * load(inside, phase, at) * load(inside, other, at + further)
            store_inputs(inputs, pair, margin + at, context_of(gradients, shrink, True))
    for pair in range(len(parents) // 2):
        for at in range(0, length, LANES):
            first = size_of(load(parents, 2 * pair, at), shrink, True)
            second = size_of(load(parents, 2 * pair + 1, at), shrink, True)
            store_inputs(inputs, 8 * colours + pair, margin + at, (first, second))


@kernel
def _embed(
    filters: Filters,
    inputs: np.ndarray,
    taps: np.ndarray,
    before: np.ndarray,
    state: np.ndarray,
    seen: np.ndarray,
    margin: int,
    first: int,
    last: int,
) -> None:
    """Adds the inputs' convolution to the state `before`, which may be one block for all. `seen` is that, clamped."""
    for vector in range(first, last):
        at = vector * LANES
        convolve(filters, inputs, taps, at, before[vector % len(before)], state[vector], 0, seen, margin + at)


@kernel
def _mix(
    layers: tuple[Filters, Filters, Filters, Filters],
    seen: np.ndarray,
    taps: tuple[np.ndarray, np.ndarray],
    state: np.ndarray,
    outputs: np.ndarray,
    blocks: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Spreads, expands and reduces into the state, and reads the outputs from it, while a vector is in the cache."""
    nothing = state[0, :0]
    for vector in range(first, last):
        for layer in range(4):
            inputs, at = (blocks[(layer - 1) % 2], 0) if layer else (seen, vector * LANES)
            before = state[vector] if layer == 2 else nothing
            after, clamped = (outputs[vector], nothing) if layer == 3 else (before, blocks[layer % 2])
            convolve(layers[layer], inputs, taps[min(layer, 1)], at, before, after, 0, clamped, 0)


@kernel
def _forecast(outputs: np.ndarray, has_means: bool, has_steps: bool, halvings: int, forecast: np.ndarray) -> None:
    """Gives the planes of the means, the log2 scales and the steps."""
    count = forecast.shape[1]
    for vector, block in enumerate(outputs):
        for place in range(count):
            mean = floats(load(block, place, 0)) * (has_means * (2 << halvings))
            log2_scale = log2_scale_of(floats(load(block, place + has_means * count, 0)), halvings, True)
            octaves = floats(load(block, place + has_steps * (1 + has_means) * count, 0)) * int(has_steps)
            step, log2_scale = own_step(octaves, log2_scale, True)
            store(forecast[0], place, vector * LANES, mean)
            store(forecast[1], place, vector * LANES, log2_scale)
            store(forecast[2], place, vector * LANES, step)


@kernel
def _prepare(
    means: np.ndarray,
    forecast: np.ndarray,
    places: np.ndarray,
    inside: np.ndarray,
    aim: tuple[np.ndarray, np.ndarray],
    tables: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Gives the tables and, in an encoder, the residuals. `places` holds each plane's place and phase."""
    bands, gates = aim
    for number in range(len(places)):
        place, phase = places[number, 0], places[number, 1]
        for at in range(0, tables.shape[1], LANES):
            is_inside, table = load(inside, phase, at), table_of(load(forecast[1], number, at), True)
            store(tables, number, at, table * is_inside + (1 - is_inside) * NOT_CODED)
            if len(bands):
                residual = (load(bands, place, at) * UNIT - load(means, number, at)) / load(forecast[2], number, at)
                store(residuals, number, at, residual * load(gates, place, at) if len(gates) else residual)


@kernel
def _learn(
    values: np.ndarray,
    means: tuple[np.ndarray, np.ndarray],
    places: np.ndarray,
    inside: np.ndarray,
    shrink: int,
    decoded: np.ndarray,
    news: np.ndarray,
    margin: int,
) -> None:
    """`means` are with and without a correction. The news is what the network would have heard with none."""
    for number in range(len(places)):
        for at in range(0, values.shape[1], LANES):
            is_inside, alone = load(inside, places[number, 1], at), load(means[1], number, at)
            differences = load(values, number, at) + (load(means[0], number, at) - alone) * is_inside
            samples = (differences + alone) * is_inside
            store(decoded, places[number, 0], at, samples)
            if len(news):
                store_inputs(news, number, margin + at, news_of(samples, differences, shrink, True))


class _Block:
    """Its inputs pair each of the first `pairs` channels with the one that many further on. The rest follow."""

    def __init__(self, weights: Weights, pairs: int, reader: Filters | None) -> None:
        width = len(weights["spread.bias"])
        embed = weights.get("embed.weight", np.zeros((width, 0, 3, 3)))
        self._own_taps = slice(None) if embed.shape[2] > 1 else slice(4, None, 9)
        order = [*np.arange(2 * pairs).reshape(2, -1).T.ravel(), *range(2 * pairs, embed.shape[1])]
        self._embed = Filters.exact(embed, weights.get("embed.bias", np.zeros(width)), order=order)
        layers = [Filters.named(weights, name, rectify=name == "expand") for name in ("spread", "expand", "reduce")]
        self._layers = (*layers, reader or Filters.exact(np.zeros((0, width, 1, 1)), np.zeros(0)))

    def __call__(
        self, cells: Cells, inputs: np.ndarray, before: np.ndarray, state: np.ndarray, seen: np.ndarray
    ) -> Array:
        """Updates the state, and gives the reader's outputs."""
        positions, width = cells.rows * cells.columns, self._layers[1].outputs
        reads = np.ascontiguousarray(cells.taps(len(inputs))[self._own_taps])
        embed = partial(_embed, self._embed, inputs, reads, before, state, seen, cells.margin)
        run(embed, cells.length, positions, self._embed)
        cells.clear_margins(seen)
        outputs = aligned((len(state), self._layers[3].outputs, LANES), np.int32)
        taps = cells.taps(2), block_taps(width)

        def mix(first: int, last: int) -> None:
            _mix(self._layers, seen, taps, state, outputs, block_of(width).reshape(2, -1, LANES), first, last)

        run(mix, cells.length, positions, *self._layers)
        return outputs


class ExactSubbandModel:
    """Built from the weights of a `SubbandEntropyModel`."""

    def __init__(self, weights: Weights, passes: Passes) -> None:
        self.passes, self._start, counts = passes, Filters.named(weights, "start"), list(map(len, passes.places))
        self._has_means, self._has_steps = len(weights["predictors.0.bias"]) > counts[0], "steppers.0.bias" in weights
        self._places = [np.column_stack([some, np.array(some) // (3 * passes.colours)]) for some in passes.places]

        def reader(number: int) -> Filters:
            parts = [under(weights, f"{name}.{number}") for name in ("predictors", "steppers")[: 1 + self._has_steps]]
            weight, bias = (np.concatenate([part[name] for part in parts]) for name in ("weight", "bias"))
            return Filters.exact(weight, bias)

        deeper = under(weights, "deepen")
        self._see_context = _Block(under(weights, "see_context"), 8 * passes.colours, None if deeper else reader(0))
        self._deepen = _Block(deeper, 0, reader(0)) if deeper else None
        self._updates = [
            _Block(under(weights, f"updates.{n}"), count, reader(n + 1)) for n, count in enumerate(counts[:-1])
        ]

    def context(self, cells: Cells, level: Level, pairs: int = 0) -> np.ndarray:
        """With room for at least so many pairs of channels."""
        colours = self.passes.colours
        parents = aligned((3 * colours + colours % 2, cells.length), np.float32, np.zeros)
        cells.rows_of(parents)[: 3 * colours, :, : cells.columns] = level.parents[0]
        inputs = cells.planes(max(pairs, 8 * colours + len(parents) // 2), np.int32)
        _context(cells.split(level.low), parents, cells.inside, cells.pitch, 2**level.halvings, inputs, cells.margin)
        return inputs

    def begin(self, cells: Cells, level: Level) -> tuple[np.ndarray, Forecaster]:
        facts = self._has_means, self._has_steps, level.halvings
        return self.context(cells, level), lambda outputs, _, planes: _forecast(outputs, *facts, planes)

    def scan(self, code: PassCoder, level: Level) -> np.ndarray:
        """Gives the decoded bands."""
        passes, cells, width = self.passes, cells_of(*level.low.shape[2:]), self._start.outputs
        state, seen = aligned((cells.length // LANES, width, LANES), np.int32), cells.planes(width // 2, np.int32)
        (inputs, forecast), start = self.begin(cells, level), of_conditions(self._start, level.condition[0])[None]
        outputs = self._see_context(cells, inputs, start, state, seen)
        if self._deepen:
            outputs = self._deepen(cells, inputs[:0], state, state, seen)
        bands, gates = (_NO_PLANES if part is None else cells.split(part) for part in level.aim or (None, None))
        correct = (
            level.prediction
            and level.corrector
            and level.corrector.correction(level.prediction, passes, cells, level.halvings, level.cautious)
        )
        decoded = cells.empty(12 * passes.colours)
        for places, update in zip(self._places, [*self._updates, None], strict=True):
            planes = aligned((5, len(places), cells.length), np.float32)
            (alone, scales, steps, means, residuals), tables = planes, np.empty(planes.shape[1:], np.uint8)
            forecast(outputs, places, planes)
            means = correct(places[:, 0], alone, scales, means) if correct else alone
            _prepare(means, planes, places, cells.inside, (bands, gates), tables, residuals)
            values = code(tables.ravel(), steps.ravel(), residuals.ravel()).reshape(tables.shape)
            news = cells.planes(len(places) if update else 0, np.int32)
            _learn(values, (means, alone), places, cells.inside, 2**level.halvings, decoded, news, cells.margin)
            if update:
                outputs = update(cells, news, state, state, seen)
        return cells.merge(decoded)
