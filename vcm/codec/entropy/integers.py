"""The integer arithmetic of entropy models.

Activations are integers counting 1/64ths. Weights are integers over a power of two, chosen so that no partial sum
can reach 2**24. Both int32 and float32 hold every such number, so a result is the same in any order of summation,
on any instruction set and with any number of threads.
"""

import math

import numpy as np

from vcm.codec.entropy.compiled import inlined
from vcm.core.arrays import Array, floor, minimum, sums_of_nine
from vcm.core.errors import VcmError

UNIT = 64
INPUT_LIMIT = 2047
MIN_SHIFT, MAX_SHIFT = 4, 16


def integer_form(weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A convolution's integer weights and biases, and the largest safe shift of each output channel."""
    rows = weight.astype(float).reshape(len(weight), math.prod(weight.shape[1:]))
    offsets = bias.astype(float) * UNIT + 0.5  # So that floors round.
    shifts, unsettled = np.zeros(len(rows), int), np.arange(len(rows))
    for shift in range(MAX_SHIFT, MIN_SHIFT - 1, -1):
        largest_sum = np.abs(np.rint(rows[unsettled] * 2**shift)).sum(1) * INPUT_LIMIT
        safe = largest_sum + np.abs(np.rint(offsets[unsettled] * 2**shift)) < 2**24
        shifts[unsettled[safe]], unsettled = shift, unsettled[~safe]
    if len(unsettled):
        raise VcmError("the prior's weights are too large for integer arithmetic")
    return np.rint(rows * (1 << shifts)[:, None]).reshape(weight.shape), np.rint(offsets * (1 << shifts)), shifts


def exact_weights(weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integer form with its shifts applied, which loses nothing."""
    weight, bias, shifts = integer_form(weight, bias)
    return np.ldexp(weight, -shifts.reshape(-1, 1, 1, 1)).astype(np.float32), np.ldexp(bias, -shifts).astype(np.float32)


@inlined
def divided(values: Array, divisor: int, exact: bool) -> Array:
    """By a power of two."""
    return floor(values * (1 / divisor)) if exact else values * (1 / divisor)


@inlined
def compand(values: Array, exact: bool) -> Array:
    """A piecewise linear stand-in for log(1 + |x|)."""
    size, unit = abs(values), UNIT if exact else 1
    companded = minimum(minimum(size, size * 0.25 + 0.75 * unit), size * 0.0625 + 1.5 * unit)
    return floor(companded) if exact else companded


def nearby(sizes: np.ndarray) -> np.ndarray:
    """The sum over 3 x 3 places."""
    return sums_of_nine(np.pad(sizes, ((0, 0), (0, 0), (1, 1), (1, 1))))
