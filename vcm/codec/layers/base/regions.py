"""Steering the base's gate towards boxes. The decoder does not change."""

from collections.abc import Sequence

import numpy as np

from vcm.core.boxes import Box

OUTSIDE = 0.4
"""What the gate is multiplied by away from every box. Enough is left for context, and for objects that were missed."""

_MARGIN = 0.1
"""Of a box's side, on each side of it."""
_REACH = 0.5
"""Further samples on each side, since a coefficient's basis function is wider than its place."""


def steered(gates: Sequence[np.ndarray], boxes: Sequence[Box], halvings: int) -> list[np.ndarray]:
    """`gates` run from the finest level of an image that has been halved this often."""
    corners = np.array(boxes, float).reshape(-1, 2, 2)
    starts, extents = corners[:, 0] - _MARGIN * corners[:, 1], (1 + 2 * _MARGIN) * corners[:, 1]
    results = []
    for level, gate in enumerate(gates):
        stride, weights = 2 ** (level + 1 + halvings), np.full(gate.shape[2:], OUTSIDE, np.float32)
        firsts, lasts = np.floor(starts / stride - _REACH), np.ceil((starts + extents) / stride + _REACH)
        for (left, top), (right, bottom) in np.stack([firsts, lasts], 1).clip(0, max(gate.shape)).astype(int):
            weights[top:bottom, left:right] = 1
        results.append(gate * weights)
    return results
