"""The encoder's choice of each block's vector, from large squares down to single blocks.

A square takes the vector that costs least: its error, and bits for being new or unlike its neighbours.
"""

from typing import NamedTuple

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.simd import load_sixteen, store_sixteen, sum_of_lanes
from vcm.codec.inter.motion import BACKGROUND, BLOCK, VECTOR_LIMIT

_EDGE_BITS, _NEW_BITS, _BACKGROUND_BITS = 1.5, 8.0, 4.0
_SPANS = (4, 2, 1)
"""The squares' sides, in blocks."""
_LOST_BITS = 640.0
"""A square that costs more than this over its count of blocks gets a rough search. Large ones are few, so most do."""
_ROUGH_SHRINK, _ROUGH_REACH, _ROUGH_SPAN, _ROUGH_BITS = 4, 16, 2, 1.0
_AROUND = ((1, 0), (-1, 0), (0, 1), (0, -1))
_NEAR = len(_AROUND) + 1
_OCTAVE_BITS = 2 * np.log2(np.arange(256).clip(1))
_NO_PLANE = np.empty((0, 0), np.float32)


class _Search(NamedTuple):
    now: np.ndarray
    before: np.ndarray
    background: np.ndarray
    weights: np.ndarray
    last: np.ndarray
    small: tuple[np.ndarray, np.ndarray]
    errors: np.ndarray
    chosen: np.ndarray
    known: np.ndarray
    """For the square in hand, its four neighbours' vectors, its last, and then the others that it has tried."""
    prices: np.ndarray


@inlined
def _error_at_edge(now: np.ndarray, before: np.ndarray, top: int, left: int, across: int, down: int) -> float:
    total, (height, width) = 0.0, before.shape
    for y in range(top, top + BLOCK):
        row = before[min(max(y + (down >> 1), 0), height - 1)]
        for x in range(left + y % 4, left + BLOCK, 4):
            total += abs(row[min(max(x + (across >> 1), 0), width - 1)] - now[y, x])
    return 4 * total


