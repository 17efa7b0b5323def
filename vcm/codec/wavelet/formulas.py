"""The arithmetic around a subband entropy model's network. Training runs it on tensors, and coding on vectors.

Values are in quantiser steps, and in 1/64ths of one where they are `exact`. The network sees them divided by `shrink`,
which keeps those of coarse levels within its range.
"""

from vcm.codec.entropy.codebook import TABLE_COUNT
from vcm.codec.entropy.compiled import inlined
from vcm.codec.entropy.integers import UNIT, compand, divided
from vcm.core.arrays import Array, clip, detached, maximum, minimum

TABLES_PER_OCTAVE = 6
MIN_LOG2_SCALE = -4
STEP_OCTAVES = 2
"""How far an entropy model may move a sample's step, either way."""
LEAST_TRUST = 12
"""In 1/64ths, for a cautious correction."""


@inlined
def _unit(exact: bool) -> int:
    return UNIT if exact else 1


@inlined
def size_of(values: Array, divisor: int, exact: bool) -> Array:
    return compand(divided(values, divisor, exact), exact)


@inlined
def context_of(gradients: Array, shrink: int, exact: bool) -> tuple[Array, Array]:
    return divided(gradients, 4 * shrink, exact), size_of(gradients, 2 * shrink, exact)


@inlined
def news_of(decoded: Array, differences: Array, shrink: int, exact: bool) -> tuple[Array, Array]:
    return divided(decoded, 2 * shrink, exact), size_of(differences, shrink, exact)


@inlined
def log2_scale_of(output: Array, halvings: int, exact: bool) -> Array:
    """Piecewise linear, and nearly a logarithm above zero: a network finds a scale more easily than its logarithm."""
    unit = _unit(exact)
    gentle = minimum(divided(output, 2, exact) + unit, divided(output, 8, exact) + 2.875 * unit)
    return minimum(minimum(output * 4, output * 2) - unit / 2, gentle) + halvings * unit


@inlined
def own_step(output: Array, log2_scale: Array, exact: bool) -> tuple[Array, Array]:
    """A sample's step, which is a power of two made linear between whole numbers, and its scale in that step."""
    unit = _unit(exact)
    octaves = clip(output, -STEP_OCTAVES * unit, STEP_OCTAVES * unit)
    shrunk = maximum(divided(octaves, 4, exact) + 0.75 * unit, divided(octaves, 2, exact) + unit)
    return maximum(shrunk, maximum(octaves + unit, octaves * 2)), log2_scale - detached(octaves)


@inlined
def table_of(log2_scale: Array, exact: bool) -> Array:
    """Its whole part is the table."""
    unit = _unit(exact)
    return clip((log2_scale - MIN_LOG2_SCALE * unit) * (TABLES_PER_OCTAVE / unit), 0, TABLE_COUNT - 1)


@inlined
def corrector_inputs(known: Array, mean: Array, log2_scale: Array, shrink: int, exact: bool) -> tuple[Array, ...]:
    """A corrector sees only magnitudes, so signs cannot matter to it."""
    gap = known - mean
    sizes = size_of(gap, shrink, exact), size_of(gap, 8 * shrink, exact), size_of(mean, 2 * shrink, exact)
    return sizes[0], sizes[1], sizes[2], divided(log2_scale, 2, exact)


@inlined
def product(values: Array, factors: Array, exact: bool) -> Array:
    if not exact:
        return values * factors
    whole = divided(values, UNIT, True)  # In two parts, which float32 holds.
    return whole * factors + divided((values - whole * UNIT) * factors, UNIT, True)


@inlined
def corrected_mean(known: Array, mean: Array, trust: Array, gain: Array, cautious: bool, exact: bool) -> Array:
    """A `cautious` one stays exactly as it is unless it would move far, so that nothing creeps in a clip."""
    limit = 2 * _unit(exact)
    trust = clip(divided(trust, 4, exact), -limit, limit)
    if cautious:
        trust = trust - detached(trust * (trust < limit * LEAST_TRUST / (2 * UNIT)))
        return mean + product(known - mean, trust, exact)
    gain = clip(divided(gain, 4, exact), -limit, limit)
    return mean + product(known - mean, trust, exact) + product(known, gain, exact)
