"""Our own codec behind the codec interface, so that it is measured exactly as the anchors are."""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt

from vcm import __version__
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD, MAX_FRAME_STEP, MAX_INTRA_PERIOD
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.container import Stream
from vcm.codec.bitstream.headers import NO_DECODER, Header, LayerHeader
from vcm.codec.layers.base.codec import machine_decoder
from vcm.codec.layers.interface import MAX_EFFORT, DecoderName, DecoderOptions, EncoderOptions
from vcm.codec.layers.picture.coder import PICTURE_LAMBDA, REFINEMENT_LAMBDA
from vcm.codec.layers.table import LAYERS, Shows, kind_named
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.model import Model, Weights
from vcm.codec.pipeline.clips import Pacing, encode_frames
from vcm.codec.pipeline.decoder import AnyStream, Routed, find_route, pictures
from vcm.codec.pipeline.encoder import ImageEncoder
from vcm.codec.pipeline.plan import PictureCodec, Plan, plan_for
from vcm.codec.pipeline.region_sources import Regions
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Compute, DecodedFrame, Network, TaskNetwork
from vcm.core.tensors import count_multiply_adds, tensor_digest
from vcm.core.types import Decoded, Pixels, Point, Size
from vcm.data.images import size_of
from vcm.data.video.reader import Clip

Quality = Annotated[float, Field(ge=1, le=6)]

_PROBES = Size(4096, 3072), Size(1024, 4096), Size(640, 480)
"""What a network makes of these sizes stands for its view in an identity."""
_LAMBDAS = {"refinement": REFINEMENT_LAMBDA, "picture-trellis": PICTURE_LAMBDA}
_INTER_ROLES = {"objects": "temporal", "base": "base-conditional", "refinement": "picture-inter"}


def _described(**named: Weights) -> dict[str, Any]:
    return {
        name: {"decoder_id": weights.row.decoder_id, "weights": tensor_digest(weights.module.stored_tensors())}
        for name, weights in named.items()
    }


