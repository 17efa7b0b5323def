"""JPEG, JPEG 2000 and WebP anchors through Pillow."""

import io
from abc import abstractmethod
from typing import Annotated, Any

import PIL
from PIL import Image, features
from pydantic import Field

from vcm.codec.standard.vvc import coded_size
from vcm.core.errors import VcmError
from vcm.core.interfaces import Codec
from vcm.core.types import Pixels, Point
from vcm.data.images import resize, size_of, to_pixels
from vcm_anchors.grid import SCALES, Scale, grid_points

Quality = Annotated[int, Field(ge=0, le=100)]


class _PillowCodec(Codec):
    _format: str
    _library: str
    _points: list[Point]

    @abstractmethod
    def _options(self, point: Point) -> dict[str, Any]: ...

    def points(self) -> list[Point]:
        return self._points

    def identity(self) -> dict[str, Any]:
        return {"pillow": PIL.__version__, "library": features.version(self._library)}

    def encode(self, image: Pixels, point: Point) -> bytes:
        if point["scale"] != 100:
            image = resize(image, coded_size(size_of(image), int(point["scale"])))
        buffer = io.BytesIO()
        try:
            Image.fromarray(image).save(buffer, self._format, **self._options(point))
        except (OSError, ValueError) as error:
            raise VcmError(f"{self._format} cannot code this image: {error}") from error
        return buffer.getvalue()

    def decode(self, data: bytes) -> Pixels:
        return to_pixels(Image.open(io.BytesIO(data)))


class Jpeg(_PillowCodec):
    _format, _library = "JPEG", "jpg"

    def __init__(
        self, quality: tuple[Quality, ...] = (5, 10, 20, 40, 70, 90), scale: tuple[Scale, ...] = SCALES
    ) -> None:
        self._points = grid_points(scale, quality, "quality")

    def _options(self, point: Point) -> dict[str, Any]:
        return {"quality": point["quality"], "optimize": True}


class Webp(_PillowCodec):
    _format, _library = "WEBP", "webp"

    def __init__(
        self, quality: tuple[Quality, ...] = (0, 5, 20, 50, 75, 90), scale: tuple[Scale, ...] = SCALES
    ) -> None:
        self._points = grid_points(scale, quality, "quality")

    def _options(self, point: Point) -> dict[str, Any]:
        return {"quality": point["quality"], "method": 6}


class Jpeg2000(_PillowCodec):
    _format, _library = "JPEG2000", "jpg_2000"

    def __init__(
        self,
        ratio: tuple[Annotated[int, Field(ge=1)], ...] = (320, 160, 80, 40, 20, 10),
        scale: tuple[Scale, ...] = SCALES,
    ) -> None:
        self._points = grid_points(scale, ratio, "ratio")

    def _options(self, point: Point) -> dict[str, Any]:
        return {"quality_layers": [point["ratio"]], "irreversible": True, "mct": 1, "no_jp2": True}
