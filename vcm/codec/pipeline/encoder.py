"""From an image to a `.vcm` stream."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from vcm.codec.bitstream.container import (
    DEFAULT_QUALITY,
    PICTURE_KINDS,
    VVC_DECODER_ID,
    Kind,
    Layer,
    Stream,
    check_size,
    stored_quality,
)
from vcm.codec.bitstream.rate_control import nearest_rate
from vcm.codec.bitstream.uses import MACHINE_USES, parse_uses
from vcm.codec.layers.base.coder import DEFAULT_VIEW, BaseLatent, halvings_for, view_of
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.features.blank import without_blank
from vcm.codec.layers.features.effort import MAX_EFFORT, optimise_for_task, optimise_picture
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.picture.effort import optimise_trellis_picture
from vcm.codec.layers.picture.network import TrellisPicture, analyse
from vcm.codec.layers.vvc.pictures import VvencEncoder, qp_of_quality
from vcm.codec.pipeline.model import Model, kind_of
from vcm.codec.wavelet.transform import GREY
from vcm.core.boxes import Box
from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.registry import sibling_network
from vcm.core.tensors import to_batch
from vcm.core.types import Features, Pixels
from vcm.data.images import size_of

PictureCodec = Literal["learned", "alone", "vvc"]
"""`learned` is a refinement of the base if the model has one, and `alone` is a trellis picture with no base."""


class Attention(NamedTuple):
    """What the base should keep."""

    view: int = DEFAULT_VIEW
    regions: Sequence[Box] | None = None


class ImageEncoder:
    """Codes the layers of one image. Each is coded once, however many streams are tried."""

    def __init__(
        self, model: Model, image: Pixels, effort: int = 0, task: str | None = None, attention: Attention | None = None
    ) -> None:
        self._model, self._image, self._effort, self._task = model, image, effort, task
        self.size = size_of(image)
        check_size(self.size)
        self._attention = attention or Attention()
        self._halvings = halvings_for(self.size, self._attention.view)
        self._bases: dict[float, tuple[Layer, BaseLatent]] = {}
        self._fronts: dict[str, Features] = {}
        self._coded: dict[tuple[FeatureNetwork, float, bool], tuple[Layer, Tensor]] = {}

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def stream(
        self,
        layers: Sequence[FeatureNetwork | BaseNetwork],
        quality: float,
        picture_codec: PictureCodec | None = None,
        picture_quality: float = DEFAULT_QUALITY,
    ) -> bytes:
        """A refinement's base is at `quality`, whether or not it is among `layers`."""
        quality = stored_quality(quality)
        coded = [
            self._base(quality)[0] if isinstance(layer, BaseNetwork) else self._machine_layer(layer, quality, True)[0]
            for layer in layers
        ]
        if picture_codec:
            has_objects = any(layer.kind == Kind.OBJECTS for layer in coded)
            picture = self._picture_layers(picture_codec, stored_quality(picture_quality), quality, has_objects)
            coded += [layer for layer in picture if layer not in coded]
        # The picture comes last, so that a stream that is cut short still serves machines.
        coded.sort(key=lambda layer: (layer.kind in PICTURE_KINDS, layer.kind))
        return Stream(self.size, tuple(coded)).to_bytes()

    @cached_property
    def _view(self) -> np.ndarray:
        return view_of(self._image, self._halvings)

    def _base(self, quality: float) -> tuple[Layer, BaseLatent]:
        if quality not in self._bases:
            base = self._model.need_base()
            payload, latent = base.exact.encode(self._view, self.size, self._halvings, quality, self._attention.regions)
            self._bases = {quality: (Layer(Kind.BASE, quality, base.decoder_id, payload), latent)}
        return self._bases[quality]

    def _trellis_layers(self, layer: TrellisPicture, quality: float, base_quality: float | None) -> list[Layer]:
        picture, refinement = to_batch(self._image).contiguous(), self._model.refinement
        kind, decoder_id, needed, given = Kind.PICTURE_TRELLIS, layer.decoder_id, [], None
        if refinement and base_quality:
            base, latent = self._base(base_quality)
            kind, decoder_id, needed = Kind.REFINEMENT, refinement.decoder_id, [base]
            given = refinement.given(latent, quality)
        if self._effort:
            payload = optimise_trellis_picture(layer, picture, quality, self._effort, given)
        else:
            payload = layer.compress(*analyse(picture, quality), quality, given)
        return [*needed, Layer(kind, quality, decoder_id, payload)]

    def _features(self, spec: str) -> Features:
        if spec not in self._fronts:
            network = self._model.network(spec)
            self._fronts[spec] = network.front(network.preprocess(self._image).to(self._model.device))
        return self._fronts[spec]

    def _machine_layer(self, layer: FeatureNetwork, quality: float, effort: bool) -> tuple[Layer, Tensor]:
        if (layer, quality, effort) not in self._coded:
            self._coded[layer, quality, effort] = self._code_machine_layer(layer, quality, effort)
        return self._coded[layer, quality, effort]

    def _code_machine_layer(self, layer: FeatureNetwork, quality: float, effort: bool) -> tuple[Layer, Tensor]:
        spec = layer.design.network
        features, size = self._features(spec), self._model.network(spec).input_size(self.size)
        if effort and self._effort:
            serves_task = MACHINE_USES.get(self._task or "") == kind_of(layer)
            teacher = self._model.network(sibling_network(spec, self._task) if serves_task else spec)
            latent = optimise_for_task(layer, teacher, features, size, quality, self._effort)
        else:
            latent = layer.analyse(features, size, quality)
        if kind_of(layer) == Kind.OBJECTS:
            latent = without_blank(latent, self._image)
        payload, quantised = layer.compress(latent, quality)
        return Layer(kind_of(layer), quality, layer.decoder_id, payload), quantised

    def _picture_layers(self, codec: PictureCodec, quality: float, under: float, has_objects: bool) -> list[Layer]:
        """`under` is the other layers' quality. An objects layer that nobody asked for is as small as it can be."""
        if codec == "vvc":
            payload = VvencEncoder().encode(self._image, qp_of_quality(quality))
            post_filter = self._model.post_filter
            return [
                Layer(Kind.PICTURE_VVC, quality, post_filter.decoder_id if post_filter else VVC_DECODER_ID, payload)
            ]
        layer = self._model.trellis_picture if codec == "alone" else self._model.picture
        if isinstance(layer, TrellisPicture):
            layers = self._trellis_layers(layer, quality, under if codec == "learned" else None)
            if codec == "learned" and not has_objects and self._model.builds_on_objects:
                # Such models rely on the objects layer that the first release put under every picture.
                layers.append(self._machine_layer(self._model.objects, 1.0, False)[0])
            return layers
        picture = to_batch(self._image).contiguous().to(self._model.device)
        if layer.design.preview is None:
            kind, needed, prediction = Kind.PICTURE_ALONE, [], picture.new_tensor(GREY).expand(picture.shape)
        else:
            objects = self._model.objects
            coded, latent = self._machine_layer(objects, under if has_objects else 1.0, has_objects)
            kind, needed = Kind.PICTURE, [coded]
            prediction = self._model.preview_picture(objects, latent, coded.quality, self.size)
        if self._effort:
            picture = optimise_picture(layer, picture, prediction, quality, self._effort)
        return [*needed, Layer(kind, quality, layer.decoder_id, layer.compress(picture, prediction, quality))]


