"""Making a frozen network quicker: folding its batch norms, and bfloat16 on processors that have the type."""

from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

Precision = Literal["float32", "bfloat16"]


@torch.no_grad()
def fold_batch_norms(resnet: nn.Module) -> None:
    """In a ResNet each norm follows the convolution that is listed before it. DETR's have a class of their own."""
    for parent in list(resnet.modules()):
        children: list[tuple[str, Any]] = list(parent.named_children())
        for (_, conv), (name, norm) in pairwise(children):
            is_norm = type(norm).__name__ in ("BatchNorm2d", "DetrFrozenBatchNorm2d")
            if is_norm and isinstance(conv, nn.Conv2d) and conv.bias is None:
                scale = norm.weight * (norm.running_var + getattr(norm, "eps", 1e-5)).rsqrt()
                conv.weight.mul_(scale.view(-1, 1, 1, 1))
                conv.bias = nn.Parameter(norm.bias - norm.running_mean * scale, requires_grad=False)
                setattr(parent, name, nn.Identity())


def store_in(precision: Precision, module: nn.Module) -> None:
    """Convert once the weights that `computing_in` would otherwise convert in every call."""
    for part in module.modules():
        if isinstance(part, nn.Conv2d | nn.Linear):
            for parameter in part.parameters(recurse=False):
                parameter.data = parameter.data.to(getattr(torch, precision))


def computing_in(precision: Precision, beside: Tensor) -> AbstractContextManager[Any]:
    """With `float32`, this also shields the network from a caller's autocast."""
    return torch.autocast(beside.device.type, torch.bfloat16, enabled=precision == "bfloat16")
