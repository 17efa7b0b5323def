"""A trained component of a model, as one safetensors file that describes itself."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from pydantic import ValidationError
from torch import Tensor, nn

from vcm.codec.bitstream.headers import DECODER_ID_BYTES
from vcm.core.errors import VcmError
from vcm.core.options import Settings
from vcm.core.tensors import freeze, halved, tensor_digest
from vcm.system.files import PathLike
from vcm.system.weight_files import (
    ENCODER_PREFIX,
    FORMAT,
    check_description,
    load_arrays,
    load_description,
    save_tensors,
)

Design = TypeVar("Design", bound=Settings)


class TunedEncoder(NamedTuple):
    """New encoder weights, for a decoder that stays as it is."""

    network: nn.Module
    decoder_id: bytes
    purpose: Mapping[str, Any]
    view: int | None = None

    @property
    def facts(self) -> dict[str, Any]:
        view = {"view": self.view} if self.view else {}
        return {
            "kind": "encoder",
            "format": FORMAT,
            "decoder_id": self.decoder_id.hex(),
            "purpose": self.purpose,
            **view,
        }

    def save(self, path: PathLike) -> None:
        save_tensors(path, halved(self.network.state_dict()), self.facts)


class Component(nn.Module, Generic[Design]):
    """Built from its design alone. Weights under `encoder.` can change without changing the decoder id."""

    kind: ClassVar[str]
    """Names the class in a weights file."""
    design_class: ClassVar[type[Settings]]

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design

    @property
    def role(self) -> str:
        """What a model uses it for."""
        return self.kind

    @property
    def depends_on(self) -> str | None:
        """The id of the component whose output this one reads."""
        return None

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def stored_tensors(self) -> dict[str, Tensor]:
        return halved(self.state_dict())

    @cached_property
    def decoder_id(self) -> bytes:
        tensors = {name: value for name, value in self.stored_tensors().items() if not name.startswith(ENCODER_PREFIX)}
        # Defaults are left out, so that a setting added later does not rename the decoders that exist.
        design = json.dumps(self.design.model_dump(mode="json", exclude_defaults=True), sort_keys=True)
        return bytes.fromhex(tensor_digest(tensors, design))[:DECODER_ID_BYTES]

    def save(self, path: PathLike, beside: TunedEncoder | None = None) -> None:
        description: dict[str, Any] = {
            "kind": self.kind,
            "format": FORMAT,
            "design": self.design.model_dump(mode="json"),
        }
        tensors = self.stored_tensors()
        if beside:
            description["encoder"] = beside.facts
            tensors |= halved(beside.network.state_dict(prefix=ENCODER_PREFIX))
        save_tensors(path, tensors, description)

    def as_stored(self) -> Self:
        """A frozen copy with the precision of the file."""
        twin = type(self)(self.design)
        twin.load_state_dict(self.stored_tensors())
        freeze(twin)
        return twin.to(self.device)

    def continue_from(self, path: PathLike, fresh: str | None = None) -> None:
        """Take stored weights of the same sizes. They may lack those whose names start with `fresh`."""
        kept = {name: value for name, value in self.state_dict().items() if fresh and name.startswith(fresh)}
        try:
            self.load_state_dict(kept | self.load(path).state_dict())
        except RuntimeError as error:
            raise VcmError(f"{path}: its sizes differ from those in the config") from error

    @classmethod
    def load(cls, path: PathLike) -> Self:
        return cls.from_arrays(load_arrays(path), load_description(path), path)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], description: Mapping[str, Any], path: PathLike) -> Self:
        check_description(path, description, cls.kind)
        try:
            with torch.random.fork_rng([]):  # Loading must not disturb a caller's seeded run.
                component = cls(cls.design_class.model_validate(description.get("design")))  # type: ignore[arg-type]
            component.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        except (ValidationError, RuntimeError) as error:
            raise VcmError(f"{path}: the weights do not fit the design that the file states") from error
        freeze(component)
        return component
