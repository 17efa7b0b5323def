"""Weights for networks from other libraries: from their hub, from a local file, or seeded at random."""

import collections
import io
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from vcm.core.errors import VcmError
from vcm.system.checkpoints import load_checkpoint
from vcm.system.files import read_bytes

HUB, RANDOM = "hub", "random"


@contextmanager
def seeded() -> Iterator[None]:
    """Every process must build the same random weights, without disturbing the caller's generator."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        yield


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:160]


def from_hub(name: str, download: Callable[[], Any], where: str) -> Any:
    try:
        return download()
    except Exception as error:  # Each hub has its own family of network errors.
        cause = " ".join(str(error).split())[:120]
        raise VcmError(
            f"{name}: cannot get its weights ({cause}); download {where} and add weights=FILE to the spec"
        ) from error


class _ArraysOnly(pickle.Unpickler):
    """detectron2's zoo is plain pickle, which `weights_only` cannot read. This admits arrays and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {"OrderedDict": collections.OrderedDict, "ndarray": np.ndarray, "dtype": np.dtype}
        allowed["_reconstruct"] = np.zeros(0).__reduce__()[0]  # type: ignore[assignment]
        if (module, name) == ("_codecs", "encode"):
            return str.encode
        if module.partition(".")[0] not in ("collections", "numpy") or name not in allowed:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return allowed[name]


def read_state(path: Path) -> dict[str, Tensor]:
    data = read_bytes(path)
    try:
        if path.suffix == ".safetensors":
            return safetensors.torch.load(data)
        if path.suffix == ".pkl":
            content = _ArraysOnly(io.BytesIO(data), encoding="latin1").load()
        else:
            content = load_checkpoint(data)
        state = next(
            (content[key] for key in ("model", "state_dict") if isinstance(content.get(key), Mapping)), content
        )
        return {name.removeprefix("module."): torch.as_tensor(value) for name, value in state.items()}
    except Exception as error:  # Unpickling bad bytes can raise almost anything.
        raise VcmError(f"{path}: not a file of plain weights: {first_line(error)}") from error


def load_state(module: nn.Module, state: Mapping[str, Tensor], source: object) -> None:
    """Extra tensors, such as an auxiliary head's, are fine. Missing ones are not."""
    try:
        missing = module.load_state_dict(state, strict=False).missing_keys
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise VcmError(f"{source}: the weights do not fit; check classes= ({detail})") from error
    if missing:
        raise VcmError(f"{source}: lacks {len(missing)} of the network's tensors, such as {missing[0]}")
