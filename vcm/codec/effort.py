"""Optimising one image's latent at encode time. The decoder is unchanged."""

from collections.abc import Callable

import torch
from torch import Tensor

from vcm.codec.machine_layer import MachineLayer
from vcm.codec.picture_layer import PictureLayer, step_size
from vcm.codec.quality import quality_weights
from vcm.errors import UsageError
from vcm.interfaces import TaskNetwork
from vcm.types import Features, Size

STEPS_PER_EFFORT = 10
MAX_EFFORT = 10

MAX_PICTURE_PIXELS = 2**22
"""Gradients take about 2 GB a megapixel."""

_CHECKS = 3
_TASK_STEP_SIZE = 0.5
_PICTURE_STEP_SIZE = 0.1
_DAMPING = 4.0


def descend(start: Tensor, cost: Callable[[Tensor, bool], Tensor], effort: int, step_length: float) -> Tensor:
    """Lower `cost(latent, real_symbols)`, and give the best latent seen by its real cost, the start included."""
    steps = effort * STEPS_PER_EFFORT
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        latent = start.clone().requires_grad_()
        best, lowest = start, cost(latent, True).item()
        momentum, energy = torch.zeros_like(latent), torch.zeros_like(latent)
        for step in range(1, steps + 1):
            with torch.enable_grad():
                (gradient,) = torch.autograd.grad(cost(latent, False), latent)
            momentum.lerp_(gradient, max(0.3, 1 / step))
            energy.lerp_(gradient.square(), 1 / step)
            # Adam, damped so that values which matter little are not shaken off zero.
            scale = energy.sqrt() + _DAMPING * gradient.abs().mean() + 1e-20
            latent -= step_length * (1 - (step - 1) / steps) * momentum / scale
            if step * _CHECKS % steps < _CHECKS and (real := cost(latent, True).item()) < lowest:
                best, lowest = latent.detach().clone(), real
    return best


def optimise_for_task(
    layer: MachineLayer, network: TaskNetwork, features: Features, size: Size, quality: float, effort: int
) -> Tensor:
    teacher = network.tail(features)
    bit_price = (quality_weights(quality).to(layer.device) @ layer.encoder.log_bit_prices).exp()

    def cost(latent: Tensor, real_symbols: bool) -> Tensor:
        quantised, bits = layer.estimate(latent, quality, real_symbols)
        outputs = network.tail(layer.synthesise(quantised, size, quality))
        return (network.distillation_loss(outputs, teacher) + bit_price * bits).sum()

    return descend(layer.analyse(features, size, quality), cost, effort, _TASK_STEP_SIZE)


def optimise_picture(layer: PictureLayer, picture: Tensor, prediction: Tensor, quality: float, effort: int) -> Tensor:
    """The picture to code in place of the real one. The wavelet is invertible, so this optimises the latent."""
    if picture[0, 0].numel() > MAX_PICTURE_PIXELS:
        raise UsageError(f"effort on the picture layer is limited to {MAX_PICTURE_PIXELS} pixels")
    step, bit_price = step_size(quality).item(), float(layer.encoder.rate_weight)

    def cost(steps: Tensor, real_symbols: bool) -> Tensor:
        decoded, bits = layer(steps * step, prediction, steps.new_tensor([quality]), real_symbols)
        return ((decoded - picture) / step).square().sum() + bit_price * bits.sum()

    return descend(picture / step, cost, effort, _PICTURE_STEP_SIZE) * step