@inlined
def _error(now: np.ndarray, before: np.ndarray, top: int, left: int, across: int, down: int, step: int) -> float:
    """From every so many rows, which are others in the next block. Halves of a pixel are taken as plain means."""
    y, x, below, right = top + (down >> 1), left + (across >> 1), down & 1, across & 1
    if min(y, x) < 0 or y + below + BLOCK > len(before) or x + right + BLOCK > before.shape[1]:
        return _error_at_edge(now, before, top, left, across, down)
    total = load_sixteen(now, top, left) * 0
    for row in range(left // BLOCK & step - 1, BLOCK, step):
        found = load_sixteen(before, y + row, x) + load_sixteen(before, y + row + below, x + right)
        total = total + abs(found * 0.5 - load_sixteen(now, top + row, left))
    return step * sum_of_lanes(total)


@inlined
def _cost(work: _Search, top: int, left: int, span: int, across: int, down: int, most: float) -> float:
    """In bits. It stops adding once it has passed `most`."""
    unlike, least = 0, 2**30
    for number in range(_NEAR):
        distance = (1 + abs(across - work.known[number, 0])) * (1 + abs(down - work.known[number, 1]))
        unlike, least = unlike + (number < 4 and distance > 1), min(least, distance)
    novelty = work.prices[2] if across == BACKGROUND else work.prices[1] + _OCTAVE_BITS[min(least, 255)]
    total = (novelty if least > 1 else unlike == 4) * (across != 0 or down != 0) + work.prices[0] * span**0.5 * unlike
    source, across = (work.background, 0) if across == BACKGROUND else (work.before, across)
    for row in range(top, min(top + span, len(work.weights))):
        for column in range(left, min(left + span, work.weights.shape[1])):
            if work.weights[row, column] and total < most:
                total += work.weights[row, column] * _error(
                    work.now, source, row * BLOCK, column * BLOCK, across, down, span
                )
    return total


@inlined
def _is_new(known: np.ndarray, count: int, across: int, down: int) -> bool:
    for number in range(_NEAR, count):
        if known[number, 0] == across and known[number, 1] == down:
            return False
    return max(abs(across), abs(down)) <= VECTOR_LIMIT or (across == BACKGROUND and down == 0)


@inlined
def _weight(weights: np.ndarray, top: int, left: int, span: int) -> float:
    total = 0.0
    for row in weights[top : top + span]:
        for weight in row[left : left + span]:
            total += weight
    return total


@kernel
def _roughly(work: _Search, top: int, left: int) -> tuple[int, int]:
    """The vector of a few blocks, by a full search on small pictures. It finds what is too fast for refining."""
    (now, before), side, reach = work.small, BLOCK // _ROUGH_SHRINK, _ROUGH_REACH
    bottom, right = min(top + _ROUGH_SPAN, len(work.weights)), min(left + _ROUGH_SPAN, work.weights.shape[1])
    weight, best = _weight(work.weights, top, left, _ROUGH_SPAN) / _ROUGH_SPAN**2, (np.inf, 0, 0)
    for down in range(2 * reach):
        first = second = load_sixteen(now, 0, 0) * 0
        for y in range(top * side, bottom * side):
            for x in range(left * side, right * side):
                first = first + abs(load_sixteen(before, y + down, x) - now[y + reach, x + reach])
                second = second + abs(load_sixteen(before, y + down, x + reach) - now[y + reach, x + reach])
        store_sixteen(work.errors, 0, 0, first)
        store_sixteen(work.errors, 0, reach, second)
        for across in range(2 * reach):
            cost = work.errors[0, across] * weight + _ROUGH_BITS * (abs(across - reach) + abs(down - reach))
            if cost < best[0]:
                best = cost, across - reach, down - reach
    return 2 * _ROUGH_SHRINK * best[1], 2 * _ROUGH_SHRINK * best[2]


@inlined
def _improve(work: _Search, top: int, left: int, span: int, is_first: bool) -> None:
    """The first time it looks around, and later it only tries what its neighbours have found."""
    rows, columns = work.weights.shape
    y, x = min(top + span // 2, rows - 1), min(left + span // 2, columns - 1)
    for number, (down, across) in enumerate(_AROUND):
        row, column = top + span if down > 0 else top + down, left + span if across > 0 else left + across
        for axis in range(2):
            work.known[number, axis] = work.chosen[min(max(row, 0), rows - 1), min(max(column, 0), columns - 1), axis]
    work.known[4, 0], work.known[4, 1] = work.last[y, x, 0], work.last[y, x, 1]
    corner = work.chosen[max(top - 1, 0), max(left - 1, 0)]
    diagonal = corner[0], corner[1]
    least, best, centre, count = np.inf, (0, 0), (0, 0), _NEAR
    refined = _NEAR + 3 + len(_AROUND) * is_first * (3 if span == 1 else 4)
    for turn in range(refined + (work.background.size > 0)):
        stride, direction = 1 << max(0, refined - 1 - turn) // 4, _AROUND[turn % 4]
        centre = best if turn % 4 == 0 else centre
        if turn < 2:
            vector = work.chosen[y, x, 0] * (1 - turn), work.chosen[y, x, 1] * (1 - turn)
        elif turn < _NEAR + 2:
            vector = work.known[turn - 2, 0], work.known[turn - 2, 1]
        elif turn == _NEAR + 2:
            is_lost = is_first and span > 1 and least > work.prices[3] / span**2
            vector = _roughly(work, max(top, y - 1), max(left, x - 1)) if is_lost else diagonal
        elif turn == refined:
            vector = BACKGROUND, 0
        elif least > work.prices[1] and centre[0] != BACKGROUND:
            vector = centre[0] + stride * direction[0], centre[1] + stride * direction[1]
        else:
            continue
        if _is_new(work.known, count, vector[0], vector[1]):
            work.known[count, 0], work.known[count, 1] = vector
            cost, count = _cost(work, top, left, span, vector[0], vector[1], least), count + 1
            least, best = (cost, vector) if cost < least else (least, best)
    for row in range(top, min(top + span, rows)):
        for column in range(left, min(left + span, columns)):
            is_free = work.weights[row, column] > 0
            work.chosen[row, column, 0], work.chosen[row, column, 1] = best[0] * is_free, best[1] * is_free


@kernel
def _improve_all(work: _Search) -> None:
    """Each time the squares of one colour of a chessboard, whose neighbours then stand still."""
    for span in _SPANS:
        for parity in range(3):
            for top in range(0, len(work.weights), span):
                for left in range((top // span + parity) % 2 * span, work.weights.shape[1], 2 * span):
                    if _weight(work.weights, top, left, span):
                        _improve(work, top, left, span, parity < 2)


@kernel
def _shrink(plane: np.ndarray, sums: np.ndarray, small: np.ndarray) -> None:
    """`small` has a margin, in which the edges repeat."""
    rows, columns = len(plane) // _ROUGH_SHRINK, plane.shape[1] // _ROUGH_SHRINK
    for y in range(len(small)):
        top, target = min(max(y - _ROUGH_REACH, 0), rows - 1) * _ROUGH_SHRINK, small[y, _ROUGH_REACH:]
        for x in range(len(sums)):
            sums[x] = plane[top, x] + plane[top + 1, x] + plane[top + 2, x] + plane[top + 3, x]
        for x in range(columns):
            at = np.uintp(_ROUGH_SHRINK * x)
            target[x] = sums[at] + sums[at + np.uintp(1)] + sums[at + np.uintp(2)] + sums[at + np.uintp(3)]
        for x in range(_ROUGH_REACH):
            small[y, x], target[columns + x] = target[0], target[columns - 1]


def search(
    now: np.ndarray, before: np.ndarray, last: np.ndarray, weights: np.ndarray, background: np.ndarray = _NO_PLANE
) -> np.ndarray:
    """Between lumas of whole blocks. `last` holds the frame before's vectors.

    `weights` holds the bits that a unit of error costs in each block. Those with none stand still, and take no work.
    """
    small = np.empty((2, *(side // _ROUGH_SHRINK + 2 * _ROUGH_REACH for side in now.shape)), np.float32)
    for plane, target in zip((now, before), small, strict=True):
        _shrink(plane, np.empty(plane.shape[1], np.float32), target)
    prices, room = np.array([_EDGE_BITS, _NEW_BITS, _BACKGROUND_BITS, _LOST_BITS]), np.empty((32, 2), np.int64)
    errors, weights = np.empty((1, 2 * _ROUGH_REACH), np.float32), weights.astype(float, "C")
    work = _Search(
        now, before, background, weights, last, (small[0], small[1]), errors, np.zeros_like(last), room, prices
    )
    _improve_all(work)
    return work.chosen
