"""Our own weights files: safetensors that carry a description."""

import json
from collections.abc import Mapping
from typing import Any

import safetensors.torch
from torch import Tensor

from vcm.core.errors import VcmError
from vcm.system.files import PathLike, read_bytes, write_atomically


def save_tensors(path: PathLike, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
    plain = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    write_atomically(path, safetensors.torch.save(plain, {"vcm": json.dumps(description, sort_keys=True)}))


def load_tensors(path: PathLike) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read a file of `save_tensors`, giving its tensors and description."""
    data = read_bytes(path)
    try:
        tensors = safetensors.torch.load(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        return tensors, json.loads(header["__metadata__"]["vcm"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise VcmError(f"{path}: not a vcm weights file") from error
