"""What both ends keep from frame to frame: the picture as planes, and its background. All of it is exact."""

from typing import NamedTuple, Self

import numpy as np

from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.integers import UNIT, compand
from vcm.codec.inter.compensation import add_change
from vcm.codec.inter.motion import BACKGROUND, BLOCK, Motion
from vcm.codec.layers.base.inter.area import SIDE, Area
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.transform import LEVELS, Bands, Pyramid, level_shape
from vcm.core.arrays import join
from vcm.core.types import Size

FINENESS = (8, 2)
"""Luma and colour are kept this much finer than in 1/64ths of a step, or rounding would build up as noise."""
CLUES = 8
COLOUR_LEVEL = 2
"""The finest that has colour. Intra frames hardly code any below it."""

_LIMIT = np.float32(2**14)
"""Moving then stays exact in float32."""
_BLOCKS = BLOCK, BLOCK >> COLOUR_LEVEL
_FAINT, _SETTLED = 6, 12
"""A block that changes by no more than so many 1/64ths of a step, for so many frames, becomes background."""


class Planes(NamedTuple):
    """Each is 1 x channels x rows x columns."""

    luma: np.ndarray
    colour: np.ndarray

    def within(self, area: Area) -> "Planes":
        return Planes(*map(area.take, self))

    def pyramid(self, exact: bool = True) -> Pyramid:
        """In 1/64ths of a step."""
        levels, low = [], self.luma
        for level in range(LEVELS):
            if level == COLOUR_LEVEL:
                low = join([low, self.colour * (FINENESS[0] // FINENESS[1])])
            low, details = wavelet.analyse(low, exact)
            levels.append([_coarser(bands, exact) for bands in (low, details)])
        return Pyramid([low for low, _ in levels], [details for _, details in levels], Size(*self.luma.shape[:1:-1]))

    def with_colour(self, low: np.ndarray, details: np.ndarray) -> Bands:
        """The second level of the pyramid, as an intra frame has it: with colour, whose details are zero."""
        every = np.zeros((1, 9, *details.shape[2:]), np.float32)
        every[:, ::3] = details
        return Bands(join([low, np.rint(self.colour / FINENESS[1])]), every)

    @classmethod
    def of(cls, levels: list[Bands], size: Size) -> Self:
        """From exact levels down to the last that is coded, the coarsest first."""
        at = LEVELS - 1 - COLOUR_LEVEL
        low = wavelet.synthesise(*levels[at], *level_shape(size.height, size.width, COLOUR_LEVEL), exact=True)
        luma = low[:, :1] * FINENESS[0]
        for level, bands in zip((1, 0), [*levels[at + 1 :], None, None], strict=False):
            details = bands.details[:, :: bands.details.shape[1] // 3] * FINENESS[0] if bands else None
            details = np.zeros((1, 3, *luma.shape[2:]), np.float32) if details is None else details
            luma = wavelet.synthesise(luma, details, *level_shape(size.height, size.width, level), exact=True)
        return cls(luma, low[:, 1:] * FINENESS[1])


def _coarser(bands: np.ndarray, exact: bool) -> np.ndarray:
    coarser = bands * np.float32(1 / FINENESS[0])
    return np.rint(coarser, out=coarser) if exact else coarser


@kernel
def _settle(plane: np.ndarray, sums: np.ndarray, blocks: np.ndarray) -> None:
    """Adds the rounded sums in these blocks, and clears them."""
    side = len(plane) // len(blocks)
    for y in range(len(plane)):
        for column, is_wanted in enumerate(blocks[y // side]):
            target, own = plane[y, column * side :], sums[y, column * side :]
            for x in range(side * is_wanted):
                target[x], own[x] = min(max(target[x] + np.floor(own[x] + np.float32(0.5)), -_LIMIT), _LIMIT), 0


@kernel
def _add(plane: np.ndarray, change: np.ndarray, sizes: np.ndarray) -> None:
    """`sizes` gets each block's sum of the change's magnitudes."""
    side = len(plane) // len(sizes)
    for y in range(len(plane)):
        for column in range(sizes.shape[1]):
            target, own, total = plane[y, column * side :], change[y, column * side :], np.int32(0)
            for x in range(side):
                target[x] = min(max(target[x] + own[x], -_LIMIT), _LIMIT)
                total += np.int32(min(abs(own[x]), _LIMIT))
            sizes[y // side, column] += total


def widened(flags: np.ndarray) -> np.ndarray:
    """With their eight neighbours."""
    rows = flags.copy()
    rows[1:] |= flags[:-1]
    rows[:-1] |= flags[1:]
    result = rows.copy()
    result[:, 1:] |= rows[:, :-1]
    result[:, :-1] |= rows[:, 1:]
    return result


def in_blocks(flags: np.ndarray, side: int) -> np.ndarray:
    return flags.repeat(side, 0).repeat(side, 1)


class Scene:
    """Its planes are lengthened to whole blocks of an area, at first by repeating the intra frame's edges."""

    change: tuple[Area, Planes] | None = None
    """What the last frame added to its prediction."""

    def __init__(self, levels: list[Bands], size: Size) -> None:
        self.size, self.blocks = size, level_shape(size.height, size.width, LEVELS)
        rows, columns = (count * SIDE // BLOCK for count in self.blocks)
        planes = []
        for maps, side in zip(Planes.of(levels[::-1], size), _BLOCKS, strict=True):
            spare = (0, 0), (0, 0), (0, rows * side - maps.shape[2]), (0, columns * side - maps.shape[3])
            planes.append(np.pad(maps.clip(-_LIMIT, _LIMIT), spare, "edge"))
        self.planes, self.background = Planes(*planes), Planes(*map(np.copy, planes))
        self._sums = [np.zeros(maps.shape[2:], np.float32) for maps in planes]
        self.motion, self._added = Motion.after_intra(rows, columns), np.zeros((1, 1, rows, columns), np.float32)
        self._still = np.full((rows, columns), _SETTLED, np.float32)

    def move(self, motion: Motion) -> None:
        self.motion, reached = motion, widened((motion.vectors[..., 0] | motion.vectors[..., 1]) != 0)
        for maps, behind, sums, side in zip(self.planes, self.background, self._sums, _BLOCKS, strict=True):
            for plane, background in zip(maps[0], behind[0], strict=True):
                add_change(motion.vectors, side, plane, background, sums)
                _settle(plane, sums, reached)

    def clues(self) -> np.ndarray:
        """For each block: whether it has moved, and how, and what became of it before."""
        is_recalled = self.motion.vectors[..., 0] == BACKGROUND
        x, y = np.moveaxis(self.motion.vectors, 2, 0).astype(np.float32) * ~is_recalled
        unlike, down, across = np.zeros_like(x), *(abs(np.diff(x, axis=n)) + abs(np.diff(y, axis=n)) for n in (0, 1))
        for places, sizes in ((np.s_[1:], down), (np.s_[:-1], down), (np.s_[:, 1:], across), (np.s_[:, :-1], across)):
            unlike[places] += sizes
        flags = np.stack([self.motion.vectors.any(2), is_recalled, x % 2, y % 2]) * np.float32(UNIT)
        sizes = compand(np.stack([16 * (abs(x) + abs(y)), 16 * unlike, 8 * self._added[0, 0]]), True)
        return np.concatenate([flags, sizes, 8 * self._still[None]])[None]

    def add(self, area: Area, predicted: Planes, change: Planes) -> None:
        """`predicted` is the area of the moved planes, and is overwritten."""
        sizes = np.zeros((2, 1, 1, *(side // BLOCK for side in area.size[::-1])), np.int32)
        for maps, joined, added, size in zip(self.planes, predicted, change, sizes, strict=True):
            for plane, own in zip(joined[0], added[0], strict=True):
                _add(plane, own, size[0, 0])
            area.put(maps, joined)
        self._added[:], self.change = 0, (area, change)
        area.put(self._added, sizes[0] // (FINENESS[0] * BLOCK**2))
        self._age(self.motion.vectors.any(2) | (self._added[0, 0] > _FAINT))

    def rest(self) -> None:
        """A frame in which nothing changes."""
        self.motion, self._added[:] = self.motion._replace(vectors=0 * self.motion.vectors), 0
        self.change = None
        self._age(False)

    def _age(self, has_changed: np.ndarray | bool) -> None:
        still = np.where(has_changed, 0, self._still + 1)
        rows, columns = np.nonzero(still == _SETTLED)
        self._still = np.minimum(still, _SETTLED)
        for maps, behind, side in zip(self.planes, self.background, _BLOCKS, strict=True) if len(rows) else ():
            shape = -1, len(still), side, still.shape[1], side
            behind.reshape(shape)[:, rows, :, columns] = maps.reshape(shape)[:, rows, :, columns]
