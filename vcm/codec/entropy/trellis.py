"""The trellis of trellis-coded quantisation (Marcellin and Fischer, 1990), and the search for its cheapest path.

A state's lowest bit picks one of two quantisers, and the parity of the magnitude that it gives picks the next state.
The **subset** of a step is 2 x quantiser + parity.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.simd import Vector, address, shuffled

PARITY_CHECKS = {8: (0o13, 0o04), 32: (0o45, 0o10), 64: (0o103, 0o24)}
"""Ungerboeck's codes for amplitude modulation, by their number of states."""

_STEPS_TO_NORMALISE = 64


@cache
def next_states(states: int) -> NDArray[np.uint8]:
    """For each state, the next one after an even and after an odd magnitude."""
    feedback, parity_check = PARITY_CHECKS[states]
    fed_back = [state ^ (state & 1) * feedback for state in range(states)]
    return np.array([(one >> 1, (one ^ parity_check) >> 1) for one in fed_back], np.uint8)


@cache
def _branches(states: int) -> NDArray[np.uint8]:
    """States x 2 branches into each x (where the branch comes from, its subset)."""
    origins, parities = np.divmod(np.argsort(next_states(states), None, kind="stable"), 2)
    return np.stack([origins, 2 * (origins & 1) + parities], 1).reshape(states, 2, 2).astype(np.uint8)


@intrinsic
def _as_vector(_: Any, values: Any) -> Any:
    result = Vector(types.float32, len(values))

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector = context.get_value_type(result)(ir.Undefined)
        for lane in range(len(values)):
            value = context.cast(builder, builder.extract_value(arguments[0], lane), values.dtype, types.float32)
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return result(values), generate


@intrinsic
def _advance(_: Any, totals: Any, costs: Any, step: Any) -> Any:
    """Add, compare and select for all states at once. Gives the totals, and a bit for each second branch that won."""
    result = types.Tuple([totals, types.uint64])

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        own = builder.load(address(context, builder, costs, (*values[1:], values[2].type(0)), 4), align=1)
        first, second = (
            builder.fadd(shuffled(builder, values[0], origins), shuffled(builder, own, subsets))
            for origins, subsets in _branches(totals.count).transpose(1, 2, 0)
        )
        won = builder.fcmp_ordered("<", second, first)
        bits = builder.zext(builder.bitcast(won, ir.IntType(totals.count)), ir.IntType(64))
        return context.make_tuple(builder, result, [builder.select(won, second, first), bits])

    return result(totals, costs, types.intp), generate


@intrinsic
def _lane(_: Any, vector: Any, lane: Any) -> Any:
    return vector.dtype(vector, types.intp), lambda _, builder, __, values: builder.extract_element(*values)


@kernel
def _viterbi(start: Any, costs: np.ndarray, branches: np.ndarray, decisions: np.ndarray, path: np.ndarray) -> None:
    """`start` is a tuple of each state's first total. Its length is part of its type, and so known to the compiler."""
    totals, state = _as_vector(start), 0
    for step in range(len(costs)):
        if step % _STEPS_TO_NORMALISE == 0:  # Large totals would lose the small differences between them.
            totals = totals - _lane(totals, 0)
        totals, decisions[step] = _advance(totals, costs, step)
    for other in range(len(start)):
        state = other if _lane(totals, other) < _lane(totals, state) else state
    last = np.uint64(state)
    for step in range(len(costs) - 1, -1, -1):
        branch = decisions[step] >> last & np.uint64(1)
        last, path[step] = np.uint64(branches[last, branch, 0]), branches[last, branch, 1]


def cheapest_path(costs: NDArray[np.float32], states: int) -> NDArray[np.uint8]:
    """The subsets of the cheapest path from state 0, given each subset's cost at each step: steps x 4."""
    start, path = (0.0, *[math.inf] * (states - 1)), np.empty(len(costs), np.uint8)
    _viterbi(start, costs, _branches(states), np.empty(len(costs), np.uint64), path)
    return path
