"""Lloyd's algorithm for a codebook, on running counts of what it quantises."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from vcm.codec.entropy.ans import TOTAL
from vcm.codec.entropy.codebook import (
    ALPHABET,
    MAX_MAGNITUDE,
    OFFSET_MAGNITUDES,
    OFFSET_UNIT,
    QUIET_TABLES,
    SYMBOL_OF,
    TABLE_COUNT,
    Codebook,
    Quantised,
)
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.pyramid_scan import RD_LAMBDA
from vcm.core.arrays import as_numpy

_SHAPE = (TABLE_COUNT, 2, ALPHABET)
_COUNTS_KEPT = (0.9, 0.995)
"""At the start, when the priors change quickly, and from a twentieth of the schedule on."""
_PSEUDO_COUNT = 200
_OFFSET_PSEUDO_COUNT = 50


def _pseudo_counts() -> np.ndarray:
    """Logistic distributions of rising scale, which stand in for counts where there are few."""
    scales = 0.08 + 0.03 * 2 ** (np.arange(TABLE_COUNT) / 6)
    upper_edges = np.maximum(2 * np.arange(MAX_MAGNITUDE + 1) + 1 - np.arange(2)[:, None], 0.6)
    shares = np.diff(np.tanh(upper_edges / scales[:, None, None] / 2), prepend=0).reshape(-1, MAX_MAGNITUDE + 1)
    counts = np.stack([np.bincount(SYMBOL_OF, row, ALPHABET) for row in shares]).reshape(_SHAPE)
    return counts * _PSEUDO_COUNT + 0.05 / (1 + np.arange(ALPHABET)) ** 2


class CodebookFitting(nn.Module):
    """A module, so that a checkpoint keeps the counts."""

    counts: Tensor
    errors: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._pseudo_counts = _pseudo_counts()
        self.register_buffer("counts", torch.zeros(_SHAPE))
        self.register_buffer("errors", torch.zeros(_SHAPE))

    def observe(self, residuals: NDArray[np.float32], quantised: Quantised) -> None:
        counts = np.bincount(cells := quantised.cells, minlength=self.counts.numel()).reshape(_SHAPE)
        counts[:, 0, 0] += np.diff(quantised.bounds) - counts.sum((1, 2))  # The zeros that are not listed.
        errors = np.nan_to_num(np.abs(residuals.take(quantised.places)) - quantised.nominal).clip(-2, 2)
        errors = np.bincount(cells, errors * (quantised.levels != 0), counts.size).reshape(_SHAPE)
        self.counts += torch.from_numpy(counts).to(self.counts)
        self.errors += torch.from_numpy(errors).to(self.errors)

    def quantise(
        self, codebook: Codebook, residual: Tensor, forecast: Forecast, price: float = RD_LAMBDA
    ) -> tuple[Tensor, Quantised]:
        """Quantise a pass for real, under an entropy model that runs in floating point, and count the symbols."""
        values, quantised = forecast.quantise(codebook, residual, price)
        self.observe(as_numpy(residual).ravel(), quantised)
        return values, quantised

    def fade_at(self, progress: float) -> None:
        self.fade(float(np.interp(progress, (0, 0.05), _COUNTS_KEPT)))

    def fade(self, kept: float) -> None:
        self.counts *= kept
        self.errors *= kept

    def codebook(self, states: int) -> Codebook:
        counts, errors = self.counts.cpu().double().numpy(), self.errors.cpu().numpy()
        weights = counts + self._pseudo_counts
        weights[:QUIET_TABLES, 1] = weights[:QUIET_TABLES, 0] * (np.arange(ALPHABET) > 0)
        frequencies = (1 + weights / weights.sum(2, keepdims=True) * (TOTAL - ALPHABET)).astype(np.int32)
        spare = TOTAL - frequencies.sum(2, keepdims=True)
        frequencies += (np.arange(ALPHABET) == frequencies.argmax(2)[..., None]) * spare.astype(np.int32)
        offsets = (errors / (counts + _OFFSET_PSEUDO_COUNT))[:, :, :OFFSET_MAGNITUDES] * OFFSET_UNIT
        return Codebook(frequencies, offsets.round().astype(np.int32), states)
