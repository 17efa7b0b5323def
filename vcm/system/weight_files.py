"""Our own weights files: safetensors that carry a description. Reading them needs no torch."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy

from vcm.core.arrays import Array, as_numpy
from vcm.core.errors import VcmError
from vcm.system.files import PathLike, write_atomically

if TYPE_CHECKING:
    from torch import Tensor

FORMAT = 1
ENCODER_PREFIX = "encoder."
"""Weights under this name can change without changing a decoder id."""


def save_tensors(path: PathLike, tensors: Mapping[str, Array], description: Mapping[str, Any]) -> None:
    arrays = {name: np.array(as_numpy(value), order="C") for name, value in tensors.items()}
    write_atomically(path, safetensors.numpy.save(arrays, {"vcm": json.dumps(description, sort_keys=True)}))


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    try:
        with open(path, "rb"), safetensors.safe_open(path, "numpy") as file:  # `open` names the cause of a failure.
            yield file
    except OSError as error:
        raise VcmError(f"{path}: cannot read: {error.strerror or error}") from error
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise VcmError(f"{path}: not a vcm weights file, or a damaged one") from error


def load_description(path: PathLike) -> dict[str, Any]:
    with _opened(path) as file:
        return dict(json.loads(file.metadata()["vcm"]))


def load_arrays(path: PathLike) -> dict[str, np.ndarray]:
    with _opened(path) as file:
        return {name: file.get_tensor(name) for name in file.offset_keys()}


def load_tensors(path: PathLike) -> tuple[dict[str, "Tensor"], dict[str, Any]]:
    """A file's weights as torch tensors, and its description."""
    import torch

    description = load_description(path)
    return {name: torch.tensor(value) for name, value in load_arrays(path).items()}, description


def check_description(path: PathLike, description: Mapping[str, Any], kind: str) -> None:
    if description.get("kind") != kind:
        raise VcmError(f"{path}: holds {description.get('kind')} weights, not {kind} weights")
    if description.get("format") != FORMAT:
        raise VcmError(f"{path}: weights format {description.get('format')}, but this vcm reads format {FORMAT}")