class LearnedCodec(Codec):
    """Streams hold just the layers that the task needs.

    `layer` says what a network reads: its feature layer, the `base`'s picture, the base through a `head`, or the
    `picture` for people. By default it reads a feature layer if one fits, and else the base. Under a picture, the base
    is at `base_quality` or the picture's own, and an objects layer is at `objects_quality`. `view`, `regions`,
    `classes` and `decoder` apply to the base, whose view is by default the network's. `intra_period` and `frame_step`
    apply to clips. `refinement` adds a point for each of these qualities, at which the network reads the picture for
    people, from a stream with both layers.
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
        layer: Literal["features", "base", "head", "picture"] | None = None,
        base_quality: Quality | None = None,
        view: PositiveInt | None = None,
        regions: str | None = None,
        classes: tuple[str, ...] = (),
        decoder: DecoderName | None = None,
        refinement: tuple[Quality, ...] = (),
    ) -> None:
        if refinement and layer != "base":
            raise UsageError("vcm: refinement carries the base's curve on, so it needs layer=base")
        if (regions or view or decoder) and layer not in ("base", "head"):
            raise UsageError("vcm: regions, view and decoder need layer=base or layer=head")
        if classes and not regions:
            raise UsageError("vcm: classes chooses among regions, so it needs regions")
        if base_quality and objects_quality:
            raise UsageError("vcm: the layers under a picture have one quality; give base_quality or objects_quality")
        self._intra_period, self._frame_steps, self._wanted = intra_period, frame_step, layer
        self._model, self._qualities, self._picture_codec = Model(model, encoder, device), quality, picture
        self._regions = Regions(regions, classes, device) if regions else None
        self._options, self._reading = EncoderOptions(view, effort=effort), DecoderOptions(decoder=decoder)
        self._refinements = refinement
        self._below = objects_quality or base_quality
        self._plan = plan_for(self._model, "picture,detection" if objects_quality else "picture", picture)
        self._task, self._reads = "picture", "picture"
        self._network: Network | None = None
        self._layer: LayerHeader | None = None
        """The feature layer, if that is what the network reads."""

    def _route(self, header: Header) -> Routed:
        return find_route(self._model, header, self._task, self._network, self._reading)

    def _feature_layer(self) -> LayerHeader | None:
        kinds = tuple(kind for kind in LAYERS if kind.shows <= Shows.PREVIEW and self._model.choices(kind.name))
        with suppress(UsageError):
            return self._route(Header(_PROBES[0], Plan(self._model, kinds).headers())).codecs[-1].header
        return None

    def prepare(self, task: str, network: Network | None) -> None:
        self._task, self._network, wanted = task, network, self._wanted
        if wanted == "picture" or (network is None and wanted != "base"):
            return
        if wanted in (None, "features") and isinstance(network, TaskNetwork):
            self._layer = self._feature_layer()
        if self._layer:
            self._plan, self._reads, self.codes_features = (
                Plan(self._model, (self._layer.kind,)),
                self._layer.kind.name,
                True,
            )
            self._options = replace(self._options, task=task)
        elif wanted == "features":
            raise UsageError("vcm: no feature layer or head fits this network; give one as model=, or use layer=base")
        else:
            self._plan, self._reads = Plan(self._model, (kind_named("base"),)), wanted or "base"
            self._options = EncoderOptions(
                self._options.view or network, self._regions.finder() if self._regions else None
            )
            self._reading = replace(self._reading, skip_head=wanted != "head", always_head=True)
            if wanted == "head" and not self._head():
                raise UsageError("vcm: no head on the base fits this network; give one as model=, or use layer=base")

    def _headers(self, quality: float, pacing: Pacing | None = None) -> list[LayerHeader]:
        plan = replace(self._plan, has_inter_frames=bool(pacing and pacing.has_inter_frames))
        headers = (
            plan.headers(self._below or quality, quality, self._below or quality)
            if plan.picture
            else plan.headers(quality)
        )
        return [one for one in headers if self._layer is None or one.decoder_id == self._layer.decoder_id]

    def _head(self) -> Weights | None:
        is_routed = self._layer or self._reads == "head"
        return self._route(Header(_PROBES[0], tuple(self._headers(1)))).route.head if is_routed else None

    def points(self) -> list[Point]:
        steps = [{"frame_step": step} for step in self._frame_steps] if self._frame_steps != (1,) else [{}]
        own: list[Point] = [{"quality": float(quality)} for quality in self._qualities]
        own += [{"refinement": float(quality)} for quality in self._refinements]
        return [{**point, **step} for step in steps for point in own]

    def _layers(self, point: Point, pacing: Pacing | None = None) -> list[LayerHeader]:
        if "refinement" not in point:
            return self._headers(float(point["quality"]), pacing)
        plan = Plan(self._model, (), kind_named("refinement"), bool(pacing and pacing.has_inter_frames))
        return list(plan.headers(picture_quality=float(point["refinement"])))

    def identity(self) -> dict[str, Any]:
        model, view = self._model, self._options.view
        identity: dict[str, Any] = {"vcm": __version__}
        if self._layer:
            weights = model.named(self._layer.kind.name, self._layer.decoder_id)
            identity |= {"effort": self._options.effort, "front": model.network(weights.design["network"]).identity()}
            if self._options.effort and self._network:
                identity["effort_for"] = self._network.identity()
            return identity | _described(layer=weights, **({"head": head} if (head := self._head()) else {}))
        if not self._plan.picture:
            identity["view"] = [list(view.seen_size(size)) for size in _PROBES] if isinstance(view, Network) else view
            identity |= {"tuned_view": tuned} if (tuned := model.current("base").view) else {}
            identity |= {"regions": self._regions.identity()} if self._regions else {}
            if self._refinements:
                upper = {"refinement": model.current("refinement"), "picture": model.current("picture-trellis")}
                identity |= {"bit_price": REFINEMENT_LAMBDA, **_described(**upper)}
            return identity | _described(base=model.current("base"))
        identity |= {"effort": self._options.effort, "picture_codec": self._picture_codec, "below": self._below}
        for name, layer in ((layer.kind.name, layer) for layer in self._headers(1)):
            if name == "picture-vvc":
                identity |= VvencEncoder().versions() | _described(post_filter=model.current("post-filter"))
            elif name.startswith("picture"):
                identity |= _described(picture=model.named(name.removesuffix("-alone"), layer.decoder_id))
            else:
                identity |= _described(**{name: model.named(name, layer.decoder_id)})
        if self._plan.picture.name in _LAMBDAS:
            identity |= {"bit_price": _LAMBDAS[self._plan.picture.name]}
            identity |= _described(picture=model.current("picture-trellis"))
        return identity

    def decoder_identity(self) -> dict[str, Any]:
        head = self._head() if self._reads == "head" else None
        return {"reads": self._reads, **(_described(head=head) if head else self._other_decoder(is_clip=False))}

    def _other_decoder(self, is_clip: bool) -> dict[str, Any]:
        """The machine decoder, unless it is the base's own."""
        if self._reads != "base":
            return {}
        decoder = machine_decoder(self._model, base := self._model.current("base"), self._reading.decoder, is_clip)
        return {} if decoder is base else _described(decoder=decoder)

    def clip_identity(self) -> dict[str, Any]:
        if self._options.effort or not all(layer.kind.in_clips for layer in self._headers(1)):
            raise UsageError("vcm: a clip takes no effort, and has no scene layer and no picture that stands alone")
        identity = {**self.identity(), "intra_period": self._intra_period, **self._other_decoder(is_clip=True)}
        for layer in self._headers(1, Pacing(self._intra_period, max(self._frame_steps))):
            if layer.inter_id != NO_DECODER:
                role = _INTER_ROLES[layer.kind.name]
                identity |= _described(**{role.replace("-", "_"): self._model.named(role, layer.inter_id)})
                if layer.kind.name == "base":
                    identity |= _described(base=self._model.current("base").for_clips)
        return identity

    def encode(self, image: Pixels, point: Point) -> bytes:
        return ImageEncoder(self._model, image, self._options).stream(self._layers(point))

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        pacing = Pacing(self._intra_period, int(point.get("frame_step", 1)))
        headers = self._layers(point, pacing)
        return b"".join(encode_frames(self._model, headers, clip.frames(), clip.rate, pacing, self._options))

    def _decoded(self, stream: AnyStream) -> Iterator[DecodedFrame]:
        is_refined = any(layer.kind.name == "refinement" for layer in stream.header.layers)
        if self._reads == "picture" or self._network is None or is_refined:
            return (DecodedFrame(one.number, one.pixels) for one in pictures(self._model, stream, self._reading))
        routed = self._route(stream.header)
        if self._reads != "head":
            return routed.inputs(stream)
        # A head may split the network elsewhere than the evaluation does, so its own tail finishes the task.
        predict, size = routed.route.network.predict, stream.header.size
        return (frame._replace(decoded=predict(frame.decoded, size)) for frame in routed.inputs(stream))

    def decode(self, data: bytes) -> Decoded:
        return next(self._decoded(Stream.from_bytes(data))).decoded

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        return self._decoded(ClipReader(io.BytesIO(data)))

    def compute(self, image: Pixels) -> Compute | None:
        if self._plan.picture is kind_named("picture-vvc"):
            return None
        streams: list[bytes] = []
        encoder = count_multiply_adds(lambda: streams.append(self.encode(image, self.points()[0])))
        decoded: list[Decoded] = []
        decoder = count_multiply_adds(lambda: decoded.append(self.decode(streams[0])))
        if (network := self._network) is not None:
            if isinstance(decoded[0], dict):
                decoder += count_multiply_adds(lambda: network.predict(decoded[0], size_of(image)))
            elif not isinstance(decoded[0], list):
                decoder += network.multiply_adds(image) or 0
        return Compute(encoder, decoder)
