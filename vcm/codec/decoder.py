"""From a `.vcm` stream to a picture, or to a task's predictions with no pixels decoded."""

import warnings
from dataclasses import dataclass

import torch

from vcm.codec.layers.head import Head
from vcm.codec.layers.trellis_picture import TrellisPicture
from vcm.codec.layers.wavelet import GREY
from vcm.codec.model import Model
from vcm.codec.standard.vvc import decode_vvc_layer, qp_of_quality
from vcm.codec.stream.container import PICTURE_KINDS, VVC_DECODER_ID, Kind, Layer, Stream
from vcm.codec.stream.uses import MACHINE_USES
from vcm.core.errors import StreamError, UsageError, VcmWarning, unknown
from vcm.core.interfaces import TaskNetwork
from vcm.core.registry import MACHINE_TASKS, sibling_network
from vcm.core.tensors import from_batch
from vcm.core.types import Features, Pixels, Prediction, Size


@dataclass(frozen=True)
class Picture:
    pixels: Pixels
    is_preview: bool
    """True if the stream had no picture layer, and this is the rough picture that its objects layer gives."""


def _decode_vvc(model: Model, coded: Layer, size: Size) -> Pixels:
    pixels = decode_vvc_layer(coded.payload, size)
    if coded.decoder_id == VVC_DECODER_ID:
        return pixels
    try:
        post_filter = model.post_filter_with_id(coded.decoder_id)
    except StreamError:
        message = f"the model lacks the post-filter {coded.decoder_id.hex()}, so the VVC picture is unfiltered"
        warnings.warn(message, VcmWarning, stacklevel=2)
        return pixels
    return post_filter.filtered(pixels, qp_of_quality(coded.quality))


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_picture(model: Model, stream: Stream) -> Picture:
    coded = stream.find(*PICTURE_KINDS)
    if coded is None and stream.find(Kind.OBJECTS) is None:
        raise StreamError("the stream has neither a picture layer nor an objects layer, so it holds no picture")
    if coded is not None and coded.intact().kind == Kind.PICTURE_VVC:
        return Picture(_decode_vvc(model, coded, stream.size), is_preview=False)
    layer = model.picture_decoder(coded) if coded else None
    if isinstance(layer, TrellisPicture):
        assert coded is not None
        return Picture(from_batch(layer.decompress(coded.payload, stream.size, coded.quality)), is_preview=False)
    if layer is not None and layer.design.preview is None:
        prediction = torch.tensor(GREY, device=model.device).expand(1, 3, stream.size.height, stream.size.width)
    else:
        coded_objects = stream.need(Kind.OBJECTS)
        objects, latent = model.read_latent(stream, coded_objects)
        if layer is not None and layer.design.preview != model.preview_of(objects).decoder_id.hex():
            raise StreamError(f"the picture layer needs preview {layer.design.preview}, which this model lacks")
        prediction = model.preview_picture(objects, latent, coded_objects.quality, stream.size)
    if coded is None or layer is None:
        return Picture(from_batch(prediction), is_preview=True)
    return Picture(from_batch(layer.decompress(coded.payload, prediction, coded.quality)), is_preview=False)


@dataclass(frozen=True)
class Route:
    """How a task is served: the layer to read, the head on it if there is one, and the network that finishes."""

    coded: Layer
    head: Head | None
    network: str


def find_route(model: Model, stream: Stream, task: str) -> Route:
    """The user's heads come first, then their own layers, then the task's stock layer."""
    if task == "tracking":
        raise StreamError("the stream is a single image; tracking needs a clip")
    if task not in MACHINE_TASKS:
        raise UsageError(unknown("task", task, MACHINE_TASKS))
    for head in model.heads:
        for coded in stream.layers:
            if head.design.task == task and head.depends_on == coded.decoder_id.hex():
                return Route(coded, head, head.design.network)
    for layer in model.custom_layers_for(task):
        for coded in stream.layers:
            if coded.decoder_id == layer.decoder_id:
                return Route(coded, None, layer.design.network)
    if task not in MACHINE_USES:
        raise StreamError(f"no layer of the stream serves the task {task} with this model; it needs a trained head")
    coded = stream.need(MACHINE_USES[task])
    return Route(coded, None, sibling_network(model.machine_decoder(coded).design.network, task))


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def decode_features(model: Model, stream: Stream, route: Route, network: TaskNetwork) -> Features:
    layer, latent = model.read_latent(stream, route.coded)
    quality, size = route.coded.quality, network.input_size(stream.size)
    if dict(network.feature_shapes) != (route.head or layer).design.features:
        raise UsageError(
            f"the {route.coded.kind.label} layer gives the features of {route.network}, not this network's"
        )
    if route.head is None:
        return layer.synthesise(latent, size, quality)
    aligned = route.head.align(layer, latent, quality, stream.size, model.network(layer.design.network), network)
    return route.head(aligned, quality, size)


def infer_stream(model: Model, stream: Stream, task: str, network_spec: str | None = None) -> list[Prediction]:
    route = find_route(model, stream, task)
    network = model.network(network_spec or route.network)
    if not network.serves(task):
        raise UsageError(f"{network_spec} is a network for {network.task}, not for {task}")
    return network.predict(decode_features(model, stream, route, network), stream.size)
