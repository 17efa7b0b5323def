"""The picture layer: a wavelet pyramid under learned priors, then a learned restoration.

    picture - preview -> colour transform -> six wavelet levels -> coarse to fine, each level's prior
    reading the picture decoded so far -> bytes -> inverse wavelet + preview -> restoration -> picture

Latents are in quantiser steps, and in 1/64ths of a step wherever the arithmetic is exact.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile, tiles
from vcm.codec.entropy import coder
from vcm.codec.entropy.coder import SymbolReader, SymbolWriter, Tables
from vcm.codec.entropy.fixed_point import check_exact_arithmetic
from vcm.codec.entropy.integers import UNIT, compand
from vcm.codec.layers.features.entropy_model import ExactLatentModel, LatentEntropyModel, Rounding
from vcm.codec.layers.retired.restoration import Restoration
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.lifting import LOW_LIMIT
from vcm.codec.wavelet.transform import LEVELS, level_shape
from vcm.core.errors import StreamError
from vcm.core.options import Settings
from vcm.core.types import Size

BANDS = 9
TILE = 512
"""Priors run on tiles of a level, which bounds memory. The wavelet does not, so tiles leave no seams."""
COARSEST_STEP = 100.0
OCTAVES_PER_QUALITY = 0.7

LevelCoder = Callable[[int, tuple[slice, slice], Tensor, Tensor], Tensor]
"""Takes a level (0 is finest), a tile of it, the condition and the context, and gives the quantised bands."""


class PictureSizes(Settings):
    prior_widths: tuple[PositiveInt, PositiveInt, PositiveInt]
    """For the finest level, the second, and all the others."""
    restoration_widths: tuple[PositiveInt, PositiveInt, PositiveInt]


class PictureDesign(Settings):
    sizes: PictureSizes
    preview: str | None = None
    """The id of the preview that is subtracted first, or None for a layer that stands alone."""


def step_size(quality: float | Tensor) -> Tensor:
    return COARSEST_STEP * torch.exp2(-OCTAVES_PER_QUALITY * (torch.as_tensor(quality).reshape(-1, 1, 1, 1) - 1))


def _context(low: Tensor, parents: Tensor, exact: bool) -> Tensor:
    """The decoded picture's gradients at this level's size, and how busy the level above was."""
    edged = F.pad(low, (0, 1, 0, 1), "replicate")
    gradients = torch.cat([edged[:, :, :-1, 1:] - low, edged[:, :, 1:, :-1] - low], 1)
    activity = F.interpolate(compand(parents, exact), scale_factor=2.0)[:, :, : low.shape[2], : low.shape[3]]
    context = torch.cat([(gradients / 2).floor_() if exact else gradients / 2, activity], 1)
    return context.contiguous(memory_format=torch.channels_last)


def _walk_levels(code: LevelCoder, low: Tensor, height: int, width: int, weights: Tensor, exact: bool) -> list[Tensor]:
    """Code the detail bands from coarse to fine. Gives the last low band and the finest details."""
    details = low.new_zeros(len(low), BANDS, *level_shape(height, width, LEVELS + 1))
    for level in reversed(range(LEVELS)):
        shape = level_shape(height, width, level + 1)
        if level < LEVELS - 1:
            low = wavelet.synthesise(low, details, *shape, exact)
        which_level = F.one_hot(torch.full((len(low),), level, device=low.device), LEVELS)
        condition = torch.cat([weights, which_level], 1)
        parents, details = details.detach(), low.new_empty(len(low), BANDS, *shape)
        for rows, columns in tiles(*shape, TILE):
            above = parents[:, :, rows.start // 2 :, columns.start // 2 :][:, :, : TILE // 2, : TILE // 2]
            context = _context(low.detach()[:, :, rows, columns], above, exact)
            details[:, :, rows, columns] = code(level, (rows, columns), condition, context)
    return [low, details]


def pyramid(rgb: Tensor, quality: float | Tensor) -> tuple[Tensor, list[Tensor]]:
    low, levels = wavelet.to_opponent_colours(rgb).div_(step_size(quality).to(rgb.device)), []
    del rgb  # A large photo's copies would add up.
    for _ in range(LEVELS):
        low, details = wavelet.analyse(low)
        levels.append(details)
    return low, levels


def _low_band_symbols(low: Tensor) -> np.ndarray:
    """Differences along each row, and down the first column, for each colour."""
    values = low[0].round().int().numpy()
    differences = np.diff(values, axis=2, prepend=np.int32(0))
    differences[:, 1:, 0] -= values[:, :-1, 0]
    return differences.reshape(3, -1)


def _low_band(symbols: np.ndarray, height: int, width: int) -> Tensor:
    values = symbols.reshape(3, height, width).astype(np.int64)
    values[:, :, 0] = values[:, :, 0].cumsum(1)
    return torch.from_numpy((values.cumsum(2) * UNIT).clip(-LOW_LIMIT, LOW_LIMIT))[None].float()


class _Quantiser(nn.Module):
    rate_weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("rate_weight", torch.zeros(()))


class RetiredPicture(Component[PictureDesign]):
    """Pictures and predictions are RGB batches in 0..255."""

    kind = "picture-layer"
    role = "picture"
    design_class = PictureDesign
    low_band_frequencies: Tensor

    def __init__(self, design: PictureDesign) -> None:
        super().__init__(design)
        self.encoder = _Quantiser()
        self.priors = [
            LatentEntropyModel(BANDS, width, QUALITY_COUNT + LEVELS, 6 + BANDS) for width in design.sizes.prior_widths
        ]
        self.prior = nn.ModuleList(self.priors)
        self.restoration = Restoration(design.sizes.restoration_widths)
        self.register_buffer("low_band_frequencies", torch.from_numpy(coder.fit_frequencies()))

    @property
    def depends_on(self) -> str | None:
        return self.design.preview

    @cached_property
    def integer_priors(self) -> list[ExactLatentModel]:
        return [ExactLatentModel(prior) for prior in self.priors]

    @cached_property
    def _low_band_tables(self) -> Tables:
        return Tables(self.low_band_frequencies.cpu().numpy())

    def forward(
        self, picture: Tensor, prediction: Tensor, quality: Tensor, rounding: Rounding = "real"
    ) -> tuple[Tensor, Tensor]:
        """Estimate coding differentiably, giving the decoded picture and the bits of the detail bands."""
        low, levels = pyramid(picture - prediction, quality)
        bits = []

        def code(level: int, tile: tuple[slice, slice], condition: Tensor, context: Tensor) -> Tensor:
            prior, rate_weight = self.priors[min(level, 2)], float(self.encoder.rate_weight)
            bands, cost = prior(levels[level][:, :, *tile], condition, context, rate_weight, rounding)
            bits.append(cost)
            return bands

        height, width = picture.shape[2:]
        bands = _walk_levels(code, low.round(), height, width, quality_weights(quality), exact=False)
        return self._reconstruct(bands, prediction, quality), torch.stack(bits).sum(0)

    def _reconstruct(
        self, bands: list[Tensor], prediction: Tensor, quality: float | Tensor, window: Tile | None = None
    ) -> Tensor:
        """Empties `bands`, so that a large photo's are freed early."""
        step = step_size(quality).to(self.device)
        low, details = (band.to(self.device) for band in bands)
        bands.clear()
        decoded = wavelet.synthesise(low, details, prediction.shape[2], prediction.shape[3])
        del low, details
        decoded = wavelet.to_opponent_colours(prediction).div_(step).add_(decoded)
        decoded = self.restoration(decoded, quality_weights(quality).to(self.device), window)
        return wavelet.to_rgb(decoded).mul_(step)

    def write(self, writer: SymbolWriter, picture: Tensor, prediction: Tensor, quality: float) -> bytes:
        """Write the symbols. Gives the bytes that go before them: the table of each colour's low band."""
        check_exact_arithmetic()
        low, levels = pyramid((picture - prediction).cpu(), quality)
        symbols = _low_band_symbols(low)
        mean_log2 = np.log2(np.abs(symbols).mean(1) * 0.7 + 0.15) - coder.MIN_LOG2_SCALE
        tables = (mean_log2 * coder.TABLES_PER_OCTAVE).clip(0, coder.TABLE_COUNT - 1).astype(np.uint8)
        writer.write(self._low_band_tables, symbols.ravel(), tables.repeat(symbols.shape[1]))

        def code(level: int, tile: tuple[slice, slice], condition: Tensor, context: Tensor) -> Tensor:
            prior, rate_weight = self.integer_priors[min(level, 2)], float(self.encoder.rate_weight)
            return prior.encode(writer, levels[level][:, :, *tile], condition, context, rate_weight)

        low = _low_band(symbols, low.shape[2], low.shape[3])
        _walk_levels(code, low, picture.shape[2], picture.shape[3], quality_weights(quality), exact=True)
        return tables.tobytes()

    def compress(self, picture: Tensor, prediction: Tensor, quality: float) -> bytes:
        writer = SymbolWriter()
        return self.write(writer, picture, prediction, quality) + writer.finish()

    def read_latents(self, payload: bytes, size: Size, quality: float) -> list[Tensor]:
        """The finest level's low band and details, in 1/64ths of a step. Exact on every machine."""
        check_exact_arithmetic()
        tables = np.frombuffer(payload[:3], np.uint8)
        if len(tables) < 3 or tables.max() >= coder.TABLE_COUNT:
            raise StreamError("the picture layer is damaged")
        reader = SymbolReader(payload[3:])
        rows, columns = level_shape(size.height, size.width, LEVELS)
        low = _low_band(reader.read(self._low_band_tables, tables.repeat(rows * columns)), rows, columns)

        def code(level: int, tile: tuple[slice, slice], condition: Tensor, context: Tensor) -> Tensor:
            prior = self.integer_priors[min(level, 2)]
            return prior.decode(reader, context.shape[2], context.shape[3], condition, context)

        latents = _walk_levels(code, low, size.height, size.width, quality_weights(quality), exact=True)
        reader.finish()
        return latents

    def restored(self, latents: list[Tensor], prediction: Tensor, quality: float, window: Tile | None = None) -> Tensor:
        """From what `read_latents` gives."""
        return self._reconstruct([band / UNIT for band in latents], prediction, quality, window)
