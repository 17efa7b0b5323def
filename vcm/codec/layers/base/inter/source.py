"""The encoder's view of the camera's frames: which blocks have changed, and those blocks as planes."""

import numpy as np

from vcm.codec.entropy.compiled import inlined, kernel
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.motion import BLOCK
from vcm.codec.layers.base.inter.area import SIDE, Area
from vcm.codec.layers.base.inter.scene import COLOUR_LEVEL, FINENESS, Planes
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.transform import GREY, OPPONENT_COLOURS
from vcm.core.types import Pixels

_CELL = 1 << COLOUR_LEVEL
_CELLS = BLOCK // _CELL
_REACH = 5
_NOTICED = 0.9
"""In steps. A change whose largest wavelet coefficient would be about this small is not looked at."""


def _low_pass() -> np.ndarray:
    """Two levels of the wavelet's, without its faint ends."""
    impulses = np.eye(16 * _CELL, dtype=np.float32)[:, None, None].repeat(_CELL, 2)
    taps = wavelet.analyse(wavelet.analyse(impulses).low).low[8 * _CELL - _REACH : 8 * _CELL + _REACH + 1, 0, 0, 8]
    return taps * (_CELL**0.5 / taps.sum())


_TAPS = _low_pass()


@kernel
def _sum_cells(rows: np.ndarray, side: int, line: np.ndarray, sums: np.ndarray) -> None:
    """`rows` holds interleaved RGB, and `sums` is rows x columns x 3."""
    for row in range(min(len(sums), -(-len(rows) // side))):
        for x in range(len(line)):
            line[x] = 0
        for samples in rows[row * side : (row + 1) * side]:
            for x in range(len(samples)):
                line[x] += samples[x]
        for column in range(len(line) // (3 * side)):
            red = green = blue = np.int32(0)
            for at in range(3 * side * column, 3 * side * (column + 1), 3):
                red, green, blue = (
                    red + line[np.uintp(at)],
                    green + line[np.uintp(at + 1)],
                    blue + line[np.uintp(at + 2)],
                )
            sums[row, column, 0], sums[row, column, 1], sums[row, column, 2] = red, green, blue


@kernel
def _compare(sums: np.ndarray, seen: np.ndarray, sizes: np.ndarray) -> None:
    """For each block, the largest squared change of a cell, or of the whole block, as an orthonormal coefficient."""
    for row in range(len(sizes)):
        for column in range(sizes.shape[1]):
            most = reds = greens = blues = np.float32(0)
            for y in range(row * _CELLS, (row + 1) * _CELLS):
                for x in range(column * _CELLS, (column + 1) * _CELLS):
                    red, green, blue = (
                        sums[y, x, 0] - seen[y, x, 0],
                        sums[y, x, 1] - seen[y, x, 1],
                        sums[y, x, 2] - seen[y, x, 2],
                    )
                    most, reds, greens, blues = (
                        max(most, red * red + green * green + blue * blue),
                        reds + red,
                        greens + green,
                        blues + blue,
                    )
            sizes[row, column] = max(most, (reds * reds + greens * greens + blues * blues) / _CELLS**2) / _CELL**2


@inlined
def _mixed(matrix: np.ndarray, colour: int, red: float, green: float, blue: float) -> float:
    return matrix[colour, 0] * red + matrix[colour, 1] * green + matrix[colour, 2] * blue + matrix[colour, 3]


@kernel
def _convert(
    rows: np.ndarray, blocks: np.ndarray, matrix: np.ndarray, line: np.ndarray, luma: np.ndarray, colour: np.ndarray
) -> None:
    """Beyond an edge, its pixel repeats."""
    height, width = len(rows), rows.shape[1] // 3
    gain, grey = matrix[0, 0], matrix[0, 3]
    for y in range(len(luma)):
        for column, is_wanted in enumerate(blocks[y // SIDE]):
            if not is_wanted:
                continue
            left = column * SIDE
            source, target, count = rows[min(y, height - 1), 3 * left :], luma[y, left:], min(SIDE, width - left)
            for x in range(count):
                total = np.int32(source[np.uintp(3 * x)]) + source[np.uintp(3 * x + 1)] + source[np.uintp(3 * x + 2)]
                target[x] = np.float32(np.int32(total)) * gain + grey
            for x in range(count, SIDE):
                target[x] = target[count - 1]
            if y % _CELL:
                continue
            first, last = max(0, left - _REACH), min(width, left + SIDE + _REACH)
            for x in range(len(line)):
                line[x] = 0
            for tap, weight in enumerate(_TAPS):
                source = rows[min(max(y + tap - _REACH, 0), height - 1), 3 * first : 3 * last]
                for x in range(len(source)):
                    line[x] += weight * np.float32(source[x])
            for x in range(left // _CELL, (left + SIDE) // _CELL):
                red = green = blue = np.float32(0)
                for tap in range(len(_TAPS)):
                    at = np.uintp(3 * (min(max(x * _CELL + tap - _REACH, first), last - 1) - first))
                    red, green = red + _TAPS[tap] * line[at], green + _TAPS[tap] * line[at + np.uintp(1)]
                    blue += _TAPS[tap] * line[at + np.uintp(2)]
                for number in range(2):
                    colour[number, y // _CELL, x] = _mixed(matrix, 1 + number, red, green, blue)


def _rows(frame: Pixels) -> np.ndarray:
    rows = np.ascontiguousarray(frame).reshape(len(frame), -1).view()
    rows.flags.writeable = False  # Or each kind of array would have a kernel of its own.
    return rows


class Source:
    """`blocks` counts those of an area, down and across. Frames are halved `halvings` times, as the intra frame was."""

    def __init__(self, intra: Pixels, blocks: tuple[int, ...], halvings: int, step: float) -> None:
        self._halvings, self._step, (rows, columns) = halvings, step, (count * SIDE // _CELL for count in blocks)
        self._shape, self._matrix = (rows, columns, 3), np.zeros((3, 4), np.float32)
        self._matrix[:, :3] = OPPONENT_COLOURS * np.array(FINENESS)[[0, 1, 1], None] * UNIT / step
        self._matrix[0, 3], self._seen = -GREY * self._matrix[0].sum(), self._sums(intra)
        shapes = (1, 1, rows * _CELL, columns * _CELL), (1, 2, rows, columns)
        self.planes = Planes(*(np.zeros(shape, np.float32) for shape in shapes))

    def _sums(self, frame: Pixels) -> np.ndarray:
        side, sums = _CELL << self._halvings, np.zeros(self._shape, np.float32)
        _sum_cells(_rows(frame), side, np.empty(3 * side * -(-frame.shape[1] // side), np.int32), sums)
        return sums

    def changed(self, frame: Pixels) -> np.ndarray:
        """The blocks of motion that differ from the frame in which they last did, so slow changes add up."""
        sums, sizes = self._sums(frame), np.empty([count // _CELLS for count in self._shape[:2]], np.float32)
        _compare(sums, self._seen, sizes)
        rows, columns = np.nonzero(flags := sizes > (_NOTICED * self._step * 4**self._halvings) ** 2)
        shape = len(sizes), _CELLS, sizes.shape[1], -1
        self._seen.reshape(shape)[rows, :, columns] = sums.reshape(shape)[rows, :, columns]
        return flags

    def read(self, frame: Pixels, area: Area) -> None:
        """Brings that area of the planes up to date."""
        if self._halvings:
            low = wavelet.analyse_pixels(frame, np.eye(3) / 2, self._halvings - 1, 0).low
            frame = wavelet.to_pixels(low, np.eye(3))
        line = np.empty(3 * (SIDE + 2 * _REACH), np.float32)
        _convert(_rows(frame), area.flags, self._matrix, line, self.planes.luma[0, 0], self.planes.colour[0])
