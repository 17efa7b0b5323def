"""A clip's base, frame by frame, under NumPy alone. An intra frame is an image's base, and the others move the last."""

from collections.abc import Callable, Sequence

import numpy as np

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.coder import Forecast, InterCoder, Steps, Wanted
from vcm.codec.inter.motion import Motion
from vcm.codec.inter.motion_search import search
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.layers.base.coder import DEFAULT_VIEW, BaseCoder, BaseLatent, halvings_for, step_size, view_of
from vcm.codec.layers.base.regions import steered
from vcm.codec.wavelet.transform import LEVELS, Bands, Pyramid
from vcm.core.boxes import Box
from vcm.core.errors import StreamError
from vcm.core.types import Pixels, Size

_FINEST_FROM = 4.5
"""Below this quality a view of the usual size does without its finest level, which would take most of the time."""
_BLOCK_LEVEL = 3
"""It has one coefficient a block."""
_MOTION_PRICE = 1.2 * UNIT
"""Of a bit, in absolute errors."""
_GATE_LIFE = 4
"""Frames. What matters in a scene changes slowly."""
EVEN_STEPS = Steps(luma=5, colour=3)
"""Coarser than an intra frame's, on which a whole period leans."""
_FOUR_STEPS = (Steps(luma=4, colour=3), *[Steps(luma=7, colour=6)] * 3)
_STEP_CYCLE = (Steps(luma=1, colour=1), *(_FOUR_STEPS * 4)[1:])
"""By age. Three frames lean on each fine one, which pays only at low rates.

The finest restores what the coarse ones let go stale.
"""
_EVEN_FROM = 3.5


class BaseFrames:
    """Encodes or decodes. After each frame, `latent`, `reference` and `motion` are those of that frame."""

    latent: BaseLatent
    reference: Reference
    motion: Motion
    steps: Steps | None = None
    """Replaces the encoder's own choice for inter frames."""

    def __init__(self, coder: BaseCoder, inter: InterCoder | None, size: Size, quality: float) -> None:
        self._coder, self._inter, self._size, self._quality = coder, inter, size, quality
        self._gates: list[np.ndarray] = []
        self._age = 0
        self.last_work: tuple[Forecast, Wanted] | None = None
        """What the encoder made of its last inter frame, for training."""

    def _begin(self, latent: BaseLatent) -> None:
        self.latent, self._age = latent, 0
        self.motion = Motion.after_intra(*latent.levels[_BLOCK_LEVEL].low.shape[2:])
        self.reference = Reference.after_intra(latent.view, latent.levels, bool(latent.levels[0].details.any()))

    def _forecast(self) -> Forecast:
        return Forecast(self.reference, self.reference.change(self.motion.vectors, 1))

    def _write_motion(self, writer: IntervalWriter, luma: np.ndarray, gates: Sequence[np.ndarray]) -> None:
        weights = np.minimum(gates[_BLOCK_LEVEL][0, ::3].mean(0), 1) / _MOTION_PRICE
        vectors = search(luma, self.reference.levels[0].low[0, 0], self.motion.vectors, weights)
        self.motion = self.motion.write(writer, vectors)

    def _keep(self, reference: Reference) -> None:
        (low, finest), *others = reference.levels
        finest = finest if finest.size else np.zeros((1, 3, *finest.shape[2:]), np.float32)
        self.reference, self.latent = reference, self.latent._replace(levels=[Bands(low[:, :1], finest), *others])

    def encode_intra(self, frame: Pixels, view: int = DEFAULT_VIEW, regions: Sequence[Box] | None = None) -> bytes:
        seen = view_of(frame, halvings := halvings_for(self._size, view))
        may_be_fine = self._quality >= _FINEST_FROM or max(seen.shape) < DEFAULT_VIEW
        payload, latent = self._coder.encode(seen, self._size, halvings, self._quality, regions, may_be_fine)
        self._begin(latent)
        return payload

    def _source(self, frame: Pixels) -> Pyramid:
        halvings, step, is_due = self.latent.halvings, step_size(self._quality), self._age % _GATE_LIFE == 0
        self._age += 1
        if not is_due and not self.reference.levels[0].details.size:
            half = view_of(frame, halvings + 1) * (2 / step)
            rest = Pyramid.of(half, count=LEVELS - 1)
            return Pyramid([half, *rest.lows], [None, *rest.details], self.latent.view)
        source = Pyramid.of(view_of(frame, halvings) * (1 / step), finest_in_colour=False)
        if is_due:
            self._gates = self._coder.gates(source, self._quality)
        return source

    def encode_inter(self, frame: Pixels, regions: Sequence[Box] | None = None) -> bytes:
        assert self._inter is not None
        source, writer = self._source(frame), IntervalWriter()
        gates = self._gates if regions is None else steered(self._gates, regions, self.latent.halvings)
        self._write_motion(writer, source.lows[0][0, 0] * UNIT, gates)
        steps = _STEP_CYCLE[self._age % len(_STEP_CYCLE)] if self._quality < _EVEN_FROM else EVEN_STEPS
        forecast = self._forecast()._replace(steps=self.steps or steps)
        coefficients = Coefficients(source.lows[-1], source.details)
        reference, wanted = self._inter.write(writer, forecast, coefficients, self._quality, gates)
        self._keep(reference)
        self.last_work = forecast, wanted
        return writer.finish()

    def coder(self, view: int, regions: Callable[[Pixels], Sequence[Box]] | None) -> Callable[[Pixels, int], bytes]:
        """For `clip_packets`."""

        def code(frame: Pixels, gap: int) -> bytes:
            boxes = regions(frame) if regions else None
            return self.encode_inter(frame, boxes) if gap else self.encode_intra(frame, view, boxes)

        return code

    def decode(self, payload: bytes, is_intra: bool) -> BaseLatent:
        if is_intra:
            self._begin(self._coder.decode(payload, self._size, self._quality))
            return self.latent
        if self._inter is None:
            raise StreamError("the base has an inter frame, but names no decoder for one")
        self.motion = self.motion.read(reader := IntervalReader(payload))
        self._keep(self._inter.read(reader, self._forecast(), self._quality))
        reader.finish()
        return self.latent
