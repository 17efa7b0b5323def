"""A smooth stand-in for the cost of quantising a coefficient.

At a given price of a bit, the rate plus distortion of an ideal quantiser is the negative log-likelihood of the
unquantised value, under a density that is blurred by the quantiser's own error (Blahut, 1972). A trellis comes close
to that ideal.
"""

import math

import torch
from torch import Tensor, nn

from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA

_BLUR = RD_LAMBDA / (2 * math.log(2))
"""The variance of an ideal quantiser's error."""
_OUTLIER_SHARE = 1e-5


class Likelihood(nn.Module):
    """A mixture of three Gaussians of one mean, whose deviations are learned multiples of the forecast's scale."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.tensor([0.0, -1.0, -5.0]))
        self.log_multiples = nn.Parameter(torch.tensor([-0.65, 0.2, 1.6]))

    def forward(self, residual: Tensor, log2_scale: Tensor) -> Tensor:
        """Each sample's rate plus priced distortion, in bits."""
        exponent, variance = residual.square() * -0.5, torch.exp2(2 * log2_scale.clamp(-12, 12))
        density = _OUTLIER_SHARE / ((1 - exponent) * (1 + variance))
        for share, multiple in zip(self.logits.softmax(0), (2 * self.log_multiples).exp(), strict=True):
            inverse = (variance * multiple + _BLUR).rsqrt()
            density = density + (exponent * inverse.square()).clamp(min=-30).exp() * (inverse * share)
        return -(density * _BLUR**0.5).log2()

    def of_pass(self, residual: Tensor, forecast: Forecast) -> Tensor:
        """The sum for each picture of a batch."""
        cost = self(residual, forecast.log2_scale)
        return (cost * forecast.inside).sum((1, 2, 3))
