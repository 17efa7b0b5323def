"""Optimising a trellis picture at encode time, by moving what its quantiser aims at. The decoder is unchanged."""

import numpy as np
import torch
from torch import Tensor

from vcm.codec.layers.features.effort import check_picture_size
from vcm.codec.layers.picture.coder import Knowledge, aims_at, step_size
from vcm.codec.layers.picture.network import TrellisPicture, analyse
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA, Aim
from vcm.codec.wavelet.transform import Pyramid
from vcm.core.arrays import as_numpy
from vcm.core.tensors import inference, to_batch
from vcm.core.types import Pixels

_STEPS_PER_EFFORT = 4
_CAUTION = 2


def _side_effects(
    layer: TrellisPicture, picture: Tensor, source: Pyramid, rotation: np.ndarray, quality: float
) -> list[Tensor]:
    """For each quantised detail, the gradient of what the quantiser cannot see, in bits.

    That is its worth as context for later details, and how the restored picture's error differs from its own.
    """
    details = [level.detach().to(layer.device).requires_grad_() for level in source.details]
    source = Pyramid([low.to(layer.device) for low in source.lows], details, source.size)
    codebook, likelihood, costs = layer.coder.codebook, Likelihood().to(layer.device), []

    def quantise(forecast: Forecast, aim: Aim) -> Tensor:
        residual = aim.bands.detach() - forecast.mean
        values = forecast.quantise(codebook, residual, RD_LAMBDA)[0] + aim.bands - aim.bands.detach()
        costs.append(
            likelihood.of_pass(residual, forecast).sum() - (values - residual.detach()).square().sum() / RD_LAMBDA
        )
        return values

    with torch.enable_grad():
        finest = layer.coder(quantise, source, aims_at(source), quality)[0]
        decoded = layer.reconstruct(finest, rotation, source.size, quality)
        error = ((decoded - picture.to(decoded)) / step_size(quality)).square().sum()
        return [gradient.cpu() for gradient in torch.autograd.grad(error / RD_LAMBDA + sum(costs), details)]


@inference
def optimise_trellis_picture(
    layer: TrellisPicture, image: Pixels, quality: float, effort: int, given: Knowledge | None = None
) -> bytes:
    """Shift the details that the quantiser aims at against their side effects. Gives the better payload.

    Any shift changes the trellis's whole path, so one gradient is mostly noise, and many are averaged. They are
    those of the picture alone, even for a refinement.
    """
    check_picture_size(picture := to_batch(image).contiguous())
    source, rotation = analyse(picture, quality)
    shifted, gradients = source, [torch.zeros_like(level) for level in source.details]
    for count in range(1, effort * _STEPS_PER_EFFORT + 1):
        effects = _side_effects(layer, picture, shifted, rotation, quality)
        for mean, effect, now, original in zip(gradients, effects, shifted.details, source.details, strict=True):
            mean.lerp_(effect - 2 * (now - original) / RD_LAMBDA, 1 / (count + _CAUTION))
        details = [
            level - (RD_LAMBDA / 2 * mean).clamp(-1, 1) for level, mean in zip(source.details, gradients, strict=True)
        ]
        shifted = source._replace(details=details)

    def coded(pyramid: Pyramid, price: float | None) -> tuple[float, bytes]:
        arrays = Pyramid(list(map(as_numpy, pyramid.lows)), list(map(as_numpy, pyramid.details)), pyramid.size)
        payload, latent = layer.exact.encode(arrays, rotation, quality, given, price=price)
        error = (layer.pixels(latent) - image.astype(float)) / step_size(quality)
        return np.square(error).sum() + RD_LAMBDA * 8 * len(payload), payload

    # The shifts already hold each detail's worth as context, so their bits get no discount for it.
    return min(coded(source, None), coded(shifted, RD_LAMBDA))[1]
