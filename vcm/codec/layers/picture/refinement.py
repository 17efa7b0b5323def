"""The refinement's weights: the correctors of the picture's entropy models, and a codebook. `coder.py` uses them."""

from pydantic import PositiveInt
from torch import nn

from vcm.codec.blocks.component import Component
from vcm.codec.layers.picture.base_prediction import CONDITIONS
from vcm.codec.layers.picture.coder import STATES
from vcm.codec.wavelet.coefficients import CodebookWeights
from vcm.codec.wavelet.corrector import Corrector
from vcm.core.options import Settings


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
