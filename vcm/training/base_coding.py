"""Coding a base in training: real quantisation forwards, and gradients for the gate and the steps backwards.

A quantiser that minimises squared error plus priced bits only moves to another value where the two changes cancel. So
moving a value costs 2 x (what was aimed at - the value) / price bits, and no smooth model of the rate is needed. That
also cancels much of the noise in the task's gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy.codebook import QUIET_TABLES, Codebook
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA, Aim
from vcm.codec.wavelet.transform import Bands
from vcm.training.codebook_fitting import CodebookFitting

_THRESHOLD = 1.3
"""About where a value stops being quantised to zero."""


class Coded(NamedTuple):
    bands: Bands
    bpp: Tensor
    """Of the details, for each sample."""
    surprise: Tensor
    """The priors' negative log-likelihood for a pixel, which is what they learn from."""


def _slope(aimed: Tensor, values: Tensor, busy: Tensor) -> Tensor:
    """How readily a value follows its aim. A zero that is far from the threshold does not."""
    return torch.where((values != 0) | busy, 1.0, (aimed.abs() / _THRESHOLD).clamp(max=1) ** 3)


class BaseCoding(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.likelihood, self.fitting = Likelihood(), CodebookFitting()

    def forward(self, layer: BaseNetwork, picture: Tensor, quality: Tensor, codebook: Codebook) -> Coded:
        bits, surprises = [], []

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            assert aim.gate is not None and forecast.step is not None
            factor, residual = aim.gate / forecast.step, aim.bands - forecast.mean
            surprises.append(self.likelihood.of_pass(residual * factor.detach(), forecast))
            aimed = residual.detach() * factor
            values, quantised = self.fitting.quantise(codebook, aimed, forecast)
            busy = forecast.shaped(tables := forecast.tables) * forecast.inside >= QUIET_TABLES
            moved = (aimed - aimed.detach()) * _slope(aimed.detach(), values, busy)
            costs = codebook.symbol_bits[:, 0, 0].take(tables, mode="clip")
            costs[quantised.places] = codebook.symbol_bits.take(quantised.cells)
            cost = forecast.shaped(costs) + moved * (aimed.detach() - values) * (2 / RD_LAMBDA)
            bits.append((cost * forecast.inside).sum((1, 2, 3)))
            return (values + moved) * forecast.step

        bands, pixels = layer.simulate(quantise, picture, quality), picture[0, 0].numel()
        return Coded(bands, torch.stack(bits).sum(0) / pixels, torch.stack(surprises).sum(0) / pixels)


class RateLambdas(nn.Module):
    """The price of a bit at each quality, steered so that the rates stay where they are wanted."""

    logarithms: Tensor

    def __init__(self, prices: Tensor) -> None:
        super().__init__()
        self.register_buffer("logarithms", prices.log())

    def forward(self, quality: Tensor) -> Tensor:
        return (quality_weights(quality) @ self.logarithms).exp()

    def steer(self, quality: Tensor, rate_over_wanted: Tensor, speed: float) -> None:
        self.logarithms += speed * (rate_over_wanted.detach() - 1).clamp(max=3) @ quality_weights(quality)
