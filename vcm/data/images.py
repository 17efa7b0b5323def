"""The one place where image files become pixels: upright 8-bit RGB."""

import hashlib
import io
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels, Size
from vcm.system.files import PathLike, list_files, read_bytes, write_atomically

HEIF_SUFFIXES = frozenset({".heic", ".heif"})
IMAGE_SUFFIXES = HEIF_SUFFIXES | frozenset(
    {".jpg", ".jpeg", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".ppm", ".pgm", ".jp2"}
)


def list_images(folder: Path, recursive: bool = False) -> list[Path]:
    return list_files(folder, IMAGE_SUFFIXES, recursive)


def size_of(pixels: Pixels) -> Size:
    return Size(pixels.shape[1], pixels.shape[0])


def pixel_digest(pixels: Pixels) -> str:
    hasher = hashlib.sha256(repr(pixels.shape).encode())
    hasher.update(np.ascontiguousarray(pixels).data)
    return hasher.hexdigest()


def read_image(path: PathLike, labelled_size: Size | None = None) -> Pixels:
    """Read an image upright, or in whichever orientation has the size that its labels state."""
    stored = _open(path)
    upright = ImageOps.exif_transpose(stored)
    for image in (upright, stored):
        if labelled_size is None or image.size == labelled_size:
            return to_pixels(image)
    raise VcmError(f"{path}: the image is {Size(*upright.size)} but its labels say {labelled_size}")


def read_index_image(path: PathLike) -> np.ndarray:
    """Read a mask or a label map as its stored values, without applying a palette."""
    image = _open(path)
    values = np.asarray(image)
    if values.ndim == 3 and not (values[..., :3] == values[..., :1]).all():
        raise VcmError(f"{path}: a label image must hold class indices, not {image.mode} colours")
    return (values if values.ndim == 2 else values[..., 0]).astype(np.int32)


def _open(path: PathLike) -> Image.Image:
    data = read_bytes(path)
    is_heif = Path(path).suffix.lower() in HEIF_SUFFIXES
    if is_heif:
        with suppress(ImportError):
            import_module("pillow_heif").register_heif_opener()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data))
            image.load()
    except Image.UnidentifiedImageError as error:
        hint = "; HEIC files need `pip install pillow-heif`" if is_heif else ""
        raise VcmError(f"{path}: not a readable image{hint}") from error
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise VcmError(f"{path}: not a readable image: {error}") from error
    return image


def to_pixels(image: Image.Image) -> Pixels:
    """Convert any mode to RGB. Deep samples are scaled down, and transparency is laid over white."""
    if image.mode.startswith("I") or image.mode == "F":
        samples = np.nan_to_num(np.asarray(image, np.float32))
        peak = float(samples.max())
        full_scale = (1.0 if peak <= 1 else max(peak, 255)) if image.mode == "F" else max(peak, 65535)
        image = Image.fromarray((samples.clip(0) * (255 / full_scale)).round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.array(image.convert("RGB"))


def resize(pixels: Pixels, size: Size, resample: Image.Resampling = Image.Resampling.BICUBIC) -> Pixels:
    return pixels if size == size_of(pixels) else np.array(Image.fromarray(pixels).resize(size, resample))


def write_image(path: PathLike, pixels: Pixels) -> None:
    image_format = Image.registered_extensions().get(Path(path).suffix.lower())
    if image_format is None or image_format not in Image.SAVE:
        raise UsageError(f"{path}: cannot tell the image format from this name; end it in .png")
    buffer = io.BytesIO()
    try:
        Image.fromarray(pixels).save(buffer, image_format, quality=95)
    except (OSError, ValueError) as error:
        raise VcmError(f"{path}: cannot write this picture as {image_format}: {error}") from error
    write_atomically(path, buffer.getvalue())