def _machine_layers(model: Model, uses: set[str]) -> list[FeatureNetwork | BaseNetwork]:
    kinds = {kind for use, kind in MACHINE_USES.items() if use in uses or "all" in uses}
    if "custom" in uses and not model.machine_layers(Kind.CUSTOM):
        raise VcmError("the use `custom` needs a model with a machine layer of your own")
    features = [
        layer for kind in sorted(kinds) for layer in model.machine_layers(kind)[: None if kind == Kind.CUSTOM else 1]
    ]
    return [*features, *([model.need_base()] if "machines" in uses or ("all" in uses and model.base) else [])]


def encode_image(
    model: Model,
    image: Pixels,
    uses: str | Iterable[str] = "all",
    quality: float | None = None,
    bpp: float | None = None,
    picture_quality: float | None = None,
    picture_codec: PictureCodec = "learned",
    effort: int = 0,
    attention: Attention | None = None,
) -> bytes:
    names = parse_uses(uses)
    layers, with_picture = _machine_layers(model, names), bool(names & {"picture", "all"})
    fixed, fixed_picture = (None if given is None else stored_quality(given) for given in (quality, picture_quality))
    if picture_codec not in get_args(PictureCodec):
        raise UsageError(unknown("picture codec", picture_codec, get_args(PictureCodec)))
    if not 0 <= effort <= MAX_EFFORT:
        raise UsageError(f"effort must be from 0 to {MAX_EFFORT}, not {effort}")
    refines = with_picture and picture_codec == "learned" and model.refinement is not None
    if attention and not refines and not any(isinstance(layer, BaseNetwork) for layer in layers):
        raise UsageError("regions and the view apply to the base, which this stream lacks; add the use machines")
    task = "segmentation" if names & {"segmentation", "all"} else None
    encoder = ImageEncoder(model, image, effort, task, attention)

    def stream_at(free_quality: float) -> bytes:
        codec = picture_codec if with_picture else None
        # A base that is finer than its picture is wasted, unless it was asked for.
        under = free_quality if layers else min(free_quality, fixed_picture or free_quality)
        return encoder.stream(layers, fixed or under, codec, fixed_picture or free_quality)

    if bpp is None:
        return stream_at(fixed or DEFAULT_QUALITY)
    machines_free = bool(layers) and not fixed
    picture_free = with_picture and not fixed_picture and (bool(layers) or refines or not fixed)
    if not machines_free and not picture_free:
        raise UsageError("every layer has its quality, so bpp has nothing to choose; give one or the other")
    return nearest_rate(stream_at, bpp, encoder.size.pixels)
