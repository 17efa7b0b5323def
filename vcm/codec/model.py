"""A model: the shipped weights, with any of the user's files laid over them."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike as OsPathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from vcm.codec.layers.head import Head
from vcm.codec.layers.machine_layer import MachineLayer
from vcm.codec.layers.part import Part
from vcm.codec.layers.picture_layer import PictureLayer
from vcm.codec.layers.preview import Preview, enlarge
from vcm.codec.layers.temporal import TemporalLayer
from vcm.codec.stream.container import Kind, Layer, Stream
from vcm.codec.tuned_encoder import apply_tuned_encoder
from vcm.core.errors import StreamError, VcmError
from vcm.core.interfaces import TaskNetwork
from vcm.core.options import parse_spec
from vcm.core.registry import DEFAULT_NETWORKS, make_network
from vcm.core.tensors import checked_device
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.system.files import PathLike, list_files
from vcm.system.weight_files import load_tensors

SHIPPED = Path(__file__).parent.parent / "weights"

AnyPart = TypeVar("AnyPart", bound=Part[Any])
_PART_CLASSES: dict[str, type[Part[Any]]] = {
    cls.kind: cls for cls in (MachineLayer, Preview, PictureLayer, Head, TemporalLayer)
}


def kind_of(layer: MachineLayer) -> Kind:
    stock = {DEFAULT_NETWORKS["classification"]: Kind.SCENE, DEFAULT_NETWORKS["detection"]: Kind.OBJECTS}
    return stock.get(parse_spec(layer.design.network)[0], Kind.CUSTOM)


def _load_parts(path: Path) -> list[Part[Any]]:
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
        self._shipped: dict[str, Part[Any]] = {}
        self._networks: dict[str, TaskNetwork] = {}
        if encoder is not None:
            apply_tuned_encoder(encoder, [layer for kind in Kind for layer in self.machine_layers(kind)])

    def _parts(self, cls: type[AnyPart], shipped: str | None) -> list[AnyPart]:
        """The user's parts of a class, then the shipped one, which is loaded only when first wanted."""
        if shipped and shipped not in self._shipped:
            self._shipped[shipped] = cls.load(SHIPPED / f"{shipped}.safetensors").to(self.device)
        return [part for part in (*self._own_parts, self._shipped.get(shipped or "")) if isinstance(part, cls)]

    def machine_layers(self, kind: Kind) -> list[MachineLayer]:
        shipped = kind.label if kind in (Kind.SCENE, Kind.OBJECTS) else None
        return [layer for layer in self._parts(MachineLayer, shipped) if kind_of(layer) == kind]

    @property
    def objects(self) -> MachineLayer:
        return self.machine_layers(Kind.OBJECTS)[0]

    @property
    def heads(self) -> list[Head]:
        return self._parts(Head, None)

    def preview_of(self, objects: MachineLayer) -> Preview:
        for preview in self._parts(Preview, "preview"):
            if preview.design.objects == objects.decoder_id.hex():
                return preview
        raise VcmError(f"the model has no preview for its objects layer {objects.decoder_id.hex()}; train one")

    def _temporals(self, objects: MachineLayer) -> list[TemporalLayer]:
        return [one for one in self._parts(TemporalLayer, "temporal") if one.design.objects == objects.decoder_id.hex()]

    def temporal_of(self, objects: MachineLayer) -> TemporalLayer:
        for temporal in self._temporals(objects):
            return temporal
        raise VcmError(
            f"the model has no temporal prior for its objects layer {objects.decoder_id.hex()}; "
            "train one, or use an intra period of 1"
        )

    def temporal_decoder(self, decoder_id: bytes, objects: MachineLayer) -> TemporalLayer:
        return _decoder_of("temporal", decoder_id, self._temporals(objects))

    @cached_property
    def picture(self) -> PictureLayer:
        """The first picture layer that stands alone or fits the objects layer in use."""
        for layer in self._parts(PictureLayer, "picture"):
            if layer.design.preview is None or layer.design.preview == self.preview_of(self.objects).decoder_id.hex():
                return layer
        raise VcmError("the model has no picture layer for its objects layer; train one, or use the VVC picture codec")

    def machine_decoder(self, layer: Layer) -> MachineLayer:
        return _decoder_of(layer.kind.label, layer.decoder_id, self.machine_layers(layer.kind))

    def picture_decoder(self, layer: Layer) -> PictureLayer:
        return _decoder_of(layer.kind.label, layer.decoder_id, self._parts(PictureLayer, "picture"))

    def network(self, spec: str) -> TaskNetwork:
        if spec not in self._networks:
            self._networks[spec] = make_network(spec, str(self.device))
        return self._networks[spec]

    def read_latent(self, stream: Stream, coded: Layer) -> tuple[MachineLayer, Tensor]:
        """Entropy-decode a machine layer."""
        layer = self.machine_decoder(coded.intact())
        size = self.network(layer.design.network).input_size(stream.size)
        return layer, layer.decompress(coded.payload, size, coded.quality)

    def preview_picture(self, objects: MachineLayer, latent: Tensor, quality: float, size: Size) -> Tensor:
        content = self.network(objects.design.network).content_size(size)
        return enlarge(self.preview_of(objects)(objects, latent, quality), objects.design.sizes.stride, content, size)

    @torch.no_grad()
    def predict_picture(self, image: Pixels, quality: float) -> Tensor:
        """The preview that this image's objects layer would give."""
        network = self.network(self.objects.design.network)
        features = network.front(network.preprocess(image).to(self.device))
        latent = self.objects.analyse(features, network.input_size(size_of(image)), quality)
        return self.preview_picture(self.objects, self.objects.compress(latent, quality)[1], quality, size_of(image))


def _decoder_of(name: str, decoder_id: bytes, candidates: Sequence[AnyPart]) -> AnyPart:
    for part in candidates:
        if part.decoder_id == decoder_id:
            return part
    have = ", ".join(part.decoder_id.hex() for part in candidates) or "none"
    raise StreamError(
        f"the {name} layer was made for decoder {decoder_id.hex()}, but this model has {have}; "
        "give the model that it was encoded with"
    )
