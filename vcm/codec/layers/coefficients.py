"""Coding a wavelet pyramid from coarse to fine, under learned priors and trellis-coded quantisation.

    pyramid -> low band, by DPCM -> for each level: prior -> codebook -> bytes
                                          ^---- inverse wavelet ----'

It knows nothing of pictures, so any layer that has a pyramid in quantiser steps can use it.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.entropy.ans import TOTAL, IntervalReader, IntervalWriter
from vcm.codec.entropy.codebook import ALPHABET, MAX_MAGNITUDE, OFFSET_MAGNITUDES, TABLE_COUNT, Codebook, Quantised
from vcm.codec.entropy.fixed_point import UNIT, check_exact_arithmetic, exact_copy
from vcm.codec.entropy.level_prior import BANDS, Forecast, Guide, LevelPrior, tables_of, to_passes
from vcm.codec.entropy.magnitudes import MagnitudeCoder
from vcm.codec.layers import wavelet
from vcm.codec.layers.quality import quality_weights
from vcm.codec.layers.wavelet import LEVELS, Pyramid, level_shape
from vcm.codec.stream.container import QUALITY_COUNT
from vcm.core.options import Settings
from vcm.core.types import Size

STATES = 64
TILE = 512
"""Priors run on tiles of a level, which bounds memory. The wavelet does not, so tiles leave no seams."""
LOW_STEP = 1.75
BIT_PRICE = 0.4
"""Squared quantiser steps that the quantiser gives up to save a bit."""

_UNHALVED_LEVELS = 2

Tile = tuple[slice, slice]
Guides = Callable[[int, Tile], Guide]
"""Gives the guide for a tile of a level, where 0 is the finest."""
Quantiser = Callable[[Forecast, Tensor | None], Tensor]
"""Takes a forecast and, unless decoding, the true values. Gives their quantised differences from the mean."""


class PriorSizes(Settings):
    finest: PositiveInt
    """The width for the finest level, which has three quarters of the samples and a quarter of the bits."""
    others: PositiveInt


class Bands(NamedTuple):
    """The finest level, decoded."""

    low: Tensor
    details: Tensor


def _tiles(height: int, width: int) -> Iterator[Tile]:
    for top in range(0, height, TILE):
        for left in range(0, width, TILE):
            yield slice(top, min(top + TILE, height)), slice(left, min(left + TILE, width))


def _quantise_pass(quantise: Quantiser, targets: tuple[Tensor, ...] | None, forecast: Forecast) -> Tensor:
    return quantise(forecast, targets[forecast.number] if targets else None)


def flat(values: Tensor, forecast: Forecast) -> np.ndarray:
    """A pass's samples in coding order: by row, then column, then place."""
    values = values.detach()
    return (values if forecast.inside is None else values[:, forecast.inside]).reshape(-1).cpu().numpy()


def unflat(values: np.ndarray, forecast: Forecast) -> Tensor:
    mean, result = forecast.mean, torch.from_numpy(values).to(forecast.mean.device)
    if forecast.inside is None:
        return result.view(mean.shape)
    return mean.new_zeros(mean.shape).masked_scatter_(forecast.inside, result)


def _low_band_differences(values: np.ndarray) -> np.ndarray:
    """From the mean of the samples to the left and above, or the only one of them that there is."""
    left, above = np.zeros((2, *values.shape), values.dtype)
    left[:, 1:], above[1:] = values[:, :-1], values[:-1]
    left[:, 0], above[0] = above[:, 0], left[0]
    return values - (left + above >> 1)


def _low_band_values(differences: np.ndarray) -> np.ndarray:
    rows = [differences[0].cumsum().tolist()]
    for row in differences[1:].tolist():
        values = [rows[-1][0] + row[0]]
        for above, difference in zip(rows[-1][1:], row[1:], strict=True):
            values.append((values[-1] + above >> 1) + difference)
        rows.append(values)
    return np.array(rows)


def _exact_low_band(values: np.ndarray) -> Tensor:
    return torch.from_numpy((values * (LOW_STEP * UNIT)).clip(-wavelet.LOW_LIMIT, wavelet.LOW_LIMIT))[None].float()


