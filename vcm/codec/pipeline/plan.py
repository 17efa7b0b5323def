"""Choosing the layers of a new stream, and their qualities, from what it is for."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from vcm.codec.bitstream.headers import LayerHeader, stored_quality
from vcm.codec.layers.table import LAYERS, LayerKind, Shows, all_uses, imported, kind_named, parse_uses
from vcm.codec.model import Model
from vcm.core.errors import UsageError, VcmError, VcmWarning, unknown

PictureCodec = Literal["learned", "alone", "vvc", "h264"]
"""`learned` is a refinement of the base if the model has one, and `alone` is a trellis picture with no base."""


def default_uses(model: Model) -> set[str]:
    """The one scalable stream, and any feature layer that the user's own weights were made for."""
    built_on = (kind for kind in LAYERS if any(model.builds_on(one.decoder_id) for one in model.choices(kind.name)))
    return {"machines", "picture"} | {kind.made_for[0] for kind in built_on}


def default_clip_plan(model: Model, picture_codec: str | None, has_inter_frames: bool) -> "Plan":
    """What keeps up with a camera: the base, and a picture in H.264."""
    if picture_codec is None and Plan(model, ()).can_code(kind_named("picture-h264")):
        picture_codec = "h264"
    return plan_for(model, default_uses(model) & {*all_uses(in_clips=True)}, picture_codec, True, has_inter_frames)


@dataclass(frozen=True)
class Plan:
    """The kinds of layer that a stream is to hold. The layers that they depend on are added by `headers`."""

    model: Model
    for_machines: tuple[LayerKind, ...]
    picture: LayerKind | None = None
    has_inter_frames: bool = False

    def _default(self, kind: LayerKind) -> float:
        return (self.has_inter_frames and kind.default_inter_quality) or kind.default_quality

    def _headers(self, kind: LayerKind, quality: float | None) -> list[LayerHeader]:
        quality = self._default(kind) if quality is None else stored_quality(quality)
        return imported(kind.codec).headers(self.model, kind, quality, self.has_inter_frames)

    def headers(
        self, quality: float | None = None, picture_quality: float | None = None, below: float | None = None
    ) -> tuple[LayerHeader, ...]:
        """`below` is the quality of a layer that is there only to predict another."""
        layers = [layer for kind in self.for_machines for layer in self._headers(kind, quality)]
        if self.picture:
            layers += self._headers(self.picture, quality if picture_quality is None else picture_quality)
        for layer in layers:  # It grows as it is gone through.
            if layer.kind.depends_on not in (None, *(one.kind.name for one in layers)):
                kind = kind_named(str(layer.kind.depends_on))
                # Features predict a picture poorly, and a base that is finer than its picture is wasted.
                usual = 1.0 if kind.shows == Shows.PREVIEW else min(self._default(kind), layer.quality)
                layers += self._headers(kind, below if below and kind.shows != Shows.PREVIEW else usual)
        return tuple(sorted(layers, key=lambda layer: layer.kind.order))

    def can_code(self, kind: LayerKind) -> bool:
        try:
            return bool(self._headers(kind, None))
        except VcmError:
            return False


def picture_kind(plan: Plan, codec: str | None, is_clip: bool) -> LayerKind:
    """The first kind that the model can code of those that the codec's name allows, or else the first of them."""
    choices: dict[str | None, tuple[str, ...]]
    if is_clip:
        choices = {None: ("picture-vvc", "refinement"), "learned": ("refinement",), "vvc": ("picture-vvc",)}
        choices["h264"] = ("picture-h264",)
    else:
        retired = ("picture", "picture-alone") if plan.model.choices("picture") else ()
        learned = *retired, "refinement", "picture-trellis"
        choices = {None: learned, "learned": learned, "alone": ("picture-trellis",), "vvc": ("picture-vvc",)}
    if codec not in choices:
        known = [name for name in get_args(PictureCodec) if name in choices]
        raise UsageError(unknown("picture codec" + " for a clip" * is_clip, str(codec), known))
    kinds = list(map(kind_named, choices[codec]))
    return next(filter(plan.can_code, kinds), kinds[0])


def plan_for(
    model: Model,
    uses: str | Iterable[str],
    picture_codec: str | None = None,
    is_clip: bool = False,
    has_inter_frames: bool = False,
) -> Plan:
    """The use `all` leaves out the layers that the model cannot code. Any other use must be served."""
    names, empty = parse_uses(uses), Plan(model, (), None, has_inter_frames)
    for name in sorted(names - {*all_uses(is_clip), "all"}):
        raise UsageError(f"a clip cannot serve {name}, only: {', '.join(all_uses(is_clip))}")
    if "custom" in names and not model.choices("custom"):
        raise VcmError("the use `custom` needs a model with a feature layer of your own")
    kinds = [kind for kind in LAYERS if kind.shows != Shows.FOR_PEOPLE and (kind.in_clips or not is_clip)]
    kinds = [kind for kind in kinds if names & set(kind.made_for) or ("all" in names and empty.can_code(kind))]
    is_asked = picture_codec not in (None, "learned") or names & {"picture", "all"}  # Asking imports torch.
    picture = picture_kind(empty, picture_codec, is_clip) if is_asked else None
    if picture and "picture" not in names and not picture_codec and not empty.can_code(picture):
        message = "the clip has no picture layer: there is no VVC encoder, and the model has no refinement"
        warnings.warn(message, VcmWarning, stacklevel=2)
        picture = None
    return Plan(model, tuple(kinds), picture if names & {"picture", "all"} else None, has_inter_frames)
