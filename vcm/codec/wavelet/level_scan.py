"""Walking the passes of one wavelet level under a prior. Training, encoding and decoding all take this one path.

    low band's gradients, the level above -> state -> mean, table, step -> values of pass 0
                                               |<---------------------------|
                                             state -> mean, table, step -> values of pass 1 ...

Values are in quantiser steps, and in 1/64ths of one where they are exact.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from vcm.codec.entropy.codebook import TABLE_COUNT
from vcm.codec.entropy.integers import UNIT, compand, divided
from vcm.codec.wavelet.passes import Passes, to_cells
from vcm.core.arrays import Array, as_numpy, cast, detached, join, library, like, zeros

TABLES_PER_OCTAVE = 6
MIN_LOG2_SCALE = -4
STEP_OCTAVES = 2
"""How far a prior may move a sample's step, either way."""


class EntropyModel(Protocol):
    """The network of a level."""

    passes: Passes
    exact: bool

    def begin(self, condition: Array, context: Array) -> Array:
        """The first state."""

    def predict(self, number: int, state: Array) -> tuple[Array, Array | None]:
        """Raw means, unless this prior has none, followed by raw scales; and steps in octaves, if it adapts them."""

    def update(self, number: int, state: Array, news: Array) -> Array: ...


class Forecast(NamedTuple):
    """What the prior expects of one pass. Arrays are batch x places x rows x columns."""

    number: int
    mean: Array
    log2_scale: Array
    """In the sample's own step."""
    step: Array | None
    """The sample's own step, if it is not the layer's."""
    inside: Array | None
    """Which samples lie within the level, if its sides are odd: places x rows x columns."""

    def flat(self, values: Array) -> np.ndarray:
        """The pass's samples in coding order: by place, then row, then column."""
        return as_numpy(values if self.inside is None else values[:, self.inside]).reshape(-1)

    def shaped(self, values: np.ndarray) -> Array:
        """Undo `flat`."""
        if self.inside is not None:
            values, some = np.zeros(self.mean.shape, values.dtype), values
            values[:, as_numpy(self.inside)] = some.reshape(len(values), -1)
        return like(values.reshape(self.mean.shape), self.mean)

    def tables(self, exact: bool) -> np.ndarray:
        unit = UNIT if exact else 1
        places = (self.flat(self.log2_scale) - MIN_LOG2_SCALE * unit) * (TABLES_PER_OCTAVE / unit)
        return places.clip(0, TABLE_COUNT - 1, out=places).astype(np.uint8)


PassCoder = Callable[[Forecast], Array]
"""Gives a pass's quantised differences from the mean."""


Conditioner = Callable[[int, Array, Array], tuple[Array, Array]]
"""Corrects the means and the log2 scales of a pass, by what is known of the level beforehand."""


def context_channels(passes: Passes) -> int:
    return (2 * 4 * 2 + 3) * passes.colours


def _context(low: Array, parents: Array, shrink: int, exact: bool) -> Array:
    right, below = join([low[..., 1:], low[..., -1:]], 3), join([low[:, :, 1:], low[:, :, -1:]], 2)
    gradients = to_cells(join([right - low, below - low]))
    sizes = [compand(divided(values, by, exact), exact) for values, by in ((gradients, 2 * shrink), (parents, shrink))]
    return join([divided(gradients, 4 * shrink, exact), *sizes])


def _log2_scale(output: Array, exact: bool) -> Array:
    """Piecewise linear, and nearly a logarithm above zero: a network finds a scale more easily than its logarithm."""
    unit, least = UNIT if exact else 1, library(output).minimum
    gentle = least(divided(output, 2, exact) + unit, divided(output, 8, exact) + 2.875 * unit)
    return least(least(output * 4, output * 2) - unit / 2, gentle)


def _power_of_two(octaves: Array, exact: bool) -> Array:
    """Linear between whole numbers."""
    unit, most = UNIT if exact else 1, library(octaves).maximum
    shrunk = most(divided(octaves, 4, exact) + 0.75 * unit, divided(octaves, 2, exact) + unit)
    return most(shrunk, most(octaves + unit, octaves * 2))


def scan_level(
    prior: EntropyModel,
    code: PassCoder,
    low: Array,
    parents: Array,
    condition: Array,
    halvings: int = 0,
    guide: Conditioner | None = None,
) -> Array:
    """Gives the decoded bands.

    `low` is the decoded low band of this level, and `parents` the bands of the level above. The network sees all
    values halved `halvings` times, which keeps those of coarse levels within its range.
    """
    exact, passes, (height, width), shrink = prior.exact, prior.passes, low.shape[2:], 2**halvings
    unit, count = UNIT if exact else 1, len(passes.places)
    state = prior.begin(condition, _context(low, parents, shrink, exact))
    odd = height % 2 or width % 2
    inside = passes.split(zeros((1, 3 * passes.colours, height, width), low) + 1) if odd else None
    decoded = []
    for number, places in enumerate(passes.places):
        outputs, raw_step = prior.predict(number, state)
        outputs, step = cast(outputs, "float32"), None
        log2_scale, has_means = _log2_scale(outputs[:, -len(places) :], exact), outputs.shape[1] > len(places)
        mean = outputs[:, : len(places)] * (2 * shrink) if has_means else zeros(log2_scale.shape, log2_scale)
        log2_scale = log2_scale + halvings * unit if halvings else log2_scale
        if raw_step is not None:
            octaves = cast(raw_step, "float32").clip(-STEP_OCTAVES * unit, STEP_OCTAVES * unit)
            step, log2_scale = _power_of_two(octaves, exact), log2_scale - detached(octaves)
        guided = guide(number, mean, log2_scale) if guide else (mean, log2_scale)
        differences = code(Forecast(number, *guided, step, inside[number][0] > 0 if inside else None))
        if guide:  # The prior then hears what it would have heard alone.
            differences = differences + detached(guided[0] - mean) * (inside[number] if inside else 1)
        # Gradients that reach the mean through its own quantised values are only noise.
        decoded.append((differences + detached(mean)) * inside[number] if inside else differences + detached(mean))
        if number < count - 1:
            news = [divided(decoded[-1], 2 * shrink, exact), compand(divided(differences, shrink, exact), exact)]
            state = prior.update(number, state, join(news))
    return passes.merge(decoded, height, width)
