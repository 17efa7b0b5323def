"""Convolutions that train in floating point and then run in exact integer arithmetic.

Activations are integers counting 1/64ths. Weights are integers over a power of two, chosen so that no partial sum
can reach 2**24. float32 holds every such number, so the result is the same in any order of summation, on any
instruction set and with any number of threads, at the speed of an ordinary convolution.
"""

import copy
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.core.errors import VcmError

UNIT = 64
INPUT_LIMIT = 2047
MIN_SHIFT, MAX_SHIFT = 4, 16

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

    def integer_form(self) -> tuple[Tensor, Tensor, Tensor]:
        """Integer weights and biases, and the largest safe shift of each output channel."""
        weight = self.weight.detach().double().flatten(1)
        bias = self.get_parameter("bias").detach().double() * UNIT + 0.5  # So that flooring rounds to nearest.
        shifts = torch.full_like(bias, -1)
        factors = torch.zeros_like(bias)
        for shift in range(MIN_SHIFT, MAX_SHIFT + 1):
            largest_sum = (weight * 2**shift).round().abs().sum(1) * INPUT_LIMIT + (bias * 2**shift).round().abs()
            shifts[largest_sum < 2**24], factors[largest_sum < 2**24] = shift, 2**shift
        if (shifts < 0).any():
            raise VcmError("the prior's weights are too large for integer arithmetic")
        return (weight * factors[:, None]).round().reshape(self.weight.shape), (bias * factors).round(), shifts.long()

    def make_exact(self) -> None:
        weight, bias, shifts = self.integer_form()
        divisors = (1 << shifts).double()
        self.weight.data = (weight / divisors.view(-1, 1, 1, 1)).float().contiguous(memory_format=torch.channels_last)
        self.get_parameter("bias").data = (bias / divisors).float()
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
