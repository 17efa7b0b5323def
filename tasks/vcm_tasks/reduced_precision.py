"""Running a frozen network in bfloat16, which is several times quicker on processors that have the type."""

from contextlib import AbstractContextManager
from typing import Any, Literal

import torch
from torch import Tensor, nn

Precision = Literal["float32", "bfloat16"]


def store_in(precision: Precision, module: nn.Module) -> None:
    """Convert once the weights that `computing_in` would otherwise convert in every call."""
    for part in module.modules():
        if isinstance(part, nn.Conv2d | nn.Linear):
            for parameter in part.parameters(recurse=False):
                parameter.data = parameter.data.to(getattr(torch, precision))


def computing_in(precision: Precision, beside: Tensor) -> AbstractContextManager[Any]:
    """With `float32`, this also shields the network from a caller's autocast."""
    return torch.autocast(beside.device.type, torch.bfloat16, enabled=precision == "bfloat16")
