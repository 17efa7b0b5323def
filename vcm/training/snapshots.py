"""A small copy of a run's weights, without the optimiser's state, to carry the run to another machine.

Matrices keep about five bits a weight. That is as much noise as a few dozen steps add, and soon trained away.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from vcm.core.errors import VcmError
from vcm.system.weight_files import load_tensors, save_tensors

_KIND = "snapshot"
_STEPS = ".steps"
_LEVELS_PER_DEVIATION = 8
_SMALLEST_ROUNDED = 2048


def save_snapshot(path: Path, module: nn.Module, facts: Mapping[str, Any]) -> None:
    tensors = module.state_dict()
    for name, weight in module.named_parameters():
        if weight.requires_grad and weight.ndim > 1 and weight.numel() >= _SMALLEST_ROUNDED:
            rows = weight.detach().flatten(1)
            steps = torch.maximum(rows.square().mean(1).sqrt() / _LEVELS_PER_DEVIATION, rows.abs().amax(1) / 127)
            tensors[name + _STEPS] = steps = steps.clamp(min=1e-12).view(-1, *[1] * (weight.ndim - 1))
            tensors[name] = (weight.detach() / steps).round().to(torch.int8)
    save_tensors(path, tensors, {"kind": _KIND, **facts})


def load_snapshot(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors, facts = load_tensors(path)
    if facts.get("kind") != _KIND:
        raise VcmError(f"{path}: holds {facts.get('kind')} weights, not a snapshot of a run")
    for name in [name for name in tensors if name.endswith(_STEPS)]:
        tensors[name.removesuffix(_STEPS)] = tensors[name.removesuffix(_STEPS)] * tensors.pop(name)
    return tensors, facts
