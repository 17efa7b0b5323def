"""A machine decoder that no stream names, so a server may choose it for any base of the same coder."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from vcm.codec.blocks.component import Component
from vcm.codec.layers.base.machine_decoder import DecoderSizes, MachineDecoder
from vcm.codec.layers.interface import DecoderName
from vcm.core.options import Settings
from vcm.system.files import PathLike
from vcm.system.weight_files import ENCODER_PREFIX


class BaseDecoderDesign(Settings):
    name: DecoderName
    """The value of `--decoder` that selects it."""
    coder: str
    """The id of the base's coder, which decides the coefficients that it reads."""
    sizes: DecoderSizes


class BaseDecoder(Component[BaseDecoderDesign]):
    kind = "base-decoder"
    design_class = BaseDecoderDesign

    def __init__(self, design: BaseDecoderDesign) -> None:
        super().__init__(design)
        self.network = MachineDecoder(design.sizes)

    @property
    def role(self) -> str:
        return f"{self.design.name}-decoder"

    @property
    def depends_on(self) -> str | None:
        return self.design.coder

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], description: Mapping[str, Any], path: PathLike) -> Self:
        """The file may also hold the encoder that was tuned with it."""
        own = {name: value for name, value in arrays.items() if not name.startswith(ENCODER_PREFIX)}
        return super().from_arrays(own, description, path)
