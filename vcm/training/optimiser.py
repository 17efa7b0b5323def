"""Muon for weight matrices and AdamW for the rest, under one schedule."""

from typing import Any

import torch
from torch import Tensor, nn

_MIN_MATRIX_SIDE = 16
_WARM_UP = 0.01
_DECAY = 0.6


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Newton-Schulz iterations with the coefficients of Jordan et al. (2024)."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.7750, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    """Muon at AdamW's update size. torch's own takes no convolutions and needs bfloat16, which most CPUs emulate."""

    def __init__(self, parameters: list[nn.Parameter], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr})
        self._weight_decay = weight_decay

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 0.05)
                update = _orthogonalise(weight.grad.lerp(momentum, 0.95).flatten(1))
                if self._weight_decay:
                    weight.mul_(1 - group["lr"] * self._weight_decay)
                weight.add_(update.reshape(weight.shape), alpha=-group["lr"] * 0.2 * max(update.shape) ** 0.5)


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim > 1 and min(weight.flatten(1).shape) >= _MIN_MATRIX_SIDE


class Optimiser:
    def __init__(self, module: nn.Module, learning_rate: float, weight_decay: float = 0.0) -> None:
        self._weights = [weight for weight in module.parameters() if weight.requires_grad]
        matrices = [weight for weight in self._weights if _is_matrix(weight)]
        others = [weight for weight in self._weights if not _is_matrix(weight)]
        self._parts: list[torch.optim.Optimizer] = []
        if matrices:
            self._parts.append(Muon(matrices, 1.5 * learning_rate, weight_decay))
        if others:
            self._parts.append(torch.optim.AdamW(others, learning_rate, (0.9, 0.99), weight_decay=0, fused=True))

    def step(self, progress: float, caution: float = 1.0) -> None:
        """Apply and clear the gradients. The rate warms up, holds, then falls linearly to zero."""
        factor = caution * min(1.0, 0.1 + progress / _WARM_UP, (1 - progress) / _DECAY)
        finite = nn.utils.clip_grad_norm_(self._weights, 1.0).isfinite()
        for part in self._parts:
            part.param_groups[0]["lr"] = part.defaults["lr"] * factor
            if finite:
                part.step()
            part.zero_grad()

    def state_dict(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self._parts]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for part, state in zip(self._parts, states, strict=True):
            part.load_state_dict(state)
