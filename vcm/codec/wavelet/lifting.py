"""The wavelet and the colour transform as kernels. The wavelet keeps only four rows in hand, whatever the size.

In exact arithmetic every product is rounded to a whole number. float64 holds all of those without error.
"""

from typing import Any

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel

COEFFICIENT_BITS = 14
LIFTING = np.array([-25987, -868, 14466, 7266]) / 2**COEFFICIENT_BITS
LOW_GAIN, HIGH_GAIN = 21653 / 2**COEFFICIENT_BITS, 12397 / 2**COEFFICIENT_BITS
LOW_LIMIT = 2**23


def ring_for(columns: int) -> np.ndarray:
    """Four pairs of rows. Each holds its even samples and then its odd ones, with a spare place around each half."""
    return np.zeros((4, 2, 2 * (columns + 2)))


@inlined
def _times(value: float, factor: float, exact: bool) -> float:
    return np.floor(value * factor + 0.5) if exact else value * factor


@kernel
def _lift(target: np.ndarray, one: np.ndarray, other: np.ndarray, step: int, sign: int, exact: bool) -> None:
    factor = LIFTING[step]
    for index in range(len(target)):
        target[index] += sign * _times(one[index] + other[index], factor, exact)


@inlined
def _lift_across(row: np.ndarray, step: int, sign: int, exact: bool) -> None:
    half = len(row) // 2
    row[half - 1], row[half] = row[half - 2], row[half + 1]  # Mirrored at the edges.
    target, source = (1, half) if step % 2 else (half + 1, 1)
    _lift(row[target : target + half - 2], row[source:], row[source + 1 :], step, sign, exact)


@inlined
def _lift_down(ring: np.ndarray, y: int, rows: int, step: int, sign: int, exact: bool) -> None:
    if 0 <= y < rows:
        source, neighbour = step % 2, max(y - 1, 0) if step % 2 else min(y + 1, rows - 1)
        _lift(ring[y % 4, 1 - source], ring[y % 4, source], ring[neighbour % 4, source], step, sign, exact)


@inlined
def _scale(source: np.ndarray, target: np.ndarray, count: int, factor: float, exact: bool) -> None:
    for index in range(count):
        target[index] = _times(source[index], factor, exact)


@kernel
def analyse(
    plane: np.ndarray, low: np.ndarray, details: np.ndarray, colour: int, ring: np.ndarray, exact: bool
) -> None:
    """One level of one plane. `details` is 3 x colours x rows x columns, and is left alone if it lacks this colour."""
    (height, width), (rows, columns) = plane.shape, low.shape
    low_gain, diagonal_gain = (LOW_GAIN, HIGH_GAIN) if exact else (1 / HIGH_GAIN, 1 / LOW_GAIN)
    for y in range(rows + 3):
        for parity in range(2 * (y < rows)):
            source, even, odd = (
                plane[min(2 * y + parity, height - 1)],
                ring[y % 4, parity, 1:],
                ring[y % 4, parity, columns + 3 :],
            )
            even[columns - 1] = odd[columns - 1] = source[width - 1]
            for x in range(width // 2):
                even[x], odd[x] = source[np.uintp(2 * x)], source[np.uintp(2 * x + 1)]
        for step in range(4):
            _lift_down(ring, y - 1 - step // 2, rows, step, 1, exact)
        done = y - 3
        if done >= 0:
            has_details, pair = colour < details.shape[1], ring[done % 4]
            for step in range(4 + 4 * has_details):
                _lift_across(pair[step // 4], step % 4, 1, exact)
            for band in range(1 + 3 * has_details):
                target = details[band - 1, colour, done] if band else low[done]
                gain = low_gain if band == 0 else diagonal_gain if band == 3 else 1.0
                _scale(pair[band // 2, 1 + band % 2 * (columns + 2) :], target, columns, gain, exact)


@kernel
def synthesise(
    low: np.ndarray, details: np.ndarray, colour: int, plane: np.ndarray, ring: np.ndarray, exact: bool
) -> None:
    """Undo `analyse`."""
    (height, width), (rows, columns), limit = plane.shape, low.shape, LOW_LIMIT if exact else np.inf
    for y in range(rows + 2):
        if y < rows:
            for band in range(4):
                source = details[band - 1, colour, y] if band else low[y]
                gain = HIGH_GAIN if band == 0 else LOW_GAIN if band == 3 else 1.0
                _scale(source, ring[y % 4, band // 2, 1 + band % 2 * (columns + 2) :], columns, gain, exact)
            for step in range(7, -1, -1):
                _lift_across(ring[y % 4, step // 4], step % 4, -1, exact)
        for step in range(3, -1, -1):
            _lift_down(ring, y - (4 - step) // 2, rows, step, -1, exact)
        for row in range(max(0, 2 * y - 4), min(height, 2 * y - 2)):
            target, even, odd = plane[row], ring[row // 2 % 4, row % 2, 1:], ring[row // 2 % 4, row % 2, columns + 3 :]
            target[width - 1] = min(max(even[(width - 1) // 2], -limit), limit)
            for x in range(width // 2):
                target[np.uintp(2 * x)] = min(max(even[x], -limit), limit)
                target[np.uintp(2 * x + 1)] = min(max(odd[x], -limit), limit)


@kernel
def mix_pixels(samples: np.ndarray, weights: np.ndarray, plane: np.ndarray) -> None:
    """From interleaved RGB to a plane. `weights` has one for each colour, and then an offset."""
    red, green, blue, offset = weights[0], weights[1], weights[2], weights[3]
    for index in range(len(plane)):
        r, g, b = samples[np.uintp(3 * index)], samples[np.uintp(3 * index + 1)], samples[np.uintp(3 * index + 2)]
        plane[index] = red * np.float32(r) + green * np.float32(g) + blue * np.float32(b) + offset


@inlined
def _sample(weights: tuple[Any, ...], a: float, b: float, c: float) -> Any:
    value = weights[0] * a + weights[1] * b + weights[2] * c + weights[3]
    return np.int32(np.rint(min(value, np.float32(255)) if value > 0 else np.float32(0)))


@kernel
def mix_planes(planes: np.ndarray, weights: tuple[tuple[float, ...], ...], samples: np.ndarray) -> None:
    """From three planes to interleaved RGB, rounded and clipped. `weights` holds those of each colour."""
    for index in range(planes.shape[1]):
        a, b, c = planes[0, index], planes[1, index], planes[2, index]
        samples[np.uintp(3 * index)] = _sample(weights[0], a, b, c)
        samples[np.uintp(3 * index + 1)] = _sample(weights[1], a, b, c)
        samples[np.uintp(3 * index + 2)] = _sample(weights[2], a, b, c)
