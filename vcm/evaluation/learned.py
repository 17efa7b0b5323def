"""Our own codec behind the codec interface, so that it is measured exactly as the anchors are."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt

from vcm import __version__
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD, MAX_FRAME_STEP, MAX_INTRA_PERIOD, ClipReader
from vcm.codec.bitstream.container import stored_quality
from vcm.codec.layers.features.effort import MAX_EFFORT
from vcm.codec.pipeline.clip_encoder import encode_frames
from vcm.codec.pipeline.encoder import DEFAULT_VIEW, PictureCodec
from vcm.codec.pipeline.model import Model
from vcm.codec.pipeline.region_sources import Regions
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Compute, DecodedFrame, Network, TaskNetwork
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Decoded, Pixels, Point
from vcm.data.images import size_of
from vcm.data.video.reader import Clip
from vcm.evaluation.learned_layers import BaseHeads, BasePicture, FeatureLayer, FullPicture, Way, feature_layer_for

Quality = Annotated[float, Field(ge=1, le=6)]


class LearnedCodec(Codec):
    """Streams hold just the layers that the task needs.

    `layer` says what a network reads: its feature layer, the `base`'s picture, the base through a `head`, or the
    `picture` for people. By default it reads a feature layer if one fits, and else the base. Under a picture, the base
    is at `base_quality` or the picture's own, and an objects layer is at `objects_quality`. `view`, `regions` and
    `classes` apply to the base, and `intra_period` and `frame_step` to clips.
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
    ) -> None:
        if (regions or view) and layer not in ("base", "head"):
            raise UsageError("vcm: regions and view need layer=base or layer=head")
        if classes and not regions:
            raise UsageError("vcm: classes chooses among regions, so it needs regions")
        if base_quality and objects_quality:
            raise UsageError("vcm: the layers under a picture have one quality; give base_quality or objects_quality")
        self._intra_period, self._frame_steps, self._wanted = intra_period, frame_step, layer
        self._model, self._qualities, self._effort = Model(model, encoder, device), quality, effort
        self._view, self._regions = view or DEFAULT_VIEW, Regions(regions, classes, device) if regions else None
        self._way: Way = FullPicture(self._model, picture, effort, objects_quality, base_quality)
        self._network: Network | None = None

    def prepare(self, task: str, network: Network | None) -> None:
        self._network, model, wanted = network, self._model, self._wanted
        if wanted == "picture" or (network is None and wanted != "base"):
            return
        if wanted in (None, "features") and isinstance(network, TaskNetwork):
            if found := feature_layer_for(model, task, network):
                self._way, self.codes_features = FeatureLayer(model, *found, task, network, self._effort), True
                return
            if wanted or not model.base:
                raise UsageError(
                    "vcm: no layer or head of the model fits this network; give one as model=, or use layer=picture"
                )
        if wanted == "features":
            raise UsageError("vcm: this network reads only pictures, so it has no feature layer")
        if wanted == "head" and network:
            self._way = BaseHeads(
                model, self._view, self._regions, "detection" if task == "tracking" else task, network
            )
        elif wanted or model.base:
            self._way = BasePicture(model, self._view, self._regions)

    def points(self) -> list[Point]:
        steps = [{"frame_step": step} for step in self._frame_steps] if self._frame_steps != (1,) else [{}]
        return [{"quality": float(quality), **step} for step in steps for quality in self._qualities]

    def identity(self) -> dict[str, Any]:
        return {"vcm": __version__, **self._way.identity()}

    def decoder_identity(self) -> dict[str, Any]:
        return self._way.decoder_identity()

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self._way.encode(image, float(point["quality"]))

    def decode(self, data: bytes) -> Decoded:
        return self._way.decode(data)

    def clip_identity(self) -> dict[str, Any]:
        is_predicted = self._intra_period > 1 or max(self._frame_steps) > 1
        return {**self.identity(), "intra_period": self._intra_period, **self._way.clip_identity(is_predicted)}

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        plan = self._way.clip_plan(stored_quality(float(point["quality"])))
        plan = replace(plan, intra_period=self._intra_period, frame_step=int(point.get("frame_step", 1)))
        return b"".join(packet.to_bytes() for packet in encode_frames(self._model, clip.frames(), clip.rate, plan))

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        return self._way.decode_clip(ClipReader(io.BytesIO(data)))

    def compute(self, image: Pixels) -> Compute | None:
        if not self._way.can_be_counted:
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
