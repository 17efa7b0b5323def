"""Starting a machine layer from the best linear coder for its task: a KLT under the task's Fisher metric."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vcm.codec.layers.features.network import FeatureNetwork
from vcm.core.interfaces import TaskNetwork
from vcm.core.types import Features, Size

_PROBE_NOISE = 0.25
_FISHER_FLOOR = 0.02
_STRONGEST_CHANNEL_STEPS = 9.0
_GAIN_EXPONENT = -0.35
_LOGISTIC_SCALE_PER_DEVIATION = 0.5


def _rows(maps: Tensor) -> Tensor:
    """On the CPU, since not every device has float64."""
    return maps.permute(0, 2, 3, 1).flatten(0, 2).cpu().double()


def _fisher(layer: FeatureNetwork, network: TaskNetwork, batches: Sequence[Features], size: Size) -> Tensor:
    """The covariance of the distillation loss's gradient at noisy features."""
    products = []
    for features in batches:
        stacked, teacher = layer.stacking.stack(features, size), network.tail(features)
        with torch.enable_grad():
            noisy = (stacked + _PROBE_NOISE * torch.randn_like(stacked)).requires_grad_()
            loss = network.distillation_loss(network.tail(layer.stacking.unstack(noisy, size)), teacher).sum()
            gradients = _rows(torch.autograd.grad(loss, noisy)[0])
        # Tempering stops the few positions on objects from deciding everything.
        gradients = gradients / gradients.norm(dim=1, keepdim=True).clamp(min=1e-20).sqrt()
        products.append(gradients.T @ gradients)
    fisher = torch.stack(products).sum(0)
    return fisher / fisher.diagonal().mean() + _FISHER_FLOOR * torch.eye(len(fisher))


@torch.no_grad()
def start_from_linear_coder(
    layer: FeatureNetwork, network: TaskNetwork, batches: Sequence[Features], size: Size, lambdas: Tensor
) -> None:
    layer.stacking.standardise(batches, size)
    rows = torch.cat([_rows(layer.stacking.stack(features, size)) for features in batches])
    covariance = torch.cov(rows.T) + 1e-6 * torch.eye(rows.shape[1])

    values, vectors = torch.linalg.eigh(_fisher(layer, network, batches, size))
    root = vectors * values.sqrt() @ vectors.T
    variances, axes = torch.linalg.eigh(root @ covariance @ root)
    channels = layer.design.sizes.channels
    # Strongest first, which deals the channels evenly to the prior's four groups.
    variances, axes = variances.flip(0)[:channels], axes.flip(1)[:, :channels]
    analysis = axes.T @ root / variances.mean().sqrt()
    variances = variances / variances.mean()
    layer.encoder.linear.weight.copy_(analysis[..., None, None])
    layer.adapter.linear.weight.copy_((covariance @ analysis.T / variances)[..., None, None])

    gains = _STRONGEST_CHANNEL_STEPS / variances[0].sqrt() * (lambdas / lambdas[-1]).cpu()[:, None] ** _GAIN_EXPONENT
    layer.encoder.log_gains.copy_(gains.log().expand(-1, channels))
    layer.adapter.log_gains.copy_(layer.encoder.log_gains)
    layer.prior.raise_scales((gains * variances.sqrt() * _LOGISTIC_SCALE_PER_DEVIATION).log2().float().to(layer.device))
