"""From frames to the packets of a `.vcm` clip."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain

import torch

from vcm.codec.blank import without_blank
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.temporal import Memory
from vcm.codec.model import Model
from vcm.codec.standard.vvc import VvencEncoder, qp_of_quality
from vcm.codec.standard.vvc_clips import CLOSED_PERIOD, SequenceEncoder
from vcm.codec.stream.clip_container import (
    DEFAULT_INTRA_PERIOD,
    MAX_FRAME_STEP,
    MAX_FRAMES,
    MAX_INTRA_PERIOD,
    NO_DECODER,
    Clock,
    End,
    Entry,
    Objects,
    Packet,
    Pictures,
    storable_rate,
)
from vcm.codec.stream.clip_timing import Pacer
from vcm.codec.stream.container import Kind, check_size, stored_quality
from vcm.codec.stream.uses import clip_kinds, parse_uses
from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.core.types import Pixels
from vcm.data.images import size_of
from vcm.data.video.clip import TimedFrame, time_tolerance
from vcm.system.programs import NoEncoderError


@dataclass(frozen=True)
class ClipPlan:
    """A layer whose quality is None is left out."""

    quality: float | None
    picture_quality: float | None = None
    intra_period: int = DEFAULT_INTRA_PERIOD
    frame_step: int = 1

    def __post_init__(self) -> None:
        for name, most in (("intra_period", MAX_INTRA_PERIOD), ("frame_step", MAX_FRAME_STEP)):
            if not 1 <= getattr(self, name) <= most:
                raise UsageError(f"the {name.replace('_', ' ')} must be from 1 to {most}, not {getattr(self, name)}")

    @classmethod
    def for_uses(
        cls, uses: str | Iterable[str], quality: float, picture_quality: float | None, period: int, step: int
    ) -> "ClipPlan":
        """With no VVC encoder, `all` is what can be had. A picture that was asked for by name is an error."""
        names = parse_uses(uses)
        kinds = clip_kinds(names)
        objects, picture = map(stored_quality, (quality, quality if picture_quality is None else picture_quality))
        plan = cls(
            objects if Kind.OBJECTS in kinds else None, picture if Kind.PICTURE_VVC in kinds else None, period, step
        )
        try:
            if plan.picture_quality:
                VvencEncoder()
        except NoEncoderError as error:
            if "picture" in names:
                raise
            warnings.warn(f"the clip has no picture layer, and decodes to a preview: {error}", VcmWarning, stacklevel=2)
            return replace(plan, picture_quality=None)
        return plan


class _ObjectsEncoder:
    def __init__(self, model: Model, quality: float, inter: bool) -> None:
        self._layer, self._quality, self._device = model.objects, quality, model.device
        self._network = model.network(self._layer.design.network)
        self._temporal = model.temporal_of(self._layer) if inter else None
        self.ids = self._layer.decoder_id, self._temporal.decoder_id if self._temporal else NO_DECODER
        self.last_frame = 0

    @torch.inference_mode()
    @torch.autocast("cpu", enabled=False)
    def packet(self, number: int, frame: Pixels, intra: bool) -> Objects:
        features = self._network.front(self._network.preprocess(frame).to(self._device))
        latent = self._layer.analyse(features, self._network.input_size(size_of(frame)), self._quality)
        latent = without_blank(latent, frame)
        gap, self.last_frame = number - self.last_frame, number
        if intra or self._temporal is None:
            payload, quantised = self._layer.compress(latent, self._quality)
            self._memory = Memory.after_intra(quantised * UNIT)
            return Objects(number, 0, payload)
        payload, self._memory = self._temporal.compress(latent, self._memory, self._quality, gap)
        return Objects(number, gap, payload)


def encode_frames(
    model: Model, frames: Iterable[Pixels | TimedFrame], rate: Fraction, plan: ClipPlan
) -> Iterator[Packet]:
    """A frame's objects packet comes before the next frame is read. A period's pictures come at its end."""
    timed = (frame if isinstance(frame, TimedFrame) else TimedFrame(frame, None) for frame in frames)
    first = next(timed, None)
    if first is None:
        raise VcmError("a clip needs at least one frame")
    size, step = size_of(first.pixels), plan.frame_step
    check_size(size)
    objects = _ObjectsEncoder(model, plan.quality, plan.intra_period > 1 or step > 1) if plan.quality else None
    ids = objects.ids if objects else (NO_DECODER, NO_DECODER)
    entry = Entry(1, size, storable_rate(rate), step, plan.quality, *ids, plan.picture_quality)
    period = -(-plan.intra_period // step) * step
    pictures, pacer = None, Pacer(entry.rate, time_tolerance(entry.rate))
    with ExitStack() as running:
        for number, (frame, time) in enumerate(chain([first], timed), 1):
            if size_of(frame) != size or number > MAX_FRAMES:
                raise VcmError(f"frame {number} is {size_of(frame)}; a clip holds up to {MAX_FRAMES} frames of {size}")
            if (number - 1) % period == 0:
                if pictures:
                    yield Pictures(entry.frame, period, pictures.finish())
                    running.close()
                yield (entry := replace(entry, frame=number))
                if plan.picture_quality:
                    qp = qp_of_quality(plan.picture_quality)
                    pictures = running.enter_context(SequenceEncoder(VvencEncoder(), size, rate, qp, CLOSED_PERIOD))
            if pace := pacer.change_at(number, time, number == entry.frame):
                yield Clock(pace.frame, pace.time, pace.interval)
            if objects and (number - 1) % step == 0:
                yield objects.packet(number, frame, intra=number == entry.frame)
            if pictures:
                pictures.add(frame)
        if objects and objects.last_frame != number:  # So that tracks have an end to be interpolated to.
            yield objects.packet(number, frame, intra=False)
        if pictures:
            yield Pictures(entry.frame, number + 1 - entry.frame, pictures.finish())
        yield End(number)