class CoefficientCoder(nn.Module):
    frequencies: Tensor
    offsets: Tensor

    def __init__(self, sizes: PriorSizes) -> None:
        super().__init__()
        self.priors = nn.ModuleList(LevelPrior(width, QUALITY_COUNT + LEVELS) for width in (sizes.finest, sizes.others))
        frequencies = torch.full((TABLE_COUNT, 2, ALPHABET), TOTAL // ALPHABET, dtype=torch.int32)
        frequencies[:, :, 0] += TOTAL % ALPHABET
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("offsets", torch.zeros(TABLE_COUNT, 2, OFFSET_MAGNITUDES, dtype=torch.int32))

    def keep(self, codebook: Codebook) -> None:
        self.frequencies.copy_(torch.from_numpy(codebook.frequencies))
        self.offsets.copy_(torch.from_numpy(codebook.offsets))

    @cached_property
    def magnitudes(self) -> MagnitudeCoder:
        return MagnitudeCoder(Codebook(self.frequencies.cpu().numpy(), self.offsets.cpu().numpy(), STATES))

    @cached_property
    def _exact_priors(self) -> list[nn.Module]:
        return list(exact_copy(self.priors))

    def _walk(
        self,
        quantise: Quantiser,
        low: Tensor,
        source: Pyramid | None,
        size: Size,
        quality: float | Tensor,
        guides: Guides | None,
        exact: bool,
    ) -> Bands:
        unit, weights = UNIT if exact else 1, quality_weights(quality).to(low.device)
        details = low.new_zeros(len(low), BANDS, *level_shape(size.height, size.width, LEVELS + 1))
        for level in reversed(range(LEVELS)):
            shape = level_shape(size.height, size.width, level + 1)
            if level < LEVELS - 1:
                low = wavelet.synthesise(low, details, *shape, exact)
            which_level = F.one_hot(torch.full((len(low),), level, device=low.device), LEVELS)
            condition = torch.cat([weights, which_level], 1) * unit
            prior = (self._exact_priors if exact else self.priors)[min(level, 1)]
            assert isinstance(prior, LevelPrior)
            parents, details = details, low.new_empty(len(low), BANDS, *shape)
            for tile in _tiles(*shape):
                targets = None
                if source is not None:
                    error = source.lows[level][..., *tile] - low[..., *tile] / unit
                    targets = to_passes(source.details[level][..., *tile] + wavelet.compensation(error.detach()))
                rows, columns = (slice(side.start // 2, (side.stop + 1) // 2) for side in tile)
                details[..., *tile] = prior.run(
                    partial(_quantise_pass, quantise, targets),
                    low[..., *tile],
                    parents[..., rows, columns],
                    condition,
                    max(0, level - _UNHALVED_LEVELS),
                    guides(level, tile) if guides else None,
                )
        return Bands(low, details)

    def forward(
        self, quantise: Quantiser, source: Pyramid, quality: float | Tensor, guides: Guides | None = None
    ) -> Bands:
        """Code in floating point, for training."""
        low = (source.lows[-1].detach() / LOW_STEP).round() * LOW_STEP
        return self._walk(quantise, low, source, source.size, quality, guides, exact=False)

    def write(self, writer: IntervalWriter, source: Pyramid, quality: float, guides: Guides | None = None) -> Bands:
        """Quantise and write one pyramid, on the CPU. Gives what `read` will."""
        check_exact_arithmetic()
        coder, most = self.magnitudes, MAX_MAGNITUDE // 2
        values = (source.lows[-1][0] / LOW_STEP).nan_to_num().round().clamp(-most, most).long().numpy()
        for colour in values:
            coder.write_integers(writer, _low_band_differences(colour).ravel())

        def quantise(forecast: Forecast, target: Tensor | None) -> Tensor:
            assert target is not None
            residuals = flat(torch.sub(target, forecast.mean, alpha=1 / UNIT), forecast)
            quantised = coder.codebook.quantise(residuals, self._tables(forecast), BIT_PRICE)
            coder.write(writer, quantised)
            return self._differences(quantised, forecast)

        return self._walk(quantise, _exact_low_band(values), source, source.size, quality, guides, exact=True)

    def read(self, reader: IntervalReader, size: Size, quality: float, guides: Guides | None = None) -> Bands:
        """In 1/64ths of a step. Exact on every machine."""
        check_exact_arithmetic()
        coder, shape = self.magnitudes, level_shape(size.height, size.width, LEVELS)
        values = [_low_band_values(coder.read_integers(reader, math.prod(shape)).reshape(shape)) for _ in range(3)]

        def dequantise(forecast: Forecast, _: Tensor | None) -> Tensor:
            return self._differences(coder.read(reader, self._tables(forecast)), forecast)

        return self._walk(dequantise, _exact_low_band(np.stack(values)), None, size, quality, guides, exact=True)

    @staticmethod
    def _tables(forecast: Forecast) -> np.ndarray:
        return flat(tables_of(forecast.log2_scale, exact=True), forecast)

    def _differences(self, quantised: Quantised, forecast: Forecast) -> Tensor:
        return unflat(self.magnitudes.codebook.values(quantised) * UNIT, forecast)
