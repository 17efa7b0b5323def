"""The one place where image files become pixels: upright 8-bit sRGB."""

import hashlib
import io
import os
import warnings
from pathlib import Path
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps

from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.core.types import Pixels, Size
from vcm.data.colour import code_points, keep_code_points, profile_to_srgb, signal_to_srgb
from vcm.data.image_files import (
    deep_samples,
    identify,
    image_errors,
    is_animation,
    is_heif,
    is_image_sequence,
    is_raw_preview,
)
from vcm.data.samples import SampleRange, checked_range, choose_range, describe_guess, extent, to_8_bits, to_levels
from vcm.system.files import PathLike, list_files, read_bytes, write_atomically

IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".heic", ".heif"}
    | {".ppm", ".pgm", ".pnm", ".jp2", ".j2k"}
)
_VOID = 65_535


def list_images(folder: Path, recursive: bool = False) -> list[Path]:
    return list_files(folder, IMAGE_SUFFIXES, recursive)


def size_of(pixels: Pixels) -> Size:
    return Size(pixels.shape[1], pixels.shape[0])


def pixel_digest(pixels: Pixels) -> str:
    hasher = hashlib.sha256(repr(pixels.shape).encode())
    hasher.update(np.ascontiguousarray(pixels).data)
    return hasher.hexdigest()


def read_image(
    path: PathLike,
    labelled_size: Size | None = None,
    sample_range: SampleRange | None = None,
    upright: bool = True,
    stored_colours: bool = False,
) -> Pixels:
    """Read an image file as 8-bit sRGB.

    Args:
        path: The file.
        labelled_size: The size that the image's labels state. It is read in whichever orientation has that size.
        sample_range: The values of deep samples that become black and white. Without it, the samples decide.
        upright: Whether to apply the EXIF orientation, where the size does not decide.
        stored_colours: Whether to pass over the image's colour profile, as most training and benchmark code does.

    Returns:
        An array of height x width x 3 bytes.

    Example:
        >>> read_image("thermal.tif", sample_range=(7600, 8500)).shape
        (512, 640, 3)
    """
    return to_8_bits(read_samples(path, labelled_size, sample_range, upright, stored_colours), sample_range)


def read_samples(
    path: PathLike,
    labelled_size: Size | None = None,
    sample_range: SampleRange | None = None,
    upright: bool = True,
    stored_colours: bool = False,
) -> np.ndarray:
    """As `read_image`, but deep samples keep their values and channels, unless they have a colour space."""
    data = read_bytes(path)
    file = io.BytesIO(data)
    with image_errors(path):
        image = identify(file)
        if image is not None and is_raw_preview(image):
            raise VcmError("holds only a preview that can be read; convert a camera's raw file to TIFF or PNG")
        has_more = image is not None and (is_animation(image) or is_image_sequence(image, data))
        if image is not None and stored_colours:
            image.info.update(icc_profile=None, code_points=None)
        samples = frame_samples(file, image, labelled_size, sample_range, upright)
    if has_more:
        message = (
            f"{path}: holds several frames, and only the first is used; `vcm encode --for tracking` codes them all"
        )
        warnings.warn(message, VcmWarning, stacklevel=2)
    return samples


def frame_samples(
    file: IO[bytes],
    image: Image.Image | None,
    labelled_size: Size | None = None,
    sample_range: SampleRange | None = None,
    upright: bool = True,
) -> np.ndarray:
    """Of the frame that `image` is at."""
    if (stored := deep_samples(file, image)) is None:
        stored = _samples_of(_loaded(file, image))
    elif image is not None:
        stored = _deep_in_srgb(stored, image, sample_range)
    turned = _oriented(stored, image.getexif().get(ExifTags.Base.Orientation) if image else None)
    for samples in (turned, stored) if upright else (stored, turned):
        if labelled_size in (None, size_of(samples)):
            return np.ascontiguousarray(samples)
    raise VcmError(f"the image is {size_of(turned)} but its labels say {labelled_size}")


