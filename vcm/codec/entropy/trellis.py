"""The trellis of trellis-coded quantisation (Marcellin and Fischer, 1990), and the search for its cheapest path.

A state's lowest bit picks one of two quantisers, and the parity of the magnitude that it gives picks the next state.
The **subset** of a step is 2 x quantiser + parity.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

PARITY_CHECKS = {8: (0o13, 0o04), 32: (0o45, 0o10), 64: (0o103, 0o24)}
"""Ungerboeck's codes for amplitude modulation, by their number of states."""

_WARM_UP_PER_BIT = 6


@cache
def next_states(states: int) -> list[tuple[int, int]]:
    """For each state, the next one after an even and after an odd magnitude."""
    feedback, parity_check = PARITY_CHECKS[states]
    fed_back = [state ^ (state & 1) * feedback for state in range(states)]
    return [(one >> 1, (one ^ parity_check) >> 1) for one in fed_back]


@cache
def _branches(states: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where the two branches into each state come from, and their subsets. Both are 2 x states."""
    arriving = sorted(
        (target, state, 2 * (state & 1) + parity)
        for state, targets in enumerate(next_states(states))
        for parity, target in enumerate(targets)
    )
    _, origins, subsets = np.array(arriving).reshape(states, 2, 3).T
    return np.ascontiguousarray(origins), np.ascontiguousarray(subsets)


def cheapest_path(costs: NDArray[np.float32], states: int) -> NDArray[np.intp]:
    """The subsets of a path from state 0, given each subset's cost at each step: 4 x steps.

    The Viterbi algorithm runs on many stretches at once, so that NumPy has long rows to work on. Each stretch warms
    up on the end of the one before, which makes its survivors nearly always those of one long search. Tracing back
    crosses the joins, so the path is valid even where they are not.
    """
    count, (origins, subsets) = costs.shape[1], _branches(states)
    warm_up = _WARM_UP_PER_BIT * (states.bit_length() - 1)
    length = min(count, max(warm_up, math.isqrt(count)))
    if not count:
        return np.zeros(0, np.intp)
    lanes = -(-count // length)
    warm_up *= lanes > 1
    padded = np.pad(costs, ((0, 0), (warm_up, lanes * length - count)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, warm_up + length, 1)[:, ::length]
    totals, second = np.zeros((states, lanes), np.float32), np.empty((warm_up + length, states, lanes), bool)
    for step, step_costs in enumerate(np.ascontiguousarray(windows.transpose(2, 0, 1))):
        if step == warm_up:
            totals[1:, 0] = np.inf
        arriving = totals.take(origins, 0)
        arriving += step_costs.take(subsets, 0)
        np.less(arriving[1], arriving[0], out=second[step])
        totals = np.minimum(arriving[0], arriving[1])

    state, path = int(totals[:, -1].argmin()), []
    decisions, origin_of = second[warm_up:].tobytes(), origins.T.ravel().tolist()
    for lane in reversed(range(lanes)):
        for place in range(lane + (length - 1) * states * lanes, -1, -states * lanes):
            branch = 2 * state + decisions[place + state * lanes]
            state = origin_of[branch]
            path.append(branch)
    return subsets.T.take(np.frombuffer(bytes(path), np.uint8)[::-1][:count])
