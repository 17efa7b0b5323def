"""From frames to the packets of a `.vcm` clip."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain

import torch

from vcm.codec.entropy.fixed_point import UNIT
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
    End,
    Entry,
    Objects,
    Packet,
    Pictures,
    storable_rate,
)
from vcm.codec.stream.container import Kind, check_size, stored_quality
from vcm.codec.stream.uses import MACHINE_USES, parse_uses
from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels
from vcm.data.images import size_of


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
        names = parse_uses(uses)
        for name in names - {"picture", "all"}:
            if MACHINE_USES[name] != Kind.OBJECTS:
                raise UsageError(f"a clip has only the objects and picture layers, so it cannot serve {name}")
        objects, picture = (
            stored_quality(quality),
            stored_quality(quality if picture_quality is None else picture_quality),
        )
        return cls(
            objects if names != {"picture"} else None, picture if names & {"picture", "all"} else None, period, step
        )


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
        gap, self.last_frame = number - self.last_frame, number
        if intra or self._temporal is None:
            payload, quantised = self._layer.compress(latent, self._quality)
            self._memory = Memory.after_intra(quantised * UNIT)
            return Objects(number, 0, payload)
        payload, self._memory = self._temporal.compress(latent, self._memory, self._quality, gap)
        return Objects(number, gap, payload)


def encode_frames(model: Model, frames: Iterable[Pixels], rate: Fraction, plan: ClipPlan) -> Iterator[Packet]:
    """A frame's objects packet comes before the next frame is read. A period's pictures come at its end."""
    frames = iter(frames)
    first = next(frames, None)
    if first is None:
        raise VcmError("a clip needs at least one frame")
    size, step = size_of(first), plan.frame_step
    check_size(size)
    objects = _ObjectsEncoder(model, plan.quality, plan.intra_period > 1 or step > 1) if plan.quality else None
    ids = objects.ids if objects else (NO_DECODER, NO_DECODER)
    entry = Entry(1, size, storable_rate(rate), step, plan.quality, *ids, plan.picture_quality)
    period = -(-plan.intra_period // step) * step
    pictures = None
    with ExitStack() as running:
        for number, frame in enumerate(chain([first], frames), 1):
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
            if objects and (number - 1) % step == 0:
                yield objects.packet(number, frame, intra=number == entry.frame)
            if pictures:
                pictures.add(frame)
        if objects and objects.last_frame != number:  # So that tracks have an end to be interpolated to.
            yield objects.packet(number, frame, intra=False)
        if pictures:
            yield Pictures(entry.frame, number + 1 - entry.frame, pictures.finish())
        yield End(number)