def _deep_in_srgb(samples: np.ndarray, image: Image.Image, sample_range: SampleRange | None) -> np.ndarray:
    """Colour with a stated colour space is a picture, whose whole range is meant. Other samples are measurements."""
    stated, profile = code_points(image), image.info.get("icc_profile")
    if not (stated or profile) or samples.shape[2:] not in ((3,), (4,)):
        return samples
    sample_range = sample_range or (0, 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max)
    if stated:
        return signal_to_srgb(to_levels(samples, sample_range) / 255, stated)
    return np.array(profile_to_srgb(Image.fromarray(to_8_bits(samples, sample_range)), profile))


def _oriented(samples: np.ndarray, orientation: int | None) -> np.ndarray:
    """EXIF's orientations 5 to 8 are 1 to 4 after a transposition."""
    if orientation is None or orientation not in range(2, 9):
        return samples
    swapped = samples.swapaxes(0, 1) if orientation > 4 else samples
    return np.flip(swapped, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


def read_index_image(path: PathLike) -> np.ndarray:
    """Read a mask or a label map as its stored values, without applying a palette. A value such as -1 is void."""
    file = io.BytesIO(read_bytes(path))
    with image_errors(path):
        image = _loaded(file, identify(file))
    values = np.asarray(image)
    if values.ndim == 3 and not (values[..., :3] == values[..., :1]).all():
        raise VcmError(f"{path}: a label image must hold class indices, not {image.mode} colours")
    values = values if values.ndim == 2 else values[..., 0]
    return np.where((values >= 0) & (values < _VOID), values, np.int32(_VOID)).astype(np.int32)


def _loaded(file: IO[bytes], image: Image.Image | None) -> Image.Image:
    if image is None:
        file.seek(0)
        hint = "; HEIC files need `pip install pillow-heif`" if is_heif(file.read(12)) else ""
        raise VcmError(f"not a readable image{hint}")
    image.load()
    return image


def _samples_of(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I") or image.mode == "F":
        return np.asarray(image)
    stated, profile = code_points(image), image.info.get("icc_profile")
    if image.has_transparency_data:
        flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = flat.convert("L") if image.mode in ("L", "LA") else flat
    if stated and not stated.is_srgb:
        return signal_to_srgb(np.asarray(image.convert("RGB"), np.float32) / 255, stated)
    return np.array(profile_to_srgb(image, profile))


def to_pixels(image: Image.Image) -> Pixels:
    """Convert any mode to sRGB. Deep samples are mapped to 8 bits, and transparency is laid over white."""
    return to_8_bits(_samples_of(image))


def as_samples(image: np.ndarray | Image.Image | PathLike, sample_range: SampleRange | None = None) -> np.ndarray:
    """8-bit sRGB, or deep samples as they are."""
    if isinstance(image, str | os.PathLike):
        return read_samples(image, sample_range=sample_range)
    if isinstance(image, Image.Image):
        if os.path.isfile(name := getattr(image, "filename", "")):
            with open(name, "rb") as file:
                keep_code_points(image, file)
        return _samples_of(ImageOps.exif_transpose(image))
    array = np.asarray(image)
    if array.dtype.kind not in "uif" or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))):
        raise UsageError(
            f"an image array must be numbers such as uint8, height x width x 3, not {array.dtype} {array.shape}"
        )
    return _samples_of(Image.fromarray(array)) if array.dtype == np.uint8 and array.shape[2:] != (3,) else array


def as_pixels(image: np.ndarray | Image.Image | PathLike, sample_range: SampleRange | None = None) -> Pixels:
    """Whatever a caller gave as an image. Warns if the range of its samples had to be guessed."""
    sample_range = checked_range(sample_range)
    samples = as_samples(image, sample_range)
    if samples.dtype != np.uint8 and sample_range is None:
        sample_range = choose_range([extent(samples)], samples.dtype)
        if guess := describe_guess(sample_range, samples.dtype):
            warnings.warn(guess, VcmWarning, stacklevel=2)
    return to_8_bits(samples, sample_range)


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


def with_noise(image: Pixels, deviation: float, random: np.random.Generator) -> Pixels:
    return (image + random.normal(0, deviation, image.shape)).round().clip(0, 255).astype(np.uint8)
