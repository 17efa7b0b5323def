"""Convolutions as kernels, in the integer arithmetic of `integers.py` or in floats, so that coding needs no torch.

A map is an array of planes. A plane holds its rows one after another with zeros between them, so a vector's neighbours
are the same vector at other offsets, which are called taps. Integer planes hold two channels each.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.integers import INPUT_LIMIT, integer_form
from vcm.codec.entropy.simd import LANES, aligned, load, multiply_add, repeat, store, store_pair
from vcm.codec.entropy.threads import in_parallel
from vcm.core.arrays import COUNTED_MULTIPLY_ADDS, Array, clip

Weights = Mapping[str, np.ndarray]

GROUP = 4
"""Output channels that are worked out together."""


def under(weights: Weights, name: str) -> Weights:
    return {key.removeprefix(f"{name}."): value for key, value in weights.items() if key.startswith(f"{name}.")}


def _whole(count: int, multiple: int) -> int:
    return count + -count % multiple


class Grid:
    """Where the samples of a map lie in its planes. No filter may `reach` further than the zeros between its rows."""

    def __init__(self, rows: int, columns: int, reach: int = 1) -> None:
        self.rows, self.columns, self.pitch = rows, columns, columns + reach
        self.length = _whole(rows * self.pitch, LANES)
        self.margin = _whole(reach * (self.pitch + 1), 16)
        """The zeros before and after a plane that is convolved."""
        # An odd number of cache lines, so that the planes do not compete for the same few places in the cache.
        self.padded_length = self.length + 2 * self.margin | 16

    def planes(self, count: int, dtype: type) -> np.ndarray:
        return aligned((count, self.padded_length), dtype, np.zeros)

    def rows_of(self, planes: np.ndarray, first: int = 0) -> np.ndarray:
        """A view of planes x rows x pitch, whose samples begin at `first`."""
        return planes[:, first : first + self.rows * self.pitch].reshape(len(planes), self.rows, self.pitch)

    def clear_margins(self, planes: np.ndarray) -> None:
        self.rows_of(planes, self.margin)[:, :, self.columns :] = 0
        planes[:, self.margin + self.rows * self.pitch :] = 0

    def taps(self, planes: int, stride: int = 1) -> np.ndarray:
        """With a stride of 2, each channel has four planes: one for each phase of its samples."""
        return _taps(planes, stride, self.pitch - self.columns, self.pitch, self.padded_length) + self.margin


@lru_cache(1024)
def _taps(channels: int, stride: int, reach: int, pitch: int, plane: int) -> np.ndarray:
    (down, across), phase = np.divmod(np.indices([2 * reach + 1] * 2).reshape(2, -1) - reach, stride)
    planes = np.arange(channels)[:, None] * stride**2 + phase[0] * stride + phase[1]
    return (planes * plane + down * pitch + across).ravel()


class Filters(NamedTuple):
    """A convolution's weights, in the order in which `convolve` reads them."""

    weights: np.ndarray
    """Groups x (taps x the group's outputs)."""
    biases: np.ndarray
    shifts: np.ndarray
    planes_per_group: int
    """How far the taps move on with each group, which is 0 unless the convolution is depthwise."""
    least: int
    """The outputs are clamped to this from below, for the convolution that reads them."""
    multiply_adds: int

    @classmethod
    def _of(cls, rows: np.ndarray, biases: np.ndarray, shifts: np.ndarray, *facts: int) -> Self:
        spare = -len(rows) % GROUP
        rows, biases, shifts = (np.pad(one, ((0, spare), (0, 0))) for one in (rows, biases[:, None], shifts[:, None]))
        groups, taps = len(rows) // GROUP, rows.shape[1]
        weights = rows.reshape(groups, GROUP, taps).transpose(0, 2, 1).reshape(groups, taps * GROUP).copy()
        biases, shifts = (one.astype(rows.dtype).reshape(-1, GROUP) for one in (biases, shifts))
        return cls(weights, biases, shifts, *facts)

    @classmethod
    def exact(
        cls, weight: np.ndarray, bias: np.ndarray, rectify: bool = False, order: Sequence[int] | None = None
    ) -> Self:
        """`order` lists the input channels as the planes pair them. A wide filter of one is depthwise."""
        multiply_adds, is_depthwise = weight.size, weight.shape[1] == 1 < weight.shape[2]
        weight, bias, shifts = integer_form(weight, bias)
        if is_depthwise:
            weight = weight * np.eye(GROUP)[np.arange(len(weight)) % GROUP, :, None, None]
        weight = weight if order is None else weight[:, np.array(order, np.intp)]
        weight = np.pad(weight, ((0, 0), (0, weight.shape[1] % 2), (0, 0), (0, 0))).astype(np.int16)
        pairs = weight.reshape(len(weight), weight.shape[1] // 2, 2, weight.shape[2] ** 2).transpose(0, 1, 3, 2)
        rows = np.ascontiguousarray(pairs).view(np.int32).reshape(len(weight), pairs.shape[1] * pairs.shape[2])
        return cls._of(rows, bias, shifts, GROUP // 2 * is_depthwise, 0 if rectify else -INPUT_LIMIT, multiply_adds)

    @classmethod
    def named(cls, weights: Weights, name: str, rectify: bool = False) -> Self:
        return cls.exact(weights[f"{name}.weight"], weights[f"{name}.bias"], rectify)

    @property
    def outputs(self) -> int:
        return self.biases.size


def run(work: Callable[[int, int], None], length: int, positions: int, *filters: Filters) -> None:
    """Run `work(first, last)` over the vectors of planes of this length, and count what its filters compute."""
    multiply_adds = positions * sum(one.multiply_adds for one in filters)
    if (counts := COUNTED_MULTIPLY_ADDS.get()) is not None:
        counts.append(multiply_adds)
    in_parallel(work, length // LANES, multiply_adds)


def block_of(channels: int) -> np.ndarray:
    """Room for one vector of each channel."""
    return aligned((channels, LANES), np.int32, np.zeros)


@lru_cache
def block_taps(planes: int) -> np.ndarray:
    """For a 1 x 1 convolution that reads a block."""
    return np.arange(planes) * LANES


@inlined
def store_inputs(planes: np.ndarray, pair: int, at: int, values: tuple[Array, Array]) -> None:
    """Two channels for an exact convolution, clamped to its range."""
    first, second = clip(values[0], -INPUT_LIMIT, INPUT_LIMIT), clip(values[1], -INPUT_LIMIT, INPUT_LIMIT)
    store_pair(planes, 2 * pair, at, first, second)


@inlined
def convolve(
    filters: Filters,
    inputs: np.ndarray,
    taps: np.ndarray,
    at: int,
    before: np.ndarray,
    after: np.ndarray,
    column: int,
    clamped: np.ndarray,
    to: int,
) -> None:
    """One vector of positions. `before` is added to the sums, which go to `after`, to `clamped`, or to both.

    `at`, `column` and `to` say where the vector lies in each. An array that is not wanted is given with no rows.
    """
    weights = filters.weights
    for group in range(len(weights)):
        a, b = repeat(filters.biases, group, 0), repeat(filters.biases, group, 1)
        c, d = repeat(filters.biases, group, 2), repeat(filters.biases, group, 3)
        for tap in range(weights.shape[1] // GROUP):
            x = load(inputs, group * filters.planes_per_group, at + taps[np.uintp(tap)])
            a = multiply_add(a, x, repeat(weights, group, GROUP * tap))
            b = multiply_add(b, x, repeat(weights, group, GROUP * tap + 1))
            c = multiply_add(c, x, repeat(weights, group, GROUP * tap + 2))
            d = multiply_add(d, x, repeat(weights, group, GROUP * tap + 3))
        _finish(filters, group, 0, a, b, before, after, column, clamped, to)
        _finish(filters, group, 2, c, d, before, after, column, clamped, to)


@inlined
def _finish(
    filters: Filters,
    group: int,
    number: int,
    a: np.ndarray,
    b: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    column: int,
    clamped: np.ndarray,
    to: int,
) -> None:
    channel = GROUP * group + number
    a, b = a >> repeat(filters.shifts, group, number), b >> repeat(filters.shifts, group, number + 1)
    if len(before):
        a, b = a + load(before, channel, column), b + load(before, channel + 1, column)
    if len(after):
        store(after, channel, column, a)
        store(after, channel + 1, column, b)
    if len(clamped):
        store_pair(clamped, channel, to, clip(a, filters.least, INPUT_LIMIT), clip(b, filters.least, INPUT_LIMIT))


@kernel
def _convolve_planes(
    filters: Filters, inputs: np.ndarray, taps: np.ndarray, outputs: np.ndarray, first: int, last: int
) -> None:
    for at in range(first * LANES, last * LANES, LANES):
        convolve(filters, inputs, taps, at, outputs[:0], outputs, at, outputs[:0], 0)


def of_conditions(filters: Filters, conditions: np.ndarray) -> np.ndarray:
    """A block with an exact 1 x 1 convolution of values that hold for a whole level."""
    values = np.zeros(conditions.size + conditions.size % 2, np.int16)
    values[: conditions.size] = conditions.clip(-INPUT_LIMIT, INPUT_LIMIT)
    inputs, result = values.view(np.int32)[:, None].repeat(LANES, 1), block_of(filters.outputs)
    _convolve_planes(filters, inputs, block_taps(len(inputs)), result, 0, 1)
    return result


class FloatConvolution:
    """Square filters with zeros around the maps, which are 1 x channels x rows x columns. The stride is 1 or 2."""

    def __init__(self, weight: np.ndarray, bias: np.ndarray) -> None:
        rows, self._outputs, self._reach = weight.reshape(len(weight), -1), len(weight), weight.shape[2] // 2
        self._filters = Filters._of(rows.astype(np.float32), bias, 0 * bias, 0, 0, weight.size)

    def __call__(self, maps: np.ndarray, stride: int = 1) -> np.ndarray:
        channels, phases = maps.shape[1], stride**2
        grid = Grid(-(-maps.shape[2] // stride), -(-maps.shape[3] // stride), self._reach)
        inputs = grid.planes(channels * phases, np.float32)
        for phase in range(phases):
            some = maps[0, :, phase // stride :: stride, phase % stride :: stride]
            grid.rows_of(inputs[phase::phases], grid.margin)[:, : some.shape[1], : some.shape[2]] = some
        outputs = aligned((self._filters.outputs, grid.length | 16), np.float32)
        work = partial(_convolve_planes, self._filters, inputs, grid.taps(channels, stride), outputs)
        run(work, grid.length, grid.rows * grid.columns, self._filters)
        return grid.rows_of(outputs)[None, : self._outputs, :, : grid.columns]
