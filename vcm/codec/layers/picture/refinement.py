"""The refinement: the trellis picture, coded given the base.

It codes the picture's own coefficients under the picture's own priors, and decodes with its restoration. Only the
corrections of those priors and a codebook are its own.
"""

from functools import cached_property

from pydantic import PositiveInt
from torch import Tensor, nn

from vcm.codec.blocks.component import Component
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.picture.base_prediction import CONDITIONS, BasePrediction
from vcm.codec.layers.picture.network import STATES, Knowledge
from vcm.codec.wavelet.coefficients import CodebookWeights
from vcm.codec.wavelet.conditioning import conditioners_of
from vcm.codec.wavelet.correction import ExactCorrector
from vcm.codec.wavelet.corrector import Corrector
from vcm.codec.wavelet.exact_coder import Given
from vcm.codec.wavelet.passes import Passes
from vcm.core.options import Settings
from vcm.core.tensors import arrays_of


class RefinementDesign(Settings):
    base: str
    """The id of the base's coder, which tuning its gate or its decoder leaves as it is."""
    picture: str
    """The decoder id of the trellis picture."""
    widths: tuple[PositiveInt, PositiveInt]
    """For the finest level, and for the others."""


class Refinement(Component[RefinementDesign]):
    kind = "refinement"
    design_class = RefinementDesign

    def __init__(self, design: RefinementDesign) -> None:
        super().__init__(design)
        self.correctors = nn.ModuleList(Corrector(width, CONDITIONS) for width in design.widths)
        self.tables = CodebookWeights(STATES)

    @cached_property
    def _exact_networks(self) -> list[ExactCorrector]:
        return [ExactCorrector(arrays_of(corrector)) for corrector in self.correctors]

    def given(self, base: BaseLatent, quality: float) -> Knowledge:
        def with_rotation(rotation: Tensor) -> Given:
            prediction = BasePrediction(base, rotation[0].int().tolist(), quality)
            guides = conditioners_of(self._exact_networks, [Passes()], prediction.level, exact=True)
            return Given(guides, prediction.low, self.tables.magnitudes)

        return with_rotation
