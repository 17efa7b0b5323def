"""The refinement: the trellis picture, coded given the base.

It codes the picture's own coefficients under the picture's own priors, and decodes with its restoration. Only the
corrections of those priors and a codebook are its own.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from vcm.codec.entropy.correction import INPUTS, OUTPUTS, Correction, Network, Prediction
from vcm.codec.entropy.fixed_point import FixedPointConv, exact_copy
from vcm.codec.entropy.level_walk import Guide
from vcm.codec.entropy.passes import Passes
from vcm.codec.layers.base_coder import BaseLatent
from vcm.codec.layers.base_prediction import CONDITIONS, BasePrediction
from vcm.codec.layers.blocks import zeroed
from vcm.codec.layers.coefficients import CodebookWeights
from vcm.codec.layers.exact_coder import Given
from vcm.codec.layers.part import Part
from vcm.codec.layers.pyramid_walk import Guides, halvings_at
from vcm.codec.layers.tiles import Tile
from vcm.codec.layers.trellis_picture import STATES, Knowledge
from vcm.core.options import Settings

_VALUES_AT_ONCE = 2**17


class RefinementDesign(Settings):
    base: str
    """The id of the base's coder, which tuning its gate or its decoder leaves as it is."""
    picture: str
    """The decoder id of the trellis picture."""
    widths: tuple[PositiveInt, PositiveInt]
    """For the finest level, and for the others."""


class _Corrector(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.start, self.enter = FixedPointConv(CONDITIONS, width), FixedPointConv(INPUTS, width)
        self.middle = FixedPointConv(width, width, rectify=True)
        self.leave = zeroed(FixedPointConv(width, OUTPUTS, rectify=True))

    def forward(self, condition: Tensor, inputs: Tensor) -> Tensor:
        start, results = self.start(condition[..., None, None]), []
        rows = max(1, _VALUES_AT_ONCE // (start.shape[1] * inputs.shape[3])) if self.start.exact else inputs.shape[2]
        for some in inputs.contiguous(memory_format=torch.channels_last).split(rows, 2):
            results.append(self.leave(self.middle(self.enter(some) + start, overwrite=True), overwrite=True))
        outputs = torch.cat(results, 2).contiguous()
        # In a training batch, some samples' bases leave this level out.
        return outputs if self.start.exact else outputs * condition.any(1).view(-1, 1, 1, 1)


def guides_of(networks: Sequence[Network], predict: Callable[[int], Prediction | None], exact: bool) -> Guides:
    predict = lru_cache(1)(predict)

    def guide(level: int, tile: Tile) -> Guide | None:
        if (whole := predict(level)) is None:
            return None
        part = Prediction(whole.bands[..., *tile], [clue[..., *tile] for clue in whole.clues], whole.condition)
        return Correction(networks[min(level, 1)], part, Passes(), halvings_at(level), exact)

    return guide


class Refinement(Part[RefinementDesign]):
    kind = purpose = "refinement"
    design_class = RefinementDesign

    def __init__(self, design: RefinementDesign) -> None:
        super().__init__(design)
        self.correctors, self.tables = nn.ModuleList(map(_Corrector, design.widths)), CodebookWeights(STATES)

    @cached_property
    def _exact_networks(self) -> list[Network]:
        def on_arrays(corrector: nn.Module) -> Network:
            return lambda *inputs: corrector(*(torch.from_numpy(np.ascontiguousarray(x)) for x in inputs)).numpy()

        return list(map(on_arrays, exact_copy(self.correctors)))

    def given(self, base: BaseLatent, quality: float) -> Knowledge:
        def with_rotation(rotation: Tensor) -> Given:
            prediction = BasePrediction(base, rotation[0].int().tolist(), quality)
            guides = guides_of(self._exact_networks, prediction.level, exact=True)
            return Given(guides, prediction.low, self.tables.magnitudes)

        return with_rotation
