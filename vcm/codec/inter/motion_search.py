"""The encoder's choice of each block's vector, from large squares down to single blocks.

A square takes the vector that costs least: its error, and bits for being new or unlike its neighbours. Pictures are the
half-size luma in 1/64ths of a step.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vcm.codec.entropy.compiled import kernel
from vcm.codec.inter.motion import BLOCK, VECTOR_LIMIT
from vcm.core.arrays import along

_EDGE_BITS, _NEW_BITS = 1.5, 8.0
_SPANS = {4: (8, 4, 2, 1), 2: (8, 4, 2, 1), 1: (4, 2, 1)}
"""For each square's side in blocks, the strides by which its best vector is then refined."""
_PARITIES = (0, 1, 0)
_MARGIN = 48
_ROUGH_SHRINK, _ROUGH_REACH, _ROUGH_PRICE = 4, 6, 80
_AROUND = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])


def _short(picture: np.ndarray) -> np.ndarray:
    """In 16 bits, with room for sums. The search is bound by memory."""
    return picture.clip(1 - 2**13, 2**13 - 1).astype(np.int16)


def _between(maps: np.ndarray, axis: int) -> np.ndarray:
    """The four quarter phases along an axis, from a cubic half. It loses three samples."""
    a, b, c, d = (along(maps, axis, slice(first, maps.shape[axis] - 3 + first)) for first in range(4))
    half = b + c
    half += (half - a - d) >> 3
    half >>= 1
    return np.stack([b, (b + half) >> 1, half, (half + c) >> 1])


def pooled(maps: np.ndarray, side: int) -> np.ndarray:
    """Sums over squares of the last two axes."""
    rows = maps.reshape(*maps.shape[:-2], -1, side, maps.shape[-1]).sum(-2)
    return rows.reshape(*rows.shape[:-1], -1, side) @ np.ones(side, maps.dtype)


def _rough_vectors(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    """By a full search on small pictures. It finds what is too fast for refining."""
    now, before = (pooled(picture, _ROUGH_SHRINK) for picture in (now, before))
    tried = sliding_window_view(np.pad(before, _ROUGH_REACH, "edge"), now.shape)
    offsets = np.indices(tried.shape[:2]).reshape(2, -1).T[:, ::-1] - _ROUGH_REACH
    errors = np.concatenate([pooled(np.abs(some - now), 2 * BLOCK // _ROUGH_SHRINK) for some in tried])
    best = offsets[(errors + _ROUGH_PRICE * np.abs(offsets).sum(1)[:, None, None]).argmin(0)]
    return best.repeat(2, 0).repeat(2, 1) * 4 * _ROUGH_SHRINK


@kernel
def _find_errors(
    now: np.ndarray, phases: np.ndarray, corners: np.ndarray, side: int, vectors: np.ndarray, errors: np.ndarray
) -> None:
    """Of the squares at these corners, y first. Vectors are choices x squares x 2."""
    for square in range(len(corners)):
        y, x = corners[square, 0], corners[square, 1]
        for choice in range(len(vectors)):
            across, down = vectors[choice, square, 0], vectors[choice, square, 1]
            top = min(max(y + _MARGIN + (down >> 2), 0), phases.shape[2] - side)
            left, total = min(max(x + _MARGIN + (across >> 2), 0), phases.shape[3] - side), np.int32(0)
            for row in range(side):
                found, wanted = phases[across & 3, down & 3, top + row, left:], now[y + row, x:]
                for first in range(0, side, BLOCK):
                    for column in range(BLOCK):
                        place = np.uintp(first + column)
                        total = np.int32(total + abs(np.int16(found[place] - wanted[place])))
            errors[choice, square] = total


class _Search:
    def __init__(self, now: np.ndarray, before: np.ndarray, last: np.ndarray, weights: np.ndarray) -> None:
        spare = [(0, -count % (BLOCK * max(_SPANS))) for count in now.shape]
        now, before = (np.pad(picture, spare, "edge") for picture in (now, before))
        self._now, self._rough = _short(now), _rough_vectors(now, before)
        self._phases = _between(_between(np.pad(_short(before), (_MARGIN + 1, _MARGIN + 2), "edge"), 0), 2)
        extra = [(0, -count % max(_SPANS)) for count in weights.shape]
        self._last, self._weights = np.pad(last, [*extra, (0, 0)], "edge"), np.pad(weights, extra, "edge")
        self._costs_of_standing = pooled(np.abs(now - before), BLOCK) * self._weights

    def improve(self, chosen: np.ndarray, span: int, parity: int) -> None:
        """The squares of one colour of a chessboard."""
        standing, side = pooled(self._costs_of_standing, span), span * BLOCK
        y, x = np.nonzero((np.indices(standing.shape).sum(0) % 2 == parity) & ((standing > _NEW_BITS) | chosen.any(2)))
        if not len(y):
            return
        centre, weights = (y * span + span // 2, x * span + span // 2), pooled(self._weights, span)[y, x] / span**2
        around = np.pad(chosen, ((1, 1), (1, 1), (0, 0)), "edge")[y + 1 + _AROUND[:, :1], x + 1 + _AROUND[:, 1:]]
        known = np.concatenate([around, [self._last[centre]]])
        corners = np.column_stack([y, x]) * side

        def costs(vectors: np.ndarray) -> np.ndarray:
            across, down = (1 + np.abs(vectors[:, None, :, axis] - known[..., axis]) for axis in (0, 1))
            distances = across * down
            unlike = (distances[:, :4] > 1).sum(1)
            novelty = np.where((least := distances.min(1)) > 1, _NEW_BITS + 2 * np.log2(least), unlike == 4)
            bits = novelty * ((vectors[..., 0] | vectors[..., 1]) != 0) + _EDGE_BITS * span**0.5 * unlike
            _find_errors(
                self._now, self._phases, corners, side, np.ascontiguousarray(vectors), errors := np.empty(bits.shape)
            )
            return errors * weights + bits

        def cheapest(vectors: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return vectors[prices.argmin(0), np.arange(len(y))], prices.min(0)

        tried = np.concatenate([[0 * chosen[y, x], chosen[y, x], self._rough[centre]], known])
        best, lowest = cheapest(tried, costs(tried))
        for stride in _SPANS[span]:
            near = best + stride * _AROUND[:, None]
            best, lowest = cheapest(np.concatenate([[best], near]), np.concatenate([[lowest], costs(near)]))
        chosen[y, x] = best.clip(-VECTOR_LIMIT, VECTOR_LIMIT)


def search(now: np.ndarray, before: np.ndarray, last: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`last` holds the frame before's vectors, and `weights` the bits that a unit of error costs in each block."""
    work = _Search(now, before, last, weights)
    chosen = np.zeros((*(-(-count // max(_SPANS)) for count in weights.shape), 2), np.intp)
    for span in _SPANS:
        chosen = chosen if span == max(_SPANS) else chosen.repeat(2, 0).repeat(2, 1)
        for parity in _PARITIES:
            work.improve(chosen, span, parity)
    return chosen[: len(weights), : weights.shape[1]]
