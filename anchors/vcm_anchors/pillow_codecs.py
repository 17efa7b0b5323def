"""JPEG, JPEG 2000, WebP and AVIF anchors through Pillow."""

import io
from importlib import import_module
from typing import Annotated, Any

import PIL
from PIL import Image, features
from pydantic import Field

from vcm.codec.layers.vvc.pictures import coded_size
from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Point
from vcm.data.images import resize, size_of, to_pixels
from vcm_anchors.grid import SCALES, GridCodec, Scale

Quality = Annotated[int, Field(ge=0, le=100)]


class _PillowCodec(GridCodec):
    _format: str
    _library: str
    _fixed: dict[str, Any]

    def _options(self, point: Point) -> dict[str, Any]:
        return {"quality": point["quality"], **self._fixed}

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
    _format, _library, _fixed = "JPEG", "jpg", {"optimize": True}

    def __init__(
        self, quality: tuple[Quality, ...] = (5, 10, 20, 40, 70, 90), scale: tuple[Scale, ...] = SCALES
    ) -> None:
        self._set_grid(scale, quality, "quality")


class Webp(_PillowCodec):
    _format, _library, _fixed = "WEBP", "webp", {"method": 6}

    def __init__(
        self, quality: tuple[Quality, ...] = (0, 5, 20, 50, 75, 90), scale: tuple[Scale, ...] = SCALES
    ) -> None:
        self._set_grid(scale, quality, "quality")


class Avif(_PillowCodec):
    """Tuned for PSNR, as the other anchors are and libavif by default is not, and in one tile on one thread."""

    _format, _library = "AVIF", "avif"

    def __init__(
        self,
        quality: tuple[Quality, ...] = (0, 10, 25, 40, 60, 80),
        scale: tuple[Scale, ...] = SCALES,
        speed: Annotated[int, Field(ge=0, le=10)] = 4,
    ) -> None:
        if not features.check("avif"):
            raise VcmError("avif: this Pillow was built without AVIF; install its wheel from PyPI")
        self._fixed = {"speed": speed, "codec": "aom", "autotiling": False, "advanced": {"tune": "psnr"}}
        self._set_grid(scale, quality, "quality")

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), **self._fixed, "codecs": import_module("PIL._avif").codec_versions()}

    def _options(self, point: Point) -> dict[str, Any]:
        return {**super()._options(point), "max_threads": 1}


class Jpeg2000(_PillowCodec):
    _format, _library = "JPEG2000", "jpg_2000"

    def __init__(
        self,
        ratio: tuple[Annotated[int, Field(ge=1)], ...] = (320, 160, 80, 40, 20, 10),
        scale: tuple[Scale, ...] = SCALES,
    ) -> None:
        self._set_grid(scale, ratio, "ratio")

    def _options(self, point: Point) -> dict[str, Any]:
        return {"quality_layers": [point["ratio"]], "irreversible": True, "mct": 1, "no_jp2": True}
