"""Our own codec behind the codec interface, so that it is measured exactly as the anchors are."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from vcm import __version__
from vcm.codec.clip_decoder import ObjectsDecoder
from vcm.codec.clip_encoder import ClipPlan, encode_frames
from vcm.codec.decoder import Route, decode_features, decode_picture
from vcm.codec.effort import MAX_EFFORT
from vcm.codec.encoder import ImageEncoder, PictureCodec
from vcm.codec.layers.head import Head
from vcm.codec.layers.machine_layer import MachineLayer
from vcm.codec.layers.part import Part
from vcm.codec.model import Model
from vcm.codec.standard.vvc import VvencEncoder
from vcm.codec.stream.clip_container import DEFAULT_INTRA_PERIOD, MAX_FRAME_STEP, MAX_INTRA_PERIOD, ClipReader, Loss
from vcm.codec.stream.container import Kind, Stream, stored_quality
from vcm.codec.stream.uses import MACHINE_USES
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import Codec, Compute, DecodedFrame, Network, TaskNetwork
from vcm.core.tensors import count_multiply_adds, tensor_digest
from vcm.core.types import Features, Pixels, Point
from vcm.data.images import size_of
from vcm.data.video.reader import Clip

Quality = Annotated[float, Field(ge=1, le=6)]


def _describe(part: Part[Any]) -> dict[str, str]:
    return {"decoder_id": part.decoder_id.hex(), "weights": tensor_digest(part.stored_tensors())}


def _refuse(loss: Loss) -> None:
    raise StreamError(str(loss))


class LearnedCodec(Codec):
    """Streams hold just the layers that the task needs. For pictures, the objects layer is at `objects_quality`.

    A network reads a feature layer, or with `layer=picture`, or if it cannot be split, the decoded picture.
    `intra_period` and `frame_step` apply to clips.
    """

    def __init__(
        self,
        quality: tuple[Quality, ...] = (1, 2, 3, 4, 5, 6),
        model: tuple[Path, ...] = (),
        encoder: Path | None = None,
        picture: PictureCodec = "learned",
        objects_quality: Quality | None = None,
        effort: Annotated[int, Field(ge=0, le=MAX_EFFORT)] = 0,
        device: str = "cpu",
        intra_period: Annotated[int, Field(ge=1, le=MAX_INTRA_PERIOD)] = DEFAULT_INTRA_PERIOD,
        frame_step: tuple[Annotated[int, Field(ge=1, le=MAX_FRAME_STEP)], ...] = (1,),
        layer: Literal["features", "picture"] | None = None,
    ) -> None:
        self._intra_period, self._frame_steps, self._wanted = intra_period, frame_step, layer
        self._model = Model(model, encoder, device)
        self._qualities, self._picture, self._objects_quality, self._effort = quality, picture, objects_quality, effort
        self._network: TaskNetwork | None = None
        self._head: Head | None = None

    def prepare(self, task: str, network: Network | None) -> None:
        self._task = task
        if network is None or self._wanted == "picture" or not (self._wanted or isinstance(network, TaskNetwork)):
            return
        if not isinstance(network, TaskNetwork):
            raise UsageError("vcm: this network reads only pictures, so it has no feature layer")
        self._network, self.codes_features = network, True
        shapes = dict(network.feature_shapes)
        layers = {layer.decoder_id.hex(): layer for kind in Kind for layer in self._model.machine_layers(kind)}
        heads = [head for head in self._model.heads if head.design.features == shapes and head.design.layer in layers]
        self._head = heads[0] if heads else None
        kinds = [Kind.CUSTOM, *([MACHINE_USES[task]] if task in MACHINE_USES else [])]
        fitting = [
            layer for kind in kinds for layer in self._model.machine_layers(kind) if layer.design.features == shapes
        ]
        if not heads and not fitting:
            raise UsageError(
                "vcm: no layer or head of the model fits this network; give one as model=, or use layer=picture"
            )
        self._layer: MachineLayer = layers[heads[0].design.layer] if heads else fitting[0]

    def points(self) -> list[Point]:
        steps = [{"frame_step": step} for step in self._frame_steps] if self._frame_steps != (1,) else [{}]
        return [{"quality": float(quality), **step} for step in steps for quality in self._qualities]

    def identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {"vcm": __version__, "effort": self._effort}
        parts: dict[str, Part[Any]] = {}
        if self._network is not None:
            parts = {"layer": self._layer, **({"head": self._head} if self._head else {})}
            identity["front"] = self._model.network(self._layer.design.network).identity()
            if self._effort:
                identity["effort_for"] = self._network.identity()
        else:
            identity |= {"picture_codec": self._picture, "objects_quality": self._objects_quality}
            parts = {"objects": self._model.objects}
            if self._picture == "vvc":
                identity |= VvencEncoder().versions()
                parts |= {"post_filter": self._model.post_filter} if self._model.post_filter else {}
            else:
                parts["picture"] = self._model.picture
        for name, part in parts.items():
            identity[name] = _describe(part)
        return identity

    def encode(self, image: Pixels, point: Point) -> bytes:
        encoder, quality = ImageEncoder(self._model, image, self._effort, self._task), float(point["quality"])
        if self._network is not None:
            return encoder.stream([self._layer], quality)
        layers = [self._model.objects] if self._objects_quality else []
        return encoder.stream(layers, self._objects_quality or 1.0, self._picture, quality)

    def decode(self, data: bytes) -> Pixels | Features:
        stream = Stream.from_bytes(data)
        if self._network is None:
            return decode_picture(self._model, stream).pixels
        route = Route(stream.layers[0], self._head, self._layer.design.network)
        return decode_features(self._model, stream, route, self._network)

    def clip_identity(self) -> dict[str, Any]:
        if self._network is None:
            raise UsageError("vcm: clips are measured through the objects layer, so they need its network")
        if self._layer is not self._model.objects or self._head or self._effort:
            raise UsageError("vcm: clips are coded with the objects layer, and with no head or effort")
        identity = {**self.identity(), "intra_period": self._intra_period}
        if self._intra_period > 1 or max(self._frame_steps) > 1:
            identity["temporal"] = _describe(self._model.temporal_of(self._layer))
        return identity

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        quality, step = stored_quality(float(point["quality"])), int(point.get("frame_step", 1))
        packets = encode_frames(
            self._model, clip.frames(), clip.rate, ClipPlan(quality, None, self._intra_period, step)
        )
        return b"".join(packet.to_bytes() for packet in packets)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        assert self._network is not None
        return ObjectsDecoder(self._model, ClipReader(io.BytesIO(data))).features(self._network, _refuse)

    def compute(self, image: Pixels) -> Compute | None:
        if self._network is None and self._picture == "vvc":
            return None
        streams: list[bytes] = []
        encoder = count_multiply_adds(lambda: streams.append(self.encode(image, self.points()[0])))
        decoded: list[Pixels | Features] = []
        decoder = count_multiply_adds(lambda: decoded.append(self.decode(streams[0])))
        if (network := self._network) is not None:
            decoder += count_multiply_adds(lambda: network.predict(decoded[0], size_of(image)))
        return Compute(encoder, decoder)
