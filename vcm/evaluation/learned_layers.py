"""The ways in which an evaluation can use our codec: one for each thing that a stream can hold for its reader."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from vcm.codec.bitstream.clip_container import ClipReader, Loss
from vcm.codec.bitstream.container import Kind, Stream, stored_quality
from vcm.codec.bitstream.uses import MACHINE_USES
from vcm.codec.blocks.component import Component
from vcm.codec.layers.features.head import Head
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.picture.network import PICTURE_LAMBDA, REFINEMENT_LAMBDA
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.pipeline.clip_base_decoder import BaseDecoder
from vcm.codec.pipeline.clip_decoder import ObjectsDecoder
from vcm.codec.pipeline.clip_encoder import ClipPlan
from vcm.codec.pipeline.clip_routes import clip_pictures
from vcm.codec.pipeline.decoder import decode_features, decode_picture
from vcm.codec.pipeline.encoder import Attention, ImageEncoder, PictureCodec
from vcm.codec.pipeline.model import Model
from vcm.codec.pipeline.region_sources import Regions
from vcm.codec.pipeline.routes import Route, base_route
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import DecodedFrame, Network, TaskNetwork
from vcm.core.tensors import tensor_digest
from vcm.core.types import Decoded, Pixels


def _described(**parts: Component[Any] | None) -> dict[str, Any]:
    return {
        name: {"decoder_id": part.decoder_id.hex(), "weights": tensor_digest(part.stored_tensors())}
        for name, part in parts.items()
        if part
    }


def _inter_identity(model: Model, layers: list[str]) -> dict[str, Any]:
    if not all(map(model.inter, layers)):
        raise UsageError("vcm: the model has no inter coding for this layer of a clip; give it as model=")
    return _described(**{f"{layer}_inter": model.inter(layer) for layer in layers})


def _refuse(loss: Loss) -> None:
    raise StreamError(str(loss))


class Way(ABC):
    can_be_counted = True
    _model: Model

    @abstractmethod
    def identity(self) -> dict[str, Any]: ...

    def decoder_identity(self) -> dict[str, Any]:
        return {}

    @abstractmethod
    def encode(self, image: Pixels, quality: float) -> bytes: ...

    def decode(self, data: bytes) -> Decoded:
        return decode_picture(self._model, Stream.from_bytes(data)).pixels

    @abstractmethod
    def clip_identity(self, is_predicted: bool) -> dict[str, Any]:
        """What clips add to the identity."""

    @abstractmethod
    def clip_plan(self, quality: float) -> ClipPlan: ...

    @abstractmethod
    def decode_clip(self, reader: ClipReader) -> Iterator[DecodedFrame]: ...


class FullPicture(Way):
    def __init__(
        self, model: Model, codec: PictureCodec, effort: int, objects_quality: float | None, base_quality: float | None
    ) -> None:
        self._model, self._codec, self._effort, self.can_be_counted = model, codec, effort, codec != "vvc"
        self._objects_quality, self._base_quality = objects_quality, base_quality

    def identity(self) -> dict[str, Any]:
        model = self._model
        identity = {"effort": self._effort, "picture_codec": self._codec, "objects_quality": self._objects_quality}
        if self._codec == "vvc":
            parts = _described(objects=model.objects, post_filter=model.post_filter)
            return identity | VvencEncoder().versions() | parts
        if self._codec == "alone":
            identity["bit_price"] = PICTURE_LAMBDA
            return identity | _described(objects=model.objects, picture=model.trellis_picture)
        if model.refinement:
            identity["bit_price"] = REFINEMENT_LAMBDA
            identity |= {"base_quality": self._base_quality, **_described(base=model.base, refinement=model.refinement)}
        return identity | _described(objects=model.objects, picture=model.picture)

    def encode(self, image: Pixels, quality: float) -> bytes:
        layers = [self._model.objects] if self._objects_quality else []
        under = self._objects_quality or self._base_quality or quality
        return ImageEncoder(self._model, image, self._effort).stream(layers, under, self._codec, quality)

    def clip_identity(self, is_predicted: bool) -> dict[str, Any]:
        if self._codec == "alone" or self._effort or self._objects_quality:
            raise UsageError("vcm: a clip's picture is learned or vvc, with no effort or objects layer")
        if self._codec == "vvc":
            return {}
        if not self._model.refinement:
            raise UsageError("vcm: a clip's learned picture needs a model with a base and its refinement")
        return _inter_identity(self._model, ["base", "picture"] * is_predicted)

    def clip_plan(self, quality: float) -> ClipPlan:
        if self._codec == "vvc":
            return ClipPlan(None, quality)
        return ClipPlan(
            None, quality, base_quality=stored_quality(self._base_quality or quality), picture_is_learned=True
        )

    def decode_clip(self, reader: ClipReader) -> Iterator[DecodedFrame]:
        return (DecodedFrame(*pair) for pair in clip_pictures(self._model, reader, _refuse))


class BasePicture(Way):
    """Its streams do not depend on the network, so all networks share them."""

    def __init__(self, model: Model, view: int, regions: Regions | None) -> None:
        self._model, self._base, self._view, self._regions = model, model.need_base(), view, regions

    def identity(self) -> dict[str, Any]:
        regions = {"regions": self._regions.identity()} if self._regions else {}
        return {**_described(base=self._base), "view": self._view, **regions}

    def encode(self, image: Pixels, quality: float) -> bytes:
        attention = Attention(self._view, self._regions.boxes(image) if self._regions else None)
        return ImageEncoder(self._model, image, attention=attention).stream([self._base], quality)

    def clip_identity(self, is_predicted: bool) -> dict[str, Any]:
        return _inter_identity(self._model, ["base"] * is_predicted)

    def clip_plan(self, quality: float) -> ClipPlan:
        regions = self._regions.of_frames(None) if self._regions else None
        return ClipPlan(None, base_quality=quality, view=self._view, regions=regions)

    def decode_clip(self, reader: ClipReader) -> Iterator[DecodedFrame]:
        return BaseDecoder(self._model, reader).pictures(_refuse)


class BaseHeads(BasePicture):
    """Decodes to predictions, since a head may split the network elsewhere than the judge does."""

    def __init__(self, model: Model, view: int, regions: Regions | None, task: str, network: Network) -> None:
        super().__init__(model, view, regions)
        if not (found := base_route(model, self._base.decoder_id, task, network)):
            raise UsageError("vcm: no head on the base fits this network; give one as model=, or use layer=base")
        self._head, self._spec = found

    def decoder_identity(self) -> dict[str, Any]:
        return _described(head=self._head)

    def decode(self, data: bytes) -> Decoded:
        stream, network = Stream.from_bytes(data), self._model.network(self._spec)
        features = decode_features(self._model, stream, Route(stream.layers[0], self._head, self._spec), network)
        return network.predict(features, stream.size)

    def decode_clip(self, reader: ClipReader) -> Iterator[DecodedFrame]:
        network = self._model.network(self._spec)
        for frame in BaseDecoder(self._model, reader).features(self._head, network, _refuse):
            yield frame._replace(decoded=network.predict(frame.decoded, reader.first.size))


def feature_layer_for(model: Model, task: str, network: TaskNetwork) -> tuple[FeatureNetwork, Head | None] | None:
    shapes = dict(network.feature_shapes)
    layers = {layer.decoder_id.hex(): layer for kind in Kind for layer in model.machine_layers(kind)}
    for head in model.heads:
        if head.design.features == shapes and head.design.layer in layers:
            return layers[head.design.layer], head
    kinds = [Kind.CUSTOM, *([MACHINE_USES[task]] if task in MACHINE_USES else [])]
    fitting = (layer for kind in kinds for layer in model.machine_layers(kind) if layer.design.features == shapes)
    return next(((layer, None) for layer in fitting), None)


class FeatureLayer(Way):
    def __init__(
        self, model: Model, layer: FeatureNetwork, head: Head | None, task: str, network: TaskNetwork, effort: int
    ) -> None:
        self._model, self._layer, self._head = model, layer, head
        self._task, self._network, self._effort = task, network, effort

    def identity(self) -> dict[str, Any]:
        identity = {"effort": self._effort, "front": self._model.network(self._layer.design.network).identity()}
        if self._effort:
            identity["effort_for"] = self._network.identity()
        return identity | _described(layer=self._layer, head=self._head)

    def encode(self, image: Pixels, quality: float) -> bytes:
        return ImageEncoder(self._model, image, self._effort, self._task).stream([self._layer], quality)

    def decode(self, data: bytes) -> Decoded:
        stream = Stream.from_bytes(data)
        route = Route(stream.layers[0], self._head, self._layer.design.network)
        return decode_features(self._model, stream, route, self._network)

    def clip_identity(self, is_predicted: bool) -> dict[str, Any]:
        if self._layer is not self._model.objects or self._head or self._effort:
            raise UsageError("vcm: clips are coded with the objects layer, and with no head or effort")
        return _described(temporal=self._model.temporal_of(self._layer) if is_predicted else None)

    def clip_plan(self, quality: float) -> ClipPlan:
        return ClipPlan(quality)

    def decode_clip(self, reader: ClipReader) -> Iterator[DecodedFrame]:
        return ObjectsDecoder(self._model, reader).features(self._network, _refuse)
