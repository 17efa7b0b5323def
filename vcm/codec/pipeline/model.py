"""A model: the shipped weights, with any of the user's files laid over them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from os import PathLike as OsPathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from vcm.codec.bitstream.container import Kind, Layer, Stream
from vcm.codec.blocks.component import Component
from vcm.codec.inter.network import InterNetwork
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.head import BaseHead
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.features.head import Head
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.features.preview import Preview, enlarge
from vcm.codec.layers.features.temporal import TemporalNetwork
from vcm.codec.layers.picture.look import Look
from vcm.codec.layers.picture.network import Knowledge, TrellisPicture
from vcm.codec.layers.picture.refinement import Refinement
from vcm.codec.layers.retired.picture import RetiredPicture
from vcm.codec.layers.vvc.machine_filter import MachineFilter
from vcm.codec.layers.vvc.post_filter import PostFilter
from vcm.codec.pipeline.tuned_encoder import apply_tuned_encoder
from vcm.core.errors import StreamError, VcmError
from vcm.core.interfaces import Network, TaskNetwork
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_NETWORKS, make_network, splittable
from vcm.core.tensors import checked_device
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.system.files import PathLike, list_files
from vcm.system.weight_files import load_tensors
from vcm.weights import SHIPPED, Shipped

AnyComponent = TypeVar("AnyComponent", bound=Component[Any])
_PART_CLASSES: dict[str, type[Component[Any]]] = {
    cls.kind: cls
    for family in (
        (BaseNetwork, Refinement, BaseHead, InterNetwork),
        (FeatureNetwork, Head, Preview, TemporalNetwork),
        (RetiredPicture, TrellisPicture, PostFilter, MachineFilter, Look),
    )
    for cls in family
}


def kind_of(layer: FeatureNetwork) -> Kind:
    stock = {DEFAULT_NETWORKS["classification"]: Kind.SCENE, DEFAULT_NETWORKS["detection"]: Kind.OBJECTS}
    return stock.get(parse_spec(layer.design.network)[0], Kind.CUSTOM)


def purpose_of(part: Component[Any]) -> str:
    """A part's `kind` in the table of shipped weights."""
    return kind_of(part).label if isinstance(part, FeatureNetwork) else part.purpose


def _load_parts(path: Path) -> list[Component[Any]]:
    if not path.exists():
        raise VcmError(f"{path}: no such model file or folder")
    files = list_files(path, frozenset({".safetensors"})) if path.is_dir() else [path]
    kinds = {file: load_tensors(file)[1].get("kind") for file in files}
    parts = [_PART_CLASSES[kind].load(file) for file, kind in kinds.items() if kind in _PART_CLASSES]
    if not parts:
        hint = "; a fine-tuned encoder is given as the encoder" if "encoder" in kinds.values() else ""
        raise VcmError(f"{path}: holds no layer, preview or head{hint}")
    return parts


