"""The entropy model of a level's subbands in exact arithmetic, as kernels. `entropy_model.py` draws its data flow.

The network's state is held as vectors x channels x lanes. All other arrays are planes of `Cells`.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from vcm.codec.entropy.codebook import NOT_CODED, Indices
from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.convolution import Filters, Weights, block_of, block_taps, convolve, of_conditions, run, under
from vcm.codec.entropy.integers import INPUT_LIMIT, UNIT
from vcm.codec.entropy.simd import LANES, aligned, floats, load, store, store_pair
from vcm.codec.wavelet.cells import Cells, cells_of, sources_of
from vcm.codec.wavelet.formulas import context_of, log2_scale_of, news_of, own_step, size_of, table_of
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Level
from vcm.core.arrays import Array, clip

PassCoder = Callable[[Indices, np.ndarray, np.ndarray], np.ndarray]
"""From a pass's tables, steps and, in an encoder, residuals, to its quantised differences from the mean."""

_NO_PLANES = np.empty((0, 0), np.float32)


@inlined
def _store_inputs(planes: np.ndarray, pair: int, at: int, values: tuple[Array, Array]) -> None:
    store_pair(
        planes, 2 * pair, at, clip(values[0], -INPUT_LIMIT, INPUT_LIMIT), clip(values[1], -INPUT_LIMIT, INPUT_LIMIT)
    )


@cache
def _around_cells(colours: int) -> np.ndarray:
    """The 3 x 3 samples from a cell's corner, but for the last."""
    return np.array([(colour, *divmod(near, 3)) for near in range(8) for colour in range(colours)])


