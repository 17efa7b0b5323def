"""The encoder's choices for inter frames: the area, the motion, the steps, and what is worth coding."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vcm.codec.entropy.ans import IntervalWriter
from vcm.codec.entropy.compiled import kernel
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.motion import BLOCK
from vcm.codec.inter.motion_search import search
from vcm.codec.layers.base.coder import BaseCoder, BaseLatent, step_size
from vcm.codec.layers.base.inter.area import SIDE, Area
from vcm.codec.layers.base.inter.coder import Wanted, begin_frame
from vcm.codec.layers.base.inter.conditions import Conditions, Steps
from vcm.codec.layers.base.inter.period import Period
from vcm.codec.layers.base.inter.scene import COLOUR_LEVEL, FINENESS, Planes, in_blocks, widened
from vcm.codec.layers.base.inter.source import Source
from vcm.codec.layers.base.regions import steered
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Pyramid, level_shape
from vcm.core.arrays import maxima_of_four
from vcm.core.boxes import Box
from vcm.core.types import Pixels

STEPS = Steps(finest=9, fine=7, luma=6, colour=4)
"""Coarser than an intra frame's, on which a whole period leans."""

_FINER_BY_QUALITY = (4, 5, 6), (1, 2, 6)
"""They come down until a frame is as accurate as if coded alone. Above quality 5, the intra frame stays at 6."""
_CASCADE = (-2, 1, 1, 1)
_CASCADE_FROM_FPS, _CASCADE_BELOW_QUALITY = 10, 3.5
"""Three frames lean on each finer one. That pays only where frames are much alike."""

_MOTION_LAMBDA = 2.0
"""The worth of a bit, in absolute errors of luma, in steps."""
_BLOCK_LEVEL = 3
"""It has one coefficient for each block of motion."""
_LOUD = 1.7
"""In a level's own steps. No quantiser codes a lone value that is smaller."""
_UNCHANGED = 0.5
"""What the gate is multiplied by where the source has not changed, since that has had its turn."""
_SPARSEST = 14
_LOW_DEAD_ZONE = 1.6
_MAPS_A_SECOND, _LONGEST_MAP_LIFE = 4, 8
"""An importance map serves for a few frames, until objects may have left their places in it."""
_FOCUS = 1.4
"""A factor for the object map's strength. Changes of the background matter little."""


