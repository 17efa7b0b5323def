"""Functions whose gradients keep training out of states that it could never leave. Forwards, they are plain."""

from typing import Any

import torch
from torch import Tensor

_LEAST_ACTIVE = 0.25
_PUSH = 0.04


class _Revived(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, maps: Tensor) -> Tensor:
        active = (maps[:, :, ::2, ::2] > 0).float().mean((0, 2, 3), keepdim=True)
        context.save_for_backward((1 - active / _LEAST_ACTIVE).clamp(min=0))
        return maps.view_as(maps)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (lack,) = context.saved_tensors
        return gradient - (_PUSH * lack * gradient[:, :, ::2, ::2].abs().mean()).to(gradient.dtype)


def revived(maps: Tensor) -> Tensor:
    """For the input of a ReLU. Under noisy gradients whole layers otherwise fall silent, and stay so.

    A channel that is seldom positive is pushed up, like with the balancer of Zipformer (Yao et al., 2024).
    """
    return _Revived.apply(maps)


class _Bounded(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, limit: float) -> Tensor:
        context.save_for_backward(values.sign() * (values.abs() > limit))
        return values.clamp(-limit, limit)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (side,) = context.saved_tensors
        return gradient * (side * gradient >= 0), None


def bounded(values: Tensor, limit: float) -> Tensor:
    """Clamped to ±`limit`. A value beyond it still gets the gradients that lead back."""
    return _Bounded.apply(values, limit)
