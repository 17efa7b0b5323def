"""Convolutions that train in floating point, and then run under torch in the arithmetic of `integers.py`."""

import copy
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.entropy.integers import INPUT_LIMIT, UNIT, exact_weights
from vcm.core.errors import VcmError

Module = TypeVar("Module", bound=nn.Module)


def input_limit(exact: bool) -> float:
    return INPUT_LIMIT if exact else INPUT_LIMIT / UNIT


class FixedPointConv(nn.Conv2d):
    """Clamps its input, to zero from below if `rectify`, and convolves."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int = 1, stride: int = 1, groups: int = 1, rectify: bool = False
    ) -> None:
        super().__init__(inputs, outputs, kernel, stride, (kernel - stride) // 2, groups=groups)
        self.rectify = rectify
        self.exact = False

    def forward(self, x: Tensor, overwrite: bool = False) -> Tensor:
        """`overwrite` allows clamping `x` in place."""
        limit = input_limit(self.exact)
        return self.convolve(F.hardtanh(x, 0 if self.rectify else -limit, limit, inplace=overwrite and self.exact))

    def convolve(self, clamped: Tensor) -> Tensor:
        result = super().forward(clamped)
        return result.floor_() if self.exact else result

    def make_exact(self) -> None:
        bias = self.get_parameter("bias")
        weight, bias.data = map(torch.from_numpy, exact_weights(self.weight.detach().numpy(), bias.detach().numpy()))
        self.weight.data = weight.contiguous(memory_format=torch.channels_last)
        self.exact = True


def exact_copy(module: Module) -> Module:
    """An integer version of a module, on the CPU: GPU libraries may pick inexact algorithms."""
    twin = copy.deepcopy(module).cpu().requires_grad_(False)
    for part in twin.modules():
        if isinstance(part, FixedPointConv):
            part.make_exact()
    return twin


@cache
def _probe() -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    x = (torch.arange(32 * 26 * 26) % 2039).float().reshape(1, 26, 26, 32).permute(0, 3, 1, 2)
    weights = [
        (torch.arange(32 * 32 * side**2) % most).float().view(32, 32, side, side) for side, most in ((1, 251), (3, 29))
    ]
    return x, [(weight, F.conv2d(x.double(), weight.double()).float()) for weight in weights]


def check_exact_arithmetic() -> None:
    """Refuse to code if torch has been told to trade float32 precision for speed."""
    x, cases = _probe()
    if not all(torch.equal(F.conv2d(x, weight).float(), expected) for weight, expected in cases):
        raise VcmError("float32 convolutions are inexact here; turn off autocast and ONEDNN_DEFAULT_FPMATH_MODE")
