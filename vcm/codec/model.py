"""A model: the shipped weights, with any of the user's files laid over them. Nothing is read until it is needed."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from vcm.codec.layers.table import LAYERS, imported
from vcm.core.errors import StreamError, VcmError
from vcm.system.files import PathLike, list_files
from vcm.system.weight_files import ENCODER_PREFIX, check_description, load_arrays, load_description
from vcm.weights import FOLDER, SHIPPED, Row
from vcm.weights.object_network import OBJECT_CONVS, OBJECTS, STRENGTHS

if TYPE_CHECKING:
    from vcm.core.interfaces import Network, TaskNetwork

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

TUNED_ENCODER = "encoder"
"""The kind of file that `vcm finetune` writes: new encoder weights for a decoder that stays as it is."""


def _component_class(kind: object) -> Any:
    """The classes are imported one at a time, until one reads this kind of file."""
    classes = (imported(name) for layer in LAYERS for name in layer.weights)
    return next((cls for cls in classes if cls.kind == kind), None)


def _prefixed(encoder: Arrays) -> Arrays:
    return {ENCODER_PREFIX + name: value for name, value in encoder.items()}


def _with_encoder(arrays: Arrays, encoder: Arrays) -> Arrays:
    return {name: value for name, value in arrays.items() if not name.startswith(ENCODER_PREFIX)} | encoder


class Weights:
    """One weights file, as NumPy arrays for the coders and as a torch module for the networks."""

    def __init__(self, row: Row, device: str, is_own: bool = False) -> None:
        self.row, self.decoder_id, self.is_own, self._device = row, bytes.fromhex(row.decoder_id), is_own, device
        self._built: dict[Hashable, Any] = {}

    @cached_property
    def description(self) -> dict[str, Any]:
        return load_description(self.row.path)

    @property
    def design(self) -> dict[str, Any]:
        return self.description["design"]

    @property
    def view(self) -> int | None:
        """The long side at which a tuned encoder's network sees the picture."""
        return self.description.get("view")

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return load_arrays(self.row.path)

    @cached_property
    def for_clips(self) -> "Weights":
        """A base that finds objects: by its own network or the shipped one, and at least as strongly as that."""
        if not self.row.objects:
            return self
        shipped = {name: one for name, one in load_arrays(FOLDER / self.row.objects).items() if OBJECTS in name}
        twin = Weights(self.row, self._device, self.is_own)
        twin.arrays, strengths = _prefixed(shipped) | self.arrays, ENCODER_PREFIX + STRENGTHS
        twin.arrays[strengths] = np.maximum(twin.arrays[strengths], shipped[STRENGTHS])
        return twin

    @cached_property
    def module(self) -> Any:
        """A `Component` of the class that reads the file."""
        cls = _component_class(self.description["kind"])
        return cls.from_arrays(self.arrays, self.description, self.row.path).to(self._device)

    def built(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """`build(arrays, *arguments)`, which is run only once."""
        if (build, arguments) not in self._built:
            self._built[build, arguments] = build(self.arrays, *arguments)
        return self._built[build, arguments]


def _own_weights(path: Path, device: str) -> list[Weights]:
    if not path.exists():
        raise VcmError(f"{path}: no such model file or folder")
    files = list_files(path, frozenset({".safetensors"})) if path.is_dir() else [path]
    kinds, found = {file: load_description(file).get("kind") for file in files}, []
    for file, kind in kinds.items():
        if cls := _component_class(kind):
            module = cls.load(file).to(device)
            row = Row(module.decoder_id.hex(), module.role, str(file.absolute()), module.depends_on)
            found.append(weights := Weights(row, device, is_own=True))
            # Read now, since the file may be replaced while the model is in use.
            weights.module, weights.arrays, weights.description = module, load_arrays(file), load_description(file)
    if not found and kinds.get(path) != TUNED_ENCODER:
        hint = "; name a fine-tuned encoder's file, not its folder" if TUNED_ENCODER in kinds.values() else ""
        raise VcmError(f"{path}: holds no layer, preview or head{hint}")
    return found


def _holds_encoder(path: Path) -> bool:
    return path.is_file() and ((found := load_description(path)).get("kind") == TUNED_ENCODER or "encoder" in found)


def _shapes(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in arrays.items() if name.startswith(ENCODER_PREFIX)}


def _fits(tuned: Mapping[str, tuple[int, ...]], own: Mapping[str, tuple[int, ...]]) -> bool:
    """Any base's encoder may have the network that finds objects, or lack it."""
    gate, objects = {name: shape for name, shape in own.items() if OBJECTS not in name}, dict[str, tuple[int, ...]]()
    for name, (outputs, inputs, side) in OBJECT_CONVS.items():
        objects[f"{ENCODER_PREFIX}{name}.weight"] = outputs, inputs, side, side
        objects[f"{ENCODER_PREFIX}{name}.bias"] = (outputs,)
    return tuned == gate or (tuned == gate | objects and f"{ENCODER_PREFIX}leave8.bias" in gate)


class Model:
    """The weights that code and decode streams. Build one once, and pass it as `model` to each call.

    Your own layers encode in place of the shipped ones. Streams that were made with either still decode.

    Args:
        paths: Weights files from `vcm train` or `vcm finetune`, or folders of them.
        encoder: A file from `vcm finetune`, of which only the encoder is used.
        device: Where the networks run, such as `cpu` or `cuda`.

    Example:
        >>> model = vcm.Model(encoder="people.safetensors")
        >>> stream = vcm.encode("photo.png", model=model)
    """

    def __init__(
        self, paths: PathLike | Sequence[PathLike] | None = None, encoder: PathLike | None = None, device: str = "cpu"
    ) -> None:
        self.device = str(device)
        if self.device != "cpu":
            from vcm.core.tensors import checked_device

            self.device = str(checked_device(self.device))
        listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths or [])
        self._weights = [weights for path in listed for weights in _own_weights(Path(path), self.device)]
        files = [*map(Path, listed), *(one.row.path for one in self._weights)]
        encoder = encoder if encoder is not None else next(filter(_holds_encoder, files), None)
        self._weights += [Weights(row, self.device) for row in SHIPPED]
        self._networks: dict[str, Network] = {}
        self.tuned = None if encoder is None else self._tune(encoder)
        """The weights that `encoder` belongs to."""

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds only the networks that it needs."""
        return vars(self) | {"_networks": {}}

    def _tune(self, path: PathLike) -> Weights:
        description, arrays = load_description(path), load_arrays(path)
        encoder = _prefixed(arrays)
        if isinstance(beside := description.get("encoder"), dict):
            description, encoder = beside, {name: arrays[name] for name in _shapes(arrays)}
        check_description(path, description, TUNED_ENCODER)
        if not isinstance(view := description.get("view"), int | None):
            raise VcmError(f"{path}: its view is not a number of pixels")
        wanted = description.get("decoder_id")
        weights = next((one for one in self._weights if one.row.decoder_id == wanted), None)
        if weights is None:
            raise VcmError(f"{path}: tuned for decoder {wanted}, which this model does not have")
        if not encoder or not _fits(_shapes(encoder), _shapes(weights.arrays)):
            raise VcmError(f"{path}: the weights do not fit their decoder")
        # It counts as the user's own, since it may belong to a generation that new streams no longer use.
        tuned = Weights(weights.row, self.device, is_own=True)
        tuned.arrays, tuned.description = _with_encoder(weights.arrays, encoder), weights.description | {"view": view}
        self._weights[self._weights.index(weights)] = tuned
        return tuned

    def choices(self, role: str, reading: bytes | None = None) -> list[Weights]:
        """What new streams may use in this role, the user's own first.

        With `reading`, only the weights that read the output of that decoder id, of any generation.
        """
        found = self.every(role)
        if reading:
            found = [one for one in found if one.row.depends_on == reading.hex()]
        usable = (one for one in found if reading or one.is_own or one.row.current)
        return sorted(usable, key=lambda one: (not one.is_own, not one.row.current))

    def current(self, role: str, reading: bytes | None = None) -> Weights:
        """The first of the `choices`."""
        for weights in self.choices(role, reading):
            return weights
        whose = f" for the decoder {reading.hex()}" if reading else ""
        raise VcmError(f"the model has no {role} weights{whose}; train them, and give them as the model")

    def every(self, role: str, decoder_id: bytes | None = None) -> list[Weights]:
        return [one for one in self._weights if one.row.role == role and decoder_id in (None, one.decoder_id)]

    def named(self, role: str, decoder_id: bytes) -> Weights:
        """The weights that a stream names, of any generation."""
        for weights in self.every(role, decoder_id):
            return weights
        have = ", ".join(dict.fromkeys(one.row.decoder_id for one in self.every(role))) or "none"
        raise StreamError(
            f"the {role} layer was made for decoder {decoder_id.hex()}, but this model has {have}; "
            "give the model that it was encoded with"
        )

    def builds_on(self, decoder_id: bytes) -> bool:
        """Whether the user's own weights are this decoder, tune it, or are a head on it."""
        own = [one.row for one in self._weights if one.is_own]
        return any(decoder_id.hex() == (row.depends_on if row.role == "head" else row.decoder_id) for row in own)

    def network(self, spec: str) -> "Network":
        """A task network on the model's device, which is built only once."""
        from vcm.core.registry import make_network

        if spec not in self._networks:
            self._networks[spec] = make_network(spec, self.device)
        return self._networks[spec]

    def split_network(self, spec: str) -> "TaskNetwork":
        from vcm.core.registry import splittable

        return splittable(self.network(spec), spec)


@cache
def shipped_model() -> Model:
    return Model()
