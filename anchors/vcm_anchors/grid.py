"""MPEG VCM's grid of QPs and scales for image anchors."""

from collections.abc import Sequence
from typing import Annotated

import av
import PIL
from pydantic import Field

from vcm.core.interfaces import Codec
from vcm.core.types import Point

QPS = (22, 27, 32, 37, 42, 47)
SCALES = (100, 75, 50, 25)
CONVERSION = {"colour": "BT.601 full range, 4:2:0, 10 bits", "pyav": av.__version__, "pillow": PIL.__version__}

Qp = Annotated[int, Field(ge=0, le=63)]
Scale = Annotated[int, Field(ge=1, le=100)]


class GridCodec(Codec):
    """An anchor whose points are each value of one setting at each scale."""

    def _set_grid(self, scales: Sequence[int], values: Sequence[float], key: str = "qp") -> None:
        self._scales, self._values, self._key = scales, values, key

    def _grid(self, scales: Sequence[int]) -> list[Point]:
        return [{"scale": scale, self._key: value} for scale in scales for value in self._values]

    def points(self) -> list[Point]:
        return self._grid(self._scales)

    def points_at_scale(self, scale: int) -> list[Point]:
        """Scales that a spec gives are all that it gets, even if they equal the default ones."""
        return self._grid([scale]) if self._scales is SCALES else []
