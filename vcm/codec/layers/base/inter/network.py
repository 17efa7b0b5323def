"""The weights that code a base's inter frames. `coder.py` does the coding."""

from functools import cached_property

from pydantic import PositiveInt

from vcm.codec.blocks.component import Component
from vcm.codec.layers.base.inter.coder import AreaCoder
from vcm.codec.layers.base.inter.conditions import PASSES, STATES, Steps
from vcm.codec.layers.base.inter.entropy_model import ConditionalModel
from vcm.codec.wavelet.coefficients import CONDITIONS, CoefficientCoder
from vcm.core.options import Settings
from vcm.core.tensors import arrays_of


class ConditionalDesign(Settings):
    widths: tuple[PositiveInt, PositiveInt, PositiveInt]
    """For the finest level, the next, and all others."""


class ConditionalNetwork(Component[ConditionalDesign]):
    """It works in the base's steps, and so fits any weights for a base."""

    kind = "base-conditional"
    design_class = ConditionalDesign

    def __init__(self, design: ConditionalDesign) -> None:
        super().__init__(design)
        models = [
            ConditionalModel(width, CONDITIONS + len(Steps._fields), passes, light=not level)
            for level, (width, passes) in enumerate(zip(design.widths, PASSES, strict=True))
        ]
        self.coder = CoefficientCoder(models, STATES)

    @cached_property
    def exact(self) -> AreaCoder:
        return AreaCoder(arrays_of(self))
