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

_USUAL_KEYS = ("state_dict_ema", "model_ema", "state_dict", "model", "model_state_dict")
"""Where training scripts keep the weights. A moving average comes first, as it does for timm."""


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


def _tensors(content: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """All that nested mappings hold, with their keys joined by dots."""
    if isinstance(content, Tensor | np.ndarray | np.number):
        yield prefix.removesuffix("."), torch.as_tensor(content)
    elif isinstance(content, Mapping):
        for key, value in content.items():
            yield from _tensors(value, f"{prefix}{key}.")


def read_state(path: Path) -> dict[str, Tensor]:
    """The weights in a file or a training checkpoint, without the names that parallel and compiled models add."""
    data = read_bytes(path)
    try:
        if path.suffix == ".safetensors":
            content = safetensors.torch.load(data)
        elif path.suffix == ".pkl":
            content = _ArraysOnly(io.BytesIO(data), encoding="latin1").load()
        else:
            content = load_checkpoint(data)
        places = [*(content[key] for key in _USUAL_KEYS if isinstance(content.get(key), Mapping)), content]
        state = next(filter(None, (dict(_tensors(place)) for place in places)), None)
    except Exception as error:  # Unpickling bad bytes can raise almost anything.
        raise VcmError(f"{path}: not a file of plain weights: {first_line(error)}") from error
    if not state:
        raise VcmError(f"{path}: holds no plain weights; save the model's state_dict(), and not the model")
    return {name.replace("_orig_mod.", "").removeprefix("module."): value for name, value in state.items()}


def unwrapped(state: Mapping[str, Tensor], module: nn.Module, source: object) -> Mapping[str, Tensor]:
    """A script's own wrapper, such as a LightningModule, holds the network under a name of its choice."""
    first, *others = (name for name, _ in module.named_parameters())
    prefixes = [name.removesuffix(first) for name in state if name == first or name.endswith(f".{first}")]
    whole = [prefix for prefix in prefixes if all(prefix + name in state for name in others)]
    if len(whole) > 1 and "" not in whole:
        raise VcmError(f"{source}: holds the network more than once, as {' and '.join(whole)}; save just one")
    if not (prefix := min(whole or prefixes, key=len, default="")):
        return state
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def load_state(module: nn.Module, state: Mapping[str, Tensor], source: object) -> None:
    """Extra tensors, such as an auxiliary head's, are fine. Missing ones are not."""
    try:
        missing = module.load_state_dict(unwrapped(state, module, source), strict=False).missing_keys
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()
        raise VcmError(f"{source}: the weights do not fit; check classes= ({detail})") from error
    if missing:
        raise VcmError(f"{source}: lacks {len(missing)} of the network's tensors, such as {missing[0]}")
