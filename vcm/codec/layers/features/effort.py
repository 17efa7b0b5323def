"""Optimising one image's latent at encode time. The decoder is unchanged."""

from collections.abc import Callable

import torch
from torch import Tensor

from vcm.codec.blocks.quality import quality_weights
from vcm.codec.layers.features.entropy_model import Rounding
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.core.errors import UsageError
from vcm.core.interfaces import TaskNetwork
from vcm.core.types import Features, Size

STEPS_PER_EFFORT = 10

MAX_PICTURE_PIXELS = 2**22
"""Gradients take about 2 GB a megapixel."""

_TASK_STEP_SIZE = 0.11
_DAMPING = 4.0
_FIRST_SHARPNESS, _LAST_SHARPNESS = 3.0, 10.0


def descend(start: Tensor, cost: Callable[[Tensor, Rounding], Tensor], effort: int, step_length: float) -> Tensor:
    """Lower a latent's cost under ever sharper soft rounding. Gives the start back if that is really no better."""
    steps = effort * STEPS_PER_EFFORT

    def real_cost(latent: Tensor) -> float:
        torch.default_generator.manual_seed(0)  # A loss may draw samples, and both sides must get the same ones.
        return cost(latent, "real").item()

    with torch.no_grad(), torch.random.fork_rng([]):
        cost_at_start, latent = real_cost(start), start.clone().requires_grad_()
        momentum, energy = torch.zeros_like(latent), torch.zeros_like(latent)
        for step in range(1, steps + 1):
            sharpness = _FIRST_SHARPNESS + (_LAST_SHARPNESS - _FIRST_SHARPNESS) * step / steps
            with torch.enable_grad():
                # A copy, because torch cannot count multiply-adds while a module's input is a leaf.
                (gradient,) = torch.autograd.grad(cost(latent.clone(), sharpness), latent)
            momentum.lerp_(gradient, max(0.3, 1 / step))
            energy.lerp_(gradient.square(), 1 / step)
            # Adam, damped so that values which matter little are not shaken off zero.
            scale = energy.sqrt() + _DAMPING * gradient.abs().mean() + 1e-20
            latent -= step_length * (1 - (step - 1) / steps) * momentum / scale
        return latent.detach() if real_cost(latent) < cost_at_start else start


def optimise_for_task(
    layer: FeatureNetwork, network: TaskNetwork, features: Features, size: Size, quality: float, effort: int
) -> Tensor:
    teacher = network.tail(features)
    bit_price = (quality_weights(quality).to(layer.device) @ layer.encoder.log_bit_prices).exp()

    def cost(latent: Tensor, rounding: Rounding) -> Tensor:
        quantised, bits = layer.estimate(latent, quality, rounding)
        outputs = network.tail(layer.synthesise(quantised, size, quality))
        return (network.distillation_loss(outputs, teacher) + bit_price * bits).sum()

    return descend(layer.analyse(features, size, quality), cost, effort, _TASK_STEP_SIZE)


def check_picture_size(picture: Tensor) -> None:
    if picture[0, 0].numel() > MAX_PICTURE_PIXELS:
        raise UsageError(f"effort on the picture layer is limited to {MAX_PICTURE_PIXELS} pixels")