@kernel
def _aim(source: np.ndarray, known: np.ndarray, gates: np.ndarray, shares: np.ndarray, loud: float) -> int:
    """Turns the source into what is lacking, in steps, and the gates into its weights. Gives the count of loud values.

    What lies between the source and the gated source is good enough. Opening a gate beyond 1 would overshoot.
    """
    count, side = 0, source.shape[1] // len(shares)
    for band in range(len(source)):
        for y in range(source.shape[1]):
            values, before, weights = source[band, y], known[band, y], gates[band, y]
            for x in range(len(values)):
                value, gate = values[x], weights[x]
                nearest = min(max(before[x], min(value, value * gate)), max(value, value * gate))
                values[x], weights[x] = (nearest - before[x]) * np.float32(1 / UNIT), min(gate, np.float32(1))
            for column, share in enumerate(shares[y // side]):
                for x in range(column * side, (column + 1) * side * (share < 1)):
                    weights[x] *= share
            for x in range(len(values)):
                count += abs(values[x] * weights[x]) > loud
    return count


def _wanted(source: Pyramid, predicted: Pyramid, gates: list[np.ndarray], shares: np.ndarray, steps: Steps) -> Wanted:
    """`source` and `gates` are overwritten."""
    low, finest = (source.lows[-1] - predicted.lows[-1]) / UNIT, COLOUR_LEVEL
    for level, octaves in zip(range(LEVELS), np.resize(steps.octaves(), LEVELS), strict=True):
        own = (maps[level][0] for maps in (source.details, predicted.details, gates))
        if level > _BLOCK_LEVEL:
            shares = maxima_of_four(shares)
        # A level must hold a few changes to be worth its time, and what it costs to say that the rest are none.
        if _aim(*own, shares[0, 0], np.float32(_LOUD * 2**octaves)) > gates[level].size >> _SPARSEST:
            finest = min(finest, level)
    return Wanted(low * (abs(low) > _LOW_DEAD_ZONE), list(map(Aim, source.details, gates)), finest)


def steps_for(quality: float, fps: float, age: int) -> Steps:
    is_cascade = fps >= _CASCADE_FROM_FPS and quality < _CASCADE_BELOW_QUALITY
    shift = is_cascade * _CASCADE[age % len(_CASCADE)] - round(float(np.interp(quality, *_FINER_BY_QUALITY)))
    return Steps(*(max(0, step + shift) for step in STEPS))


class InterEncoder:
    """For one intra period. `quality` is the layer's, which the intra frame's may exceed."""

    last_work: tuple[Conditions, Wanted] | None = None
    """What it made of the last frame, for training."""
    codes_all = False
    """For training, whose batches need areas of one size."""

    def __init__(
        self, period: Period, intra: Pixels, latent: BaseLatent, base: BaseCoder, quality: float, fps: float = 0
    ) -> None:
        scene, coder = period.scene, period.coder
        self._scene, self._base, self._coder, self._age = scene, base, coder, 0
        self._quality, self._halvings = latent.quality, latent.halvings
        self._steps_at = partial(steps_for, quality, fps)
        self._source = Source(intra, scene.blocks, latent.halvings, step_size(latent.quality))
        self._gated_at = np.full(scene.blocks, -np.inf)
        self._map_life = min(round(fps / _MAPS_A_SECOND), _LONGEST_MAP_LIFE) if fps else _LONGEST_MAP_LIFE
        self._gates = [
            np.ones(
                (1, 3 if level < COLOUR_LEVEL else 9, *(count * SIDE >> level + 1 for count in scene.blocks)),
                np.float32,
            )
            for level in range(LEVELS)
        ]

    def _regate(self, area: Area, planes: Planes, source: Pyramid) -> None:
        lows, details = (list(bands) for bands in source[:2])
        lows[1], details[1] = planes.with_colour(lows[1], details[1])
        lows[1], details[0], details[1] = (maps * np.float32(1 / UNIT) for maps in (lows[1], details[0], details[1]))
        seen = Pyramid(lows, details, source.size)
        for level, gates in enumerate(self._base.gates(seen, self._quality, _FOCUS)):
            area.put(self._gates[level], gates[:, ::3] if level == 1 else gates)
            rows, columns = level_shape(*self._scene.size[::-1], level + 1)
            self._gates[level][:, :, rows + 1 :] = self._gates[level][..., columns + 1 :] = 0
        self._gated_at[area.flags] = self._age

    def encode(self, frame: Pixels, regions: Sequence[Box] | None, steps: Steps | None = None) -> bytes:
        scene, changed, span = self._scene, self._source.changed(frame), SIDE // BLOCK
        self._age, self.last_work = self._age + 1, None
        if not changed.any():
            scene.rest()
            return b""
        area = Area.around(changed.reshape(scene.blocks[0], span, -1, span).max((1, 3)) | self.codes_all)
        self._source.read(frame, area)
        source = (planes := self._source.planes.within(area)).pyramid(exact=False)
        if (self._age - self._gated_at[area.flags]).max() >= self._map_life:
            self._regate(area, planes, source)
        gates = self._gates if regions is None else steered(self._gates, regions, self._halvings)
        weights = np.minimum(gates[_BLOCK_LEVEL][0, ::3].mean(0), 1) / (_MOTION_LAMBDA * UNIT * FINENESS[0])
        weights *= (looked_at := widened(changed)) & in_blocks(area.flags, span)
        now, before, behind = (planes.luma[0, 0] for planes in (self._source.planes, scene.planes, scene.background))
        vectors = search(now, before, scene.motion.vectors, weights, behind)
        moved = begin_frame(writer := IntervalWriter(), scene, area, vectors)
        steps = steps or self._steps_at(self._age)
        known = Conditions(moved.pyramid, moved.clues, self._quality, steps)
        shares = area.take(np.where(looked_at, np.float32(1), np.float32(_UNCHANGED))[None, None])
        wanted = _wanted(source, moved.pyramid, list(map(area.take, gates)), shares, steps)
        self._coder.write(writer, scene, moved, known, wanted)
        self.last_work = known, wanted
        return writer.finish()
