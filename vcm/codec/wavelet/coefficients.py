"""The trained part of a pyramid's coder: its entropy models and its codebook."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import cast

import torch
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.entropy.ans import TOTAL
from vcm.codec.entropy.codebook import ALPHABET, OFFSET_MAGNITUDES, TABLE_COUNT, Codebook
from vcm.codec.wavelet.correction import Conditioning
from vcm.codec.wavelet.entropy_model import Quantiser, SubbandEntropyModel
from vcm.codec.wavelet.pyramid_scan import LOW_STEP, Aims, scan_pyramid
from vcm.codec.wavelet.transform import LEVELS, Bands, Pyramid

CONDITIONS = QUALITY_COUNT + LEVELS


class CodebookWeights(nn.Module):
    frequencies: Tensor
    offsets: Tensor

    def __init__(self, states: int) -> None:
        super().__init__()
        self.states = states
        frequencies = torch.full((TABLE_COUNT, 2, ALPHABET), TOTAL // ALPHABET, dtype=torch.int32)
        frequencies[:, :, 0] += TOTAL % ALPHABET
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("offsets", torch.zeros(TABLE_COUNT, 2, OFFSET_MAGNITUDES, dtype=torch.int32))

    def keep(self, codebook: Codebook) -> None:
        self.frequencies.copy_(torch.from_numpy(codebook.frequencies))
        self.offsets.copy_(torch.from_numpy(codebook.offsets))

    @cached_property
    def codebook(self) -> Codebook:
        return Codebook(self.frequencies.cpu().numpy(), self.offsets.cpu().numpy(), self.states)


class CoefficientCoder(CodebookWeights):
    def __init__(self, priors: Sequence[SubbandEntropyModel], states: int) -> None:
        super().__init__(states)
        self.priors = nn.ModuleList(priors)

    def forward(
        self,
        quantise: Quantiser,
        source: Pyramid,
        aims: Aims,
        quality: float | Tensor,
        known: Conditioning | None = None,
        condition: Tensor | None = None,
        depth: int = LEVELS,
    ) -> list[Bands]:
        """Code in floating point, for training. The finest level comes first. `condition` replaces the quality's."""
        wanted = source.lows[-1]
        low = (wanted.detach() / LOW_STEP).round() * LOW_STEP + (wanted - wanted.detach())
        condition = quality_weights(quality).to(low.device) if condition is None else condition
        models = cast(list[SubbandEntropyModel], list(self.priors))
        return list(islice(scan_pyramid(models, quantise, low, source.size, condition, aims, known), depth))[::-1]
