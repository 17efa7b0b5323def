"""The weights that code a base, or a trellis picture, given the frame before. `coder.py` does the coding."""

from functools import cached_property
from typing import Literal

from pydantic import PositiveInt
from torch import nn

from vcm.codec.blocks.component import Component
from vcm.codec.inter import coder as inter_coder
from vcm.codec.inter.coder import STATES, InterCoder, passes_of
from vcm.codec.wavelet import coefficients
from vcm.codec.wavelet.coefficients import CoefficientCoder
from vcm.codec.wavelet.corrector import Corrector
from vcm.codec.wavelet.entropy_model import SubbandEntropyModel
from vcm.core.options import Settings
from vcm.core.tensors import arrays_of


class InterDesign(Settings):
    layer: Literal["base", "picture"]
    priors: tuple[PositiveInt, PositiveInt, PositiveInt]
    """Widths for the finest level, the next, and all others."""
    correctors: tuple[PositiveInt, PositiveInt, PositiveInt]


class InterNetwork(Component[InterDesign]):
    """It works in the steps of its layer, and so fits any weights for that layer."""

    kind = "inter"
    design_class = InterDesign

    def __init__(self, design: InterDesign) -> None:
        super().__init__(design)
        self.finest_colours = 1 if design.layer == "base" else 3
        self.passes = passes_of(self.finest_colours)
        priors = [
            SubbandEntropyModel(width, coefficients.CONDITIONS, passes, light=True)
            for width, passes in zip(design.priors, self.passes, strict=True)
        ]
        self.coder = CoefficientCoder(priors, STATES)
        self.correctors = nn.ModuleList(Corrector(width, inter_coder.CONDITIONS) for width in design.correctors)

    @property
    def role(self) -> str:
        return f"{self.design.layer}-inter"

    @cached_property
    def exact(self) -> InterCoder:
        return InterCoder(arrays_of(self), self.finest_colours)
