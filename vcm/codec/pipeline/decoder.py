"""From a `.vcm` stream to a picture, or to a task's predictions."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vcm.codec.bitstream.container import PICTURE_KINDS, VVC_DECODER_ID, Kind, Layer, Stream
from vcm.codec.blocks.tiles import Tile, scaled
from vcm.codec.layers.base.head import BaseHead, Framing, aligned
from vcm.codec.layers.picture.look import LookName
from vcm.codec.layers.picture.network import TrellisPicture
from vcm.codec.layers.vvc.pictures import decode_vvc_layer, qp_of_quality
from vcm.codec.layers.vvc.post_filter import PostFilter
from vcm.codec.pipeline.model import Model
from vcm.codec.pipeline.routes import Route, find_route, fits
from vcm.codec.wavelet.transform import GREY
from vcm.core.errors import StreamError, UsageError, VcmError, VcmWarning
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


def _decode_vvc(model: Model, coded: Layer, size: Size, window: Tile | None, unfiltered: bool) -> Pixels:
    pixels, is_plain = decode_vvc_layer(coded.payload, size), unfiltered or coded.decoder_id == VVC_DECODER_ID
    post_filter = None if is_plain else post_filter_named(model, coded.decoder_id)
    return post_filter.filtered(pixels, qp_of_quality(coded.quality), window=window) if post_filter else pixels


def _preview(model: Model, stream: Stream, wanted: str | None = None) -> Tensor:
    coded = stream.need(Kind.OBJECTS)
    objects, latent = model.read_latent(stream, coded)
    if wanted not in (None, model.preview_of(objects).decoder_id.hex()):
        raise StreamError(f"the picture layer needs preview {wanted}, which this model lacks")
    return model.preview_picture(objects, latent, coded.quality, stream.size)


def _learned_picture(model: Model, stream: Stream, coded: Layer, name: LookName | None, window: Tile | None) -> Tensor:
    is_refinement = coded.kind == Kind.REFINEMENT
    layer, given = model.refinement_decoder(stream, coded) if is_refinement else (model.picture_decoder(coded), None)
    if isinstance(layer, TrellisPicture):
        if name and not (look := model.look(name, layer)):
            raise VcmError(f"the model has no {name} decoder for this picture layer; train one with the recipe look")
        return layer.decompress(coded.payload, stream.size, coded.quality, given, look if name else None, window)
    if layer.design.preview is None:
        prediction = torch.tensor(GREY, device=model.device).expand(1, 3, stream.size.height, stream.size.width)
    else:
        prediction = _preview(model, stream, layer.design.preview)
    return layer.decompress(coded.payload, prediction, coded.quality, window)


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_base_picture(model: Model, stream: Stream, window: Tile | None = None) -> Pixels:
    base, latent = model.read_base(stream)
    return from_batch(base.picture(latent, window))


def _window(crop: Sequence[int], size: Size) -> Tile:
    if len(crop) != 4 or any(value != int(value) for value in crop):
        raise UsageError(f"a crop is four whole numbers, x, y, width and height, not {crop}")
    x, y, width, height = map(int, crop)
    if min(x, y, width - 1, height - 1) < 0 or x + width > size.width or y + height > size.height:
        raise VcmError(f"the crop {x},{y},{width},{height} does not lie within the {size} picture")
    return slice(y, y + height), slice(x, x + width)


def _whole(model: Model, stream: Stream, look: LookName | None, window: Tile | None, unfiltered: bool) -> Picture:
    coded = stream.find(*PICTURE_KINDS)
    if look and (coded is None or coded.kind not in (Kind.PICTURE_TRELLIS, Kind.REFINEMENT)):
        raise StreamError(f"{look} decodes a refinement or a trellis picture, and the stream has neither")
    if coded:
        if coded.intact().kind == Kind.PICTURE_VVC:
            return Picture(_decode_vvc(model, coded, stream.size, window, unfiltered), is_preview=False)
        return Picture(from_batch(_learned_picture(model, stream, coded, look, window)), is_preview=False)
    if stream.find(Kind.BASE):
        return Picture(decode_base_picture(model, stream, window), is_preview=True)
    if stream.find(Kind.OBJECTS):
        return Picture(from_batch(_preview(model, stream)), is_preview=True)
    raise StreamError("the stream has neither a picture layer, a base nor an objects layer, so it holds no picture")


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_picture(
    model: Model,
    stream: Stream,
    look: LookName | None = None,
    crop: Sequence[int] | None = None,
    unfiltered: bool = False,
) -> Picture:
    """`crop` is in the source's pixels, even if the picture is enlarged."""
    window = None if crop is None else _window(crop, stream.size)
    picture = _whole(model, stream, look, window, unfiltered)
    return (
        replace(picture, pixels=picture.pixels[scaled(window, 1 + (look == "upscale"))].copy()) if window else picture
    )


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


def infer_stream(
    model: Model, stream: Stream, task: str, network_spec: str | None = None, skip_head: bool = False
) -> list[Prediction]:
    route = find_route(model, stream, task, network_spec, skip_head)
    on_base = route.coded.kind == Kind.BASE
    if on_base and route.head is None:
        return model.any_network(route.network).predict(decode_base_picture(model, stream), stream.size)
    network = model.network(route.network if on_base else network_spec or route.network)
    return network.predict(decode_features(model, stream, route, network), stream.size)
