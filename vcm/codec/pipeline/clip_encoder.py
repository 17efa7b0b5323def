"""Choosing the layers of a `.vcm` clip, and their coders."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
import torch

from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD, NO_DECODER, Entry, Packet, storable_rate
from vcm.codec.bitstream.clip_writer import Coders, FrameCoder, check_pacing, clip_packets
from vcm.codec.bitstream.container import stored_quality
from vcm.codec.bitstream.uses import clip_layers, parse_uses
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base.coder import DEFAULT_VIEW
from vcm.codec.layers.base.frames import BaseFrames
from vcm.codec.layers.features.blank import without_blank
from vcm.codec.layers.features.motion import find_vectors, luma_of
from vcm.codec.layers.features.temporal import Memory
from vcm.codec.layers.picture.frames import PictureFrames
from vcm.codec.layers.vvc.clips import CLOSED_PERIOD, SequenceEncoder
from vcm.codec.layers.vvc.pictures import VvencEncoder, qp_of_quality
from vcm.codec.pipeline.model import Model
from vcm.core.boxes import Box
from vcm.core.errors import UsageError, VcmWarning, unknown
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.data.video.clip import TimedFrame
from vcm.system.programs import NoEncoderError

_PICTURE_CODECS = ("learned", "vvc")


@dataclass(frozen=True)
class ClipPlan:
    """A layer whose quality is None is left out. `quality` is the objects layer's."""

    quality: float | None
    picture_quality: float | None = None
    intra_period: int = DEFAULT_INTRA_PERIOD
    frame_step: int = 1
    base_quality: float | None = None
    picture_is_learned: bool = False
    view: int = DEFAULT_VIEW
    regions: Callable[[Pixels], Sequence[Box]] | None = None

    def __post_init__(self) -> None:
        check_pacing(self.intra_period, self.frame_step)

    @property
    def has_inter_frames(self) -> bool:
        return self.intra_period > 1 or self.frame_step > 1


def plan_for(
    model: Model,
    uses: str | Iterable[str],
    quality: float,
    picture_quality: float | None,
    codec: str | None,
    pacing: ClipPlan,
) -> ClipPlan:
    """The picture is VVC if there is an encoder for that, else learned. If neither can be had, `all` goes without."""
    if codec not in (None, *_PICTURE_CODECS):
        raise UsageError(unknown("picture codec for a clip", str(codec), _PICTURE_CODECS))
    names, layers = parse_uses(uses), clip_layers(uses)
    machines, picture = map(stored_quality, (quality, quality if picture_quality is None else picture_quality))

    def can_code(layer: str) -> bool:
        return not pacing.has_inter_frames or model.inter(layer) is not None

    has_base = "machines" in names or ("base" in layers and model.base is not None and can_code("base"))
    if "picture" in layers and codec != "learned":
        try:
            VvencEncoder()
        except NoEncoderError as error:
            if not codec and model.refinement and can_code("base") and can_code("picture"):
                codec = "learned"
            elif codec or "picture" in names:
                raise
            else:
                warnings.warn(
                    f"the clip has no picture layer, and decodes to a preview: {error}", VcmWarning, stacklevel=2
                )
                layers -= {"picture"}
    is_learned = "picture" in layers and codec == "learned"
    return replace(
        pacing,
        quality=machines if "objects" in layers else None,
        picture_quality=picture if "picture" in layers else None,
        base_quality=machines if has_base else min(machines, picture) if is_learned else None,
        picture_is_learned=is_learned,
    )


class _ObjectsEncoder:
    def __init__(self, model: Model, quality: float, inter: bool) -> None:
        self._layer, self._quality, self._device = model.objects, quality, model.device
        self._network = model.network(self._layer.design.network)
        self._temporal = model.temporal_of(self._layer) if inter else None
        self.ids = self._layer.decoder_id, self._temporal.decoder_id if self._temporal else NO_DECODER
        self._luma: np.ndarray | None = None

    @torch.inference_mode()
    @torch.autocast("cpu", enabled=False)
    def __call__(self, frame: Pixels, gap: int) -> bytes:
        batch = self._network.preprocess(frame)
        features, size = self._network.front(batch.to(self._device)), self._network.input_size(size_of(frame))
        latent = without_blank(self._layer.analyse(features, size, self._quality), frame)
        before, self._luma = self._luma, luma_of(batch)[0] if self._temporal and self._temporal.mover else None
        if not gap or self._temporal is None:
            payload, quantised = self._layer.compress(latent, self._quality)
            self._memory = Memory.after_intra(quantised * UNIT)
            return payload
        vectors = None
        if before is not None and self._luma is not None:
            vectors = find_vectors(self._luma, before, latent, self._memory.motion.vectors)
        payload, self._memory = self._temporal.compress(latent, self._memory, self._quality, gap, vectors)
        return payload


def _with_base(model: Model, plan: ClipPlan, quality: float, entry: Entry) -> tuple[Entry, dict[str, FrameCoder]]:
    base, inter = model.need_base(), model.need_inter("base") if plan.has_inter_frames else None
    frames = BaseFrames(base.exact, inter.exact if inter else None, entry.size, quality)
    layers: dict[str, FrameCoder] = {"base": frames.coder(plan.view, plan.regions)}
    entry = replace(entry, base_quality=quality, base_ids=(base.decoder_id, inter.decoder_id if inter else NO_DECODER))
    if not (plan.picture_is_learned and plan.picture_quality):
        return entry, layers
    (picture, refinement), inter = model.need_refinement(), model.need_inter("picture") if inter else None
    pictures = PictureFrames(picture, refinement, inter.exact if inter else None, frames, plan.picture_quality)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def code_picture(frame: Pixels, gap: int) -> bytes:
        return pictures.encode_inter(frame) if gap else pictures.encode_intra(frame)

    ids = refinement.decoder_id, inter.decoder_id if inter else NO_DECODER
    return replace(entry, picture_is_learned=True, picture_ids=ids), layers | {"picture": code_picture}


def _coders(model: Model, rate: Fraction, plan: ClipPlan, size: Size) -> Coders:
    objects = _ObjectsEncoder(model, plan.quality, plan.has_inter_frames) if plan.quality else None
    ids = objects.ids if objects else (NO_DECODER, NO_DECODER)
    entry = Entry(1, size, storable_rate(rate), plan.frame_step, plan.quality, *ids, plan.picture_quality)
    layers: dict[str, FrameCoder] = {"objects": objects} if objects else {}
    if plan.base_quality:
        entry, more = _with_base(model, plan, plan.base_quality, entry)
        layers |= more
    if not plan.picture_quality or plan.picture_is_learned:
        return Coders(entry, layers)
    if post_filter := model.post_filter:
        entry = replace(entry, picture_ids=(post_filter.decoder_id, NO_DECODER))
    qp = qp_of_quality(plan.picture_quality)
    return Coders(entry, layers, partial(SequenceEncoder, VvencEncoder(), size, rate, qp, CLOSED_PERIOD))


def encode_frames(
    model: Model, frames: Iterable[Pixels | TimedFrame], rate: Fraction, plan: ClipPlan
) -> Iterator[Packet]:
    return clip_packets(frames, partial(_coders, model, rate, plan), plan.intra_period)
