"""Quantising in training: the real trellis forwards, and gradients for the source, the gate and the steps backwards.

A quantiser that minimises squared error plus priced bits only moves to another value where the two changes cancel. So
moving a value costs 2 x (what was aimed at - the value) / price bits, and no smooth model of the rate is needed. That
also cancels much of the noise in the task's gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vcm.codec.entropy.ans import IntervalWriter
from vcm.codec.entropy.codebook import QUIET_TABLES, Codebook, Quantised
from vcm.codec.entropy.magnitudes import MagnitudeCoder
from vcm.codec.wavelet.coefficients import CodebookWeights
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.exact_coder import write_low_band
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import Pyramid
from vcm.core.arrays import as_numpy

_THRESHOLD = 1.3
"""About where a value stops being quantised to zero."""


class Fitting(Protocol):
    """A codebook that is still being learned from what it quantises."""

    def codebook(self, states: int) -> Codebook: ...

    def observe(self, residuals: np.ndarray, quantised: Quantised) -> None: ...


class Rate(NamedTuple):
    """Of one layer, for each sample."""

    bpp: Tensor
    """Of the details."""
    surprise: Tensor
    """The entropy models' negative log-likelihood for a pixel, which is what they learn from."""
    payload_bytes: list[int]


def _slope(aimed: Tensor, values: Tensor, busy: Tensor) -> Tensor:
    """How readily a value follows its aim. A zero that is far from the threshold does not."""
    return torch.where((values != 0) | busy, 1.0, (aimed.abs() / _THRESHOLD).clamp(max=1) ** 3)


class PassQuantiser:
    """Quantises the passes of one batch's pyramids, and adds up what each sample costs."""

    def __init__(self, tables: CodebookWeights, likelihood: Likelihood, price: float, fitting: Fitting | None) -> None:
        stored = as_numpy(tables.frequencies), as_numpy(tables.offsets), tables.states
        self._codebook = fitting.codebook(tables.states) if fitting else Codebook(*stored)
        self._likelihood, self._price, self._fitting = likelihood, price, fitting
        self._passes, self._moves, self._surprises = list[list[Quantised]](), list[Tensor](), list[Tensor]()

    def __call__(self, forecast: Forecast, aim: Aim) -> Tensor:
        step, codebook = 1.0 if forecast.step is None else forecast.step, self._codebook
        factor = forecast.mean.new_ones(()) if aim.gate is None else aim.gate / step
        residual = (aim.bands.detach() - forecast.mean) * factor.detach()
        self._surprises.append(self._likelihood.of_pass(residual, forecast))
        aimed = (aim.bands - forecast.mean.detach()) * factor
        tables, values = forecast.tables.reshape(len(aimed), -1), []
        self._passes.append([])
        for residuals, own in zip(as_numpy(aimed).reshape(tables.shape), tables, strict=True):
            self._passes[-1].append(quantised := codebook.quantise(residuals, own, self._price))
            values.append(codebook.values(quantised, len(own)))
            if self._fitting:
                self._fitting.observe(residuals, quantised)
        decoded = forecast.shaped(np.stack(values))
        busy = forecast.shaped(tables) * forecast.inside >= QUIET_TABLES
        moved = (aimed - aimed.detach()) * _slope(aimed.detach(), decoded, busy)
        self._moves.append((moved * (aimed.detach() - decoded) * forecast.inside).sum((1, 2, 3)) * (2 / self._price))
        return (decoded + moved) * step

    def rate(self, source: Pyramid, lows: Sequence[np.ndarray | None], first_bytes: int) -> Rate:
        """Writes the payloads for real. `lows` predict the coarsest low bands, and `first_bytes` come before those."""
        coder, bits, lengths = MagnitudeCoder(self._codebook), [], []
        for low, prediction, *passes in zip(as_numpy(source.lows[-1]), lows, *self._passes, strict=True):
            write_low_band(writer := IntervalWriter(), coder, low[None], prediction)
            low_bits = writer.bits
            for quantised in passes:
                coder.write(writer, quantised)
            bits.append(writer.bits - low_bits)
            lengths.append(first_bytes + len(writer.finish()))
        moves, surprise = (torch.stack(some).sum(0) for some in (self._moves, self._surprises))
        return Rate((moves.new_tensor(bits) + moves) / source.size.pixels, surprise / source.size.pixels, lengths)