class Model:
    """`paths` are weights files, or folders of them, from `vcm train`; `encoder` is a file from `vcm finetune`.

    The user's layers encode in place of the shipped ones. Streams made with either still decode.
    """

    def __init__(
        self, paths: PathLike | Sequence[PathLike] | None = None, encoder: PathLike | None = None, device: str = "cpu"
    ) -> None:
        self.device = checked_device(device)
        listed = [paths] if isinstance(paths, str | OsPathLike) else list(paths or [])
        self._own_parts = [part.to(self.device) for path in listed for part in _load_parts(Path(path))]
        self._shipped: dict[Shipped, Component[Any]] = {}
        self._networks: dict[str, Network] = {}
        self.tuned: FeatureNetwork | BaseNetwork | None = None
        """The layer that `encoder` belongs to."""
        if encoder is not None:
            self.tuned = tuned = apply_tuned_encoder(encoder, self._tunable_with_id)
            if tuned not in self._own_parts:  # It may belong to a generation that new streams no longer use.
                self._own_parts.append(tuned)

    def _load(self, row: Shipped) -> Component[Any]:
        if row not in self._shipped:
            self._shipped[row] = _load_parts(row.path)[0].to(self.device)
        return self._shipped[row]

    def _parts(
        self, cls: type[AnyComponent], kind: str, depends_on: Component[Any] | None = None
    ) -> Iterator[AnyComponent]:
        """What new streams may use, best first: the user's parts, then shipped ones, each loaded when it is reached."""
        parent = depends_on and depends_on.decoder_id.hex()
        own = [part for part in self._own_parts if purpose_of(part) == kind and parent in (None, part.depends_on)]
        rows = [row for row in SHIPPED if row.kind == kind and (row.depends_on == parent if parent else row.current)]
        shipped = (self._load(row) for row in sorted(rows, key=lambda row: not row.current))
        return (part for part in chain(own, (one for one in shipped if one not in own)) if isinstance(part, cls))

    def _decoder(self, cls: type[AnyComponent], kind: str, decoder_id: bytes) -> AnyComponent:
        """The part that a stream names, of any generation."""
        own = {part.decoder_id.hex(): part for part in reversed(self._own_parts) if purpose_of(part) == kind}
        rows, wanted = {row.decoder_id: row for row in SHIPPED if row.kind == kind}, decoder_id.hex()
        part = own[wanted] if wanted in own else self._load(rows[wanted]) if wanted in rows else None
        if not isinstance(part, cls):
            have = ", ".join(own | rows) or "none"
            raise StreamError(
                f"the {kind} layer was made for decoder {wanted}, but this model has {have}; "
                "give the model that it was encoded with"
            )
        return part

    def _tunable_with_id(self, decoder_id: str) -> FeatureNetwork | BaseNetwork | None:
        own = (part for part in self._own_parts if part.decoder_id.hex() == decoder_id)
        shipped = (self._load(row) for row in SHIPPED if row.decoder_id == decoder_id)
        return next((part for part in chain(own, shipped) if isinstance(part, FeatureNetwork | BaseNetwork)), None)

    def machine_layers(self, kind: Kind) -> list[FeatureNetwork]:
        return list(self._parts(FeatureNetwork, kind.label))

    def custom_layers_for(self, task: str) -> list[FeatureNetwork]:
        """The user's layers whose network has this task. One for pose also detects, if no other does."""
        tasks = {layer: self.network(layer.design.network).task for layer in self.machine_layers(Kind.CUSTOM)}
        wanted = (task, "pose") if task == "detection" else (task,)
        return [layer for name in wanted for layer in tasks if tasks[layer] == name]

    @property
    def objects(self) -> FeatureNetwork:
        return next(self._parts(FeatureNetwork, Kind.OBJECTS.label))

    @property
    def heads(self) -> list[Head]:
        """On feature layers. None is shipped."""
        return [part for part in self._own_parts if isinstance(part, Head)]

    @property
    def builds_on_objects(self) -> bool:
        """Whether the user has tuned the objects layer or has a head on it."""
        parts = [part for part in self._own_parts if isinstance(part, Head | FeatureNetwork)]
        return any(part is self.objects or part.depends_on == self.objects.decoder_id.hex() for part in parts)

    @property
    def base(self) -> BaseNetwork | None:
        return next(self._parts(BaseNetwork, "base"), None)

    def need_base(self) -> BaseNetwork:
        if self.base is None:
            raise VcmError("the model has no base layer; train one with the recipe base")
        return self.base

    def base_with_id(self, decoder_id: bytes) -> BaseNetwork:
        return self._decoder(BaseNetwork, "base", decoder_id)

    def base_heads(self, base_id: bytes) -> Iterator[BaseHead]:
        return self._parts(BaseHead, "head", self.base_with_id(base_id))

    @property
    def head_ids(self) -> list[str]:
        """Of all the heads that there are, without loading any."""
        own = [part.decoder_id.hex() for part in self._own_parts if part.purpose == "head"]
        return own + [row.decoder_id for row in SHIPPED if row.kind == "head"]

    def look(self, name: str, picture: Component[Any]) -> Look | None:
        return next((look for look in self._parts(Look, "look", picture) if look.design.name == name), None)

    def read_base(self, stream: Stream) -> tuple[BaseNetwork, BaseLatent]:
        coded = stream.need(Kind.BASE)
        base = self.base_with_id(coded.decoder_id)
        return base, base.exact.decode(coded.payload, stream.size, coded.quality)

    @cached_property
    def refinement(self) -> Refinement | None:
        """The first that fits the base and the picture layer in use."""
        if self.base is None or not isinstance(self.picture, TrellisPicture):
            return None
        wanted = self.base.coder_id, self.picture.decoder_id.hex()
        parts = self._parts(Refinement, "refinement")
        return next((part for part in parts if (part.design.base, part.design.picture) == wanted), None)

    def need_refinement(self) -> tuple[TrellisPicture, Refinement]:
        if self.refinement is None or not isinstance(self.picture, TrellisPicture):
            raise VcmError("the model has no refinement for its base and its picture; train one")
        return self.picture, self.refinement

    def refinement_with_id(self, decoder_id: bytes, base: BaseNetwork) -> tuple[TrellisPicture, Refinement]:
        refinement = self._decoder(Refinement, "refinement", decoder_id)
        if refinement.design.base != base.coder_id:
            raise StreamError(f"the refinement {decoder_id.hex()} belongs to another base")
        return self._decoder(TrellisPicture, "picture", bytes.fromhex(refinement.design.picture)), refinement

    def refinement_decoder(self, stream: Stream, coded: Layer) -> tuple[TrellisPicture, Knowledge]:
        base, latent = self.read_base(stream)
        picture, refinement = self.refinement_with_id(coded.decoder_id, base)
        return picture, refinement.given(latent, coded.quality)

    def inter(self, layer: str) -> InterNetwork | None:
        return next((part for part in self._parts(InterNetwork, "inter") if part.design.layer == layer), None)

    def need_inter(self, layer: str) -> InterNetwork:
        if found := self.inter(layer):
            return found
        raise VcmError(f"the model has no inter coding for the {layer}; train it, or use an intra period of 1")

    def inter_with_id(self, decoder_id: bytes, layer: str) -> InterNetwork:
        inter = self._decoder(InterNetwork, "inter", decoder_id)
        if inter.design.layer != layer:
            raise StreamError(f"the inter coding {decoder_id.hex()} is not for the {layer}")
        return inter

    def preview_of(self, objects: FeatureNetwork) -> Preview:
        for preview in self._parts(Preview, "preview", objects):
            return preview
        raise VcmError(f"the model has no preview for its objects layer {objects.decoder_id.hex()}; train one")

    def temporal_of(self, objects: FeatureNetwork) -> TemporalNetwork:
        for temporal in self._parts(TemporalNetwork, "temporal", objects):
            return temporal
        raise VcmError(
            f"the model has no temporal prior for its objects layer {objects.decoder_id.hex()}; "
            "train one, or use an intra period of 1"
        )

    def temporal_decoder(self, decoder_id: bytes, objects: FeatureNetwork) -> TemporalNetwork:
        temporal = self._decoder(TemporalNetwork, "temporal", decoder_id)
        if temporal.depends_on != objects.decoder_id.hex():
            raise StreamError(f"the temporal prior {decoder_id.hex()} belongs to another objects layer")
        return temporal

    @cached_property
    def picture(self) -> RetiredPicture | TrellisPicture:
        """The first picture layer that stands alone or fits the objects layer in use."""
        for layer in self._parts(Component, "picture"):
            assert isinstance(layer, RetiredPicture | TrellisPicture)
            if layer.depends_on is None or layer.depends_on == self.preview_of(self.objects).decoder_id.hex():
                return layer
        raise VcmError("the model has no picture layer for its objects layer; train one, or use the VVC picture codec")

    @property
    def trellis_picture(self) -> TrellisPicture:
        return next(self._parts(TrellisPicture, "picture"))

    def machine_decoder(self, layer: Layer) -> FeatureNetwork:
        return self._decoder(FeatureNetwork, layer.kind.label, layer.decoder_id)

    def picture_decoder(self, layer: Layer) -> RetiredPicture | TrellisPicture:
        if layer.kind == Kind.PICTURE_TRELLIS:
            return self._decoder(TrellisPicture, "picture", layer.decoder_id)
        return self._decoder(RetiredPicture, "picture", layer.decoder_id)

    @property
    def post_filter(self) -> PostFilter | None:
        return next(self._parts(PostFilter, "post-filter"), None)

    @property
    def machine_filter(self) -> MachineFilter | None:
        return next(self._parts(MachineFilter, "machine-filter"), None)

    def post_filter_with_id(self, decoder_id: bytes) -> PostFilter:
        return self._decoder(PostFilter, "post-filter", decoder_id)

    def any_network(self, spec: str) -> Network:
        if spec not in self._networks:
            self._networks[spec] = make_network(spec, str(self.device))
        return self._networks[spec]

    def network(self, spec: str) -> TaskNetwork:
        return splittable(self.any_network(spec), spec)

    def read_latent(self, stream: Stream, coded: Layer) -> tuple[FeatureNetwork, Tensor]:
        """Entropy-decode a machine layer."""
        layer = self.machine_decoder(coded.intact())
        size = self.network(layer.design.network).input_size(stream.size)
        return layer, layer.decompress(coded.payload, size, coded.quality)

    def preview_picture(self, objects: FeatureNetwork, latent: Tensor, quality: float, size: Size) -> Tensor:
        content = self.network(objects.design.network).content_size(size)
        return enlarge(self.preview_of(objects)(objects, latent, quality), objects.design.sizes.stride, content, size)

    @torch.no_grad()
    def predict_picture(self, image: Pixels, quality: float) -> Tensor:
        """The preview that this image's objects layer would give."""
        network = self.network(self.objects.design.network)
        features = network.front(network.preprocess(image).to(self.device))
        latent = self.objects.analyse(features, network.input_size(size_of(image)), quality)
        return self.preview_picture(self.objects, self.objects.compress(latent, quality)[1], quality, size_of(image))