@kernel
def _context(
    around: np.ndarray, parents: np.ndarray, inside: np.ndarray, shrink: int, inputs: np.ndarray, margin: int
) -> None:
    colours = len(around) // 8
    for pair in range(8 * colours):
        phase, is_down, colour = pair // (2 * colours), pair // colours % 2, pair % colours
        here = (phase // 2 * 3 + phase % 2) * colours + colour
        there = here + (1 + 2 * is_down) * colours
        for at in range(0, around.shape[1], LANES):
            gradients = (load(around, there, at) - load(around, here, at)) * load(inside, phase, at)
            _store_inputs(inputs, pair, margin + at, context_of(gradients, shrink, True))
    for pair in range(len(parents) // 2):
        for at in range(0, around.shape[1], LANES):
            first, second = load(parents, 2 * pair, at), load(parents, 2 * pair + 1, at)
            _store_inputs(
                inputs, 8 * colours + pair, margin + at, (size_of(first, shrink, True), size_of(second, shrink, True))
            )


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
    sources: np.ndarray,
    inside: np.ndarray,
    aims: np.ndarray,
    gates: np.ndarray,
    tables: np.ndarray,
) -> None:
    """Gives the tables, and turns an encoder's `aims` into its residuals."""
    for place in range(len(tables)):
        for at in range(0, tables.shape[1], LANES):
            is_inside = load(inside, 2 * sources[place, 1] + sources[place, 2], at)
            table = table_of(load(forecast[1], place, at), True)
            store(tables, place, at, table * is_inside + (1 - is_inside) * NOT_CODED)
            if len(aims):
                residual = (load(aims, place, at) * UNIT - load(means, place, at)) / load(forecast[2], place, at)
                store(aims, place, at, residual * load(gates, place, at) if len(gates) else residual)


@kernel
def _learn(
    values: np.ndarray,
    means: np.ndarray,
    means_alone: np.ndarray,
    sources: np.ndarray,
    inside: np.ndarray,
    shrink: int,
    news: np.ndarray,
    margin: int,
) -> None:
    """Turns differences into decoded values. The news is what the network would have heard with no correction."""
    for place in range(len(values)):
        for at in range(0, values.shape[1], LANES):
            is_inside, alone = load(inside, 2 * sources[place, 1] + sources[place, 2], at), load(means_alone, place, at)
            differences = load(values, place, at) + (load(means, place, at) - alone) * is_inside
            decoded = (differences + alone) * is_inside
            store(values, place, at, decoded)
            if len(news):
                _store_inputs(news, place, margin + at, news_of(decoded, differences, shrink, True))


class _Block:
    """Its inputs pair each of the first `pairs` channels with the one that many further on. The rest follow."""

    def __init__(self, weights: Weights, pairs: int, reader: Filters | None) -> None:
        width = len(weights["spread.bias"])
        embed = weights.get("embed.weight", np.zeros((width, 0, 3, 3)))
        order = [*np.arange(2 * pairs).reshape(2, -1).T.ravel(), *range(2 * pairs, embed.shape[1])]
        self._embed = Filters.exact(embed, weights.get("embed.bias", np.zeros(width)), order=order)
        layers = [Filters.named(weights, name, rectify=name == "expand") for name in ("spread", "expand", "reduce")]
        self._layers = (*layers, reader or Filters.exact(np.zeros((0, width, 1, 1)), np.zeros(0)))

    def __call__(
        self, cells: Cells, inputs: np.ndarray, before: np.ndarray, state: np.ndarray, seen: np.ndarray
    ) -> Array:
        """Updates the state, and gives the reader's outputs."""
        positions, width = cells.rows * cells.columns, self._layers[1].outputs
        embed = partial(_embed, self._embed, inputs, cells.taps(len(inputs)), before, state, seen, cells.margin)
        run(embed, cells.length, positions, self._embed)
        cells.clear_margins(seen)
        outputs, taps = (
            aligned((len(state), self._layers[3].outputs, LANES), np.int32),
            (cells.taps(2), block_taps(width)),
        )

        def mix(first: int, last: int) -> None:
            _mix(self._layers, seen, taps, state, outputs, block_of(width).reshape(2, -1, LANES), first, last)  # type: ignore[arg-type]

        run(mix, cells.length, positions, *self._layers)
        return outputs


class ExactSubbandModel:
    """Built from the weights of a `SubbandEntropyModel`."""

    def __init__(self, weights: Weights, passes: Passes) -> None:
        self.passes, self._start, counts = passes, Filters.named(weights, "start"), list(map(len, passes.places))
        self._has_means, self._has_steps = len(weights["predictors.0.bias"]) > counts[0], "steppers.0.bias" in weights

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

    def _context(self, cells: Cells, level: Level) -> np.ndarray:
        colours = self.passes.colours
        parents = aligned((3 * colours + colours % 2, cells.length), np.float32, np.zeros)
        cells.rows_of(parents)[: 3 * colours, :, : cells.columns] = level.parents[0]
        around = cells.split(np.ascontiguousarray(level.low), _around_cells(colours))
        inputs = cells.planes(len(around) + len(parents) // 2, np.int32)
        _context(around, parents, cells.inside, 2**level.halvings, inputs, cells.margin)
        return inputs

    def scan(self, code: PassCoder, level: Level) -> np.ndarray:
        """Gives the decoded bands."""
        passes, cells, width = self.passes, cells_of(*level.low.shape[2:]), self._start.outputs
        state, seen = aligned((cells.length // LANES, width, LANES), np.int32), cells.planes(width // 2, np.int32)
        inputs, start = self._context(cells, level), of_conditions(self._start, level.condition[0])[None]
        outputs = self._see_context(cells, inputs, start, state, seen)
        if self._deepen:
            outputs = self._deepen(cells, inputs[:0], state, state, seen)
        aim = [None if part is None else np.ascontiguousarray(part, np.float32) for part in level.aim or (None, None)]
        correct = level.prediction and level.corrector.correction(
            level.prediction, passes, cells, level.halvings, level.cautious
        )
        details = np.empty((1, 3 * passes.colours, *level.low.shape[2:]), np.float32)
        for number, update in enumerate([*self._updates, None]):
            sources = sources_of(passes, number)
            forecast = cells.empty(3 * len(sources)).reshape(3, len(sources), -1)
            _forecast(outputs, self._has_means, self._has_steps, level.halvings, forecast)
            means = forecast[0].copy() if correct else forecast[0]
            if correct:
                correct(number, means, forecast[1])
            residuals, gates = (_NO_PLANES if part is None else cells.split(part, sources) for part in aim)
            _prepare(
                means, forecast, sources, cells.inside, residuals, gates, tables := np.empty(means.shape, np.uint8)
            )
            values = code(tables.ravel(), forecast[2].ravel(), residuals.ravel()).reshape(means.shape)
            news = cells.planes(len(sources) if update else 0, np.int32)
            _learn(values, means, forecast[0], sources, cells.inside, 2**level.halvings, news, cells.margin)
            cells.merge(values, sources, details)
            if update:
                outputs = update(cells, news, state, state, seen)
        return details
