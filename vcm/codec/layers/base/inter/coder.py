"""An inter frame's syntax, with no torch. A frame in which nothing changes has no bytes.

area -> motion -> depth and steps -> what is added to the area's prediction, level by level
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.convolution import Weights, under
from vcm.codec.inter.motion import BLOCK
from vcm.codec.layers.base.inter.area import SIDE, Area
from vcm.codec.layers.base.inter.conditions import PASSES, STATES, Conditions, Steps
from vcm.codec.layers.base.inter.exact_model import ExactConditionalModel
from vcm.codec.layers.base.inter.scene import COLOUR_LEVEL, Planes, Scene, in_blocks
from vcm.codec.wavelet.correction import Conditioning
from vcm.codec.wavelet.exact_coder import ExactCoder, Given
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Pyramid
from vcm.core.errors import StreamError

_FIELD_BITS = 4


class Wanted(NamedTuple):
    """What an encoder would add to an area's prediction, in steps."""

    low: np.ndarray
    aims: Sequence[Aim]
    finest: int
    """The last level that is coded."""


class Moved(NamedTuple):
    """An area, once its motion is known."""

    area: Area
    planes: Planes
    pyramid: Pyramid
    clues: np.ndarray

    @classmethod
    def of(cls, scene: Scene, area: Area) -> "Moved":
        return cls(area, planes := scene.planes.within(area), planes.pyramid(), area.take(scene.clues()))


def begin_frame(writer: IntervalWriter, scene: Scene, area: Area, vectors: np.ndarray) -> Moved:
    area.write(writer)
    scene.move(scene.motion.write(writer, vectors, in_blocks(area.flags, SIDE // BLOCK)))
    return Moved.of(scene, area)


class AreaCoder:
    """Built from the weights of a `ConditionalNetwork`."""

    def __init__(self, weights: Weights) -> None:
        self._coder = ExactCoder(under(weights, "coder"), PASSES, STATES, ExactConditionalModel)

    def _given(self, known: Conditions) -> Given:
        nothing = np.zeros_like(known.predicted.lows[-1])
        return Given(Conditioning([None], known.prediction), nothing, self._coder.magnitudes, known.whole)

    def write(self, writer: IntervalWriter, scene: Scene, moved: Moved, known: Conditions, wanted: Wanted) -> None:
        """The rest of the frame, after `begin_frame`."""
        fields = np.array([wanted.finest, *known.steps], np.uint8)
        writer.put_bits(np.unpackbits(fields[:, None], 1)[:, -_FIELD_BITS:].ravel()[2:])

        def aims(level: int, tile: tuple[slice, slice], _: np.ndarray) -> Aim:
            return Aim(*(maps[..., *tile] for maps in wanted.aims[level] if maps is not None))

        size = moved.area.size
        levels = self._coder.write(writer, wanted.low, aims, size, known.quality, self._given(known))
        scene.add(moved.area, moved.planes, Planes.of(list(islice(levels, LEVELS - wanted.finest)), size))

    def read(self, payload: bytes, scene: Scene, quality: float) -> None:
        area = Area.read(reader := IntervalReader(payload), *scene.blocks)
        scene.move(scene.motion.read(reader, in_blocks(area.flags, SIDE // BLOCK)))
        bits = np.pad(reader.take_bits(_FIELD_BITS * (1 + len(Steps._fields)) - 2), (2, 0))
        finest, *steps = (bits.reshape(-1, _FIELD_BITS) @ (8, 4, 2, 1)).tolist()
        if finest > COLOUR_LEVEL:
            raise StreamError("the entropy-coded data is damaged")
        moved = Moved.of(scene, area)
        known = Conditions(moved.pyramid, moved.clues, quality, Steps(*steps))
        levels = list(islice(self._coder.read(reader, area.size, quality, self._given(known)), LEVELS - finest))
        reader.finish()
        scene.add(area, moved.planes, Planes.of(levels, area.size))
