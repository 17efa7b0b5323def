"""MPEG VCM's grid of QPs and scales for image anchors."""

from collections.abc import Sequence
from typing import Annotated

import av
import PIL
from pydantic import Field

from vcm.core.types import Point

QPS = (22, 27, 32, 37, 42, 47)
SCALES = (100, 75, 50, 25)
CONVERSION = {"colour": "BT.601 full range, 4:2:0, 10 bits", "pyav": av.__version__, "pillow": PIL.__version__}

Qp = Annotated[int, Field(ge=0, le=63)]
Scale = Annotated[int, Field(ge=1, le=100)]


def grid_points(scales: Sequence[int], values: Sequence[float], key: str = "qp") -> list[Point]:
    return [{"scale": scale, key: value} for scale in scales for value in values]
