"""From a `.vcm` stream to a picture, or to a task's predictions."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from vcm.codec.layers.base_head import BaseHead, Framing, aligned
from vcm.codec.layers.post_filter import PostFilter
from vcm.codec.layers.trellis_picture import TrellisPicture
from vcm.codec.layers.wavelet import GREY
from vcm.codec.model import Model
from vcm.codec.routes import Route, find_route, fits
from vcm.codec.standard.vvc import decode_vvc_layer, qp_of_quality
from vcm.codec.stream.container import PICTURE_KINDS, VVC_DECODER_ID, Kind, Layer, Stream
from vcm.core.errors import StreamError, UsageError, VcmWarning
from vcm.core.interfaces import TaskNetwork
from vcm.core.tensors import from_batch
from vcm.core.types import Features, Pixels, Prediction, Size


@dataclass(frozen=True)
class Picture:
    pixels: Pixels
    is_preview: bool
    """True if the stream had no picture for people, and this is its base's, or the rough one of its objects layer."""


def post_filter_named(model: Model, decoder_id: bytes) -> PostFilter | None:
    try:
        return model.post_filter_with_id(decoder_id)
    except StreamError:
        message = f"the model lacks the post-filter {decoder_id.hex()}, so the VVC picture is unfiltered"
        warnings.warn(message, VcmWarning, stacklevel=2)
        return None


def _decode_vvc(model: Model, coded: Layer, size: Size) -> Pixels:
    pixels = decode_vvc_layer(coded.payload, size)
    post_filter = None if coded.decoder_id == VVC_DECODER_ID else post_filter_named(model, coded.decoder_id)
    return post_filter.filtered(pixels, qp_of_quality(coded.quality)) if post_filter else pixels


def _preview(model: Model, stream: Stream, wanted: str | None = None) -> Tensor:
    coded = stream.need(Kind.OBJECTS)
    objects, latent = model.read_latent(stream, coded)
    if wanted not in (None, model.preview_of(objects).decoder_id.hex()):
        raise StreamError(f"the picture layer needs preview {wanted}, which this model lacks")
    return model.preview_picture(objects, latent, coded.quality, stream.size)


def _learned_picture(model: Model, stream: Stream, coded: Layer) -> Tensor:
    if coded.kind == Kind.REFINEMENT:
        picture, given = model.refinement_decoder(stream, coded)
        return picture.decompress(coded.payload, stream.size, coded.quality, given)
    layer = model.picture_decoder(coded)
    if isinstance(layer, TrellisPicture):
        return layer.decompress(coded.payload, stream.size, coded.quality)
    if layer.design.preview is None:
        prediction = torch.tensor(GREY, device=model.device).expand(1, 3, stream.size.height, stream.size.width)
    else:
        prediction = _preview(model, stream, layer.design.preview)
    return layer.decompress(coded.payload, prediction, coded.quality)


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_base_picture(model: Model, stream: Stream) -> Pixels:
    base, latent = model.read_base(stream)
    return from_batch(base.picture(latent))


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_picture(model: Model, stream: Stream) -> Picture:
    if coded := stream.find(*PICTURE_KINDS):
        if coded.intact().kind == Kind.PICTURE_VVC:
            return Picture(_decode_vvc(model, coded, stream.size), is_preview=False)
        return Picture(from_batch(_learned_picture(model, stream, coded)), is_preview=False)
    if stream.find(Kind.BASE):
        return Picture(decode_base_picture(model, stream), is_preview=True)
    if stream.find(Kind.OBJECTS):
        return Picture(from_batch(_preview(model, stream)), is_preview=True)
    raise StreamError("the stream has neither a picture layer, a base nor an objects layer, so it holds no picture")


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_features(model: Model, stream: Stream, route: Route, network: TaskNetwork) -> Features:
    if not fits(model, route, network):
        raise UsageError(
            f"the {route.coded.kind.label} layer gives the features of {route.network}, not this network's"
        )
    quality, size = route.coded.quality, network.input_size(stream.size)
    if isinstance(route.head, BaseHead):
        return route.head(aligned(*model.read_base(stream), Framing.of(network, stream.size)), size)
    layer, latent = model.read_latent(stream, route.coded)
    if route.head is None:
        return layer.synthesise(latent, size, quality)
    maps = route.head.align(layer, latent, quality, stream.size, model.network(layer.design.network), network)
    return route.head(maps, quality, size)


def infer_stream(model: Model, stream: Stream, task: str, network_spec: str | None = None) -> list[Prediction]:
    route = find_route(model, stream, task, network_spec)
    on_base = route.coded.kind == Kind.BASE
    if on_base and route.head is None:
        return model.any_network(route.network).predict(decode_base_picture(model, stream), stream.size)
    network = model.network(route.network if on_base else network_spec or route.network)
    return network.predict(decode_features(model, stream, route, network), stream.size)
