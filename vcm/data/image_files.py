"""What an image file holds beyond the one 8-bit picture that Pillow would give: deep samples, and further frames."""

import io
import logging
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO

import numpy as np
from PIL import ExifTags, Image

from vcm.core.errors import VcmError, naming
from vcm.data.colour import keep_code_points

JPEG_START = b"\xff\xd8\xff"
PILLOW_ERRORS = (OSError, ValueError, SyntaxError, EOFError, TypeError, struct.error, Image.DecompressionBombError)

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEIF_START = re.compile(rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)", re.DOTALL)
_ANIMATED_FORMATS = ("GIF", "PNG", "WEBP", "AVIF")
_PNG_END = b"IEND\xae\x42\x60\x82"
_START_OF_SCAN = 0xDA
_MOST_BETWEEN_JPEGS = 4096
_THUMBNAIL_OR_MASK = 0b101
_WHITE_IS_ZERO, _RGB = 0, 2

logging.getLogger("tifffile").addHandler(logging.NullHandler())


def is_tiff(start: bytes) -> bool:
    return start.startswith(_TIFF_STARTS)


def is_heif(start: bytes) -> bool:
    return bool(_HEIF_START.match(start))


@contextmanager
def image_errors(path: object) -> Iterator[None]:
    with naming(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        try:
            yield
        except PILLOW_ERRORS as error:
            raise VcmError(f"not a readable image: {error}") from error


def identify(file: IO[bytes]) -> Image.Image | None:
    """Reads only the header. None if Pillow does not know the format."""
    if is_heif(file.read(12)):
        with suppress(ImportError):
            import_module("pillow_heif").register_heif_opener()
    try:
        image = Image.open(file)
    except Image.UnidentifiedImageError:
        return None
    keep_code_points(image, file)
    return image


def is_image_sequence(image: Image.Image, data: bytes) -> bool:
    """Whether the file is one whole image after another, as in Motion JPEG. Call it before the image is loaded."""
    if image.format == "PNG":
        return _PNG_END + data[:8] in data
    if image.format == "PPM":
        start = next((tile.offset for tile in getattr(image, "tile", ())), 0)
        return start > 0 and data.find(data[:start], start) > 0
    return image.format == "JPEG" and "mp" not in image.info and _is_motion_jpeg(image, data)


def _is_motion_jpeg(image: Image.Image, data: bytes) -> bool:
    """The next JPEG must have the same size: phones append previews, and gain or depth maps."""
    at = 2
    while at + 4 < len(data) and data[at + 1] != _START_OF_SCAN:  # Past any thumbnail, which has an end of its own.
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    end = data.find(b"\xff\xd9", at)
    start = data.find(JPEG_START, end, end + _MOST_BETWEEN_JPEGS) if end > 0 else -1
    with suppress(*PILLOW_ERRORS):
        return start > 0 and Image.open(io.BytesIO(data[start:])).size == image.size
    return False


def _is_thumbnail(image: Image.Image) -> bool:
    return bool(getattr(image, "tag_v2", {}).get(ExifTags.Base.NewSubfileType, 0) & _THUMBNAIL_OR_MASK)


def is_raw_preview(image: Image.Image) -> bool:
    """DNG and its kin are TIFF files that start with a thumbnail, and keep the sensor's data beneath it."""
    return _is_thumbnail(image) and ExifTags.Base.SubIFDs in getattr(image, "tag_v2", {})


def frame_numbers(image: Image.Image) -> Iterator[int]:
    """Seeks to each frame of an animation, or page of a TIFF, in turn."""
    for number in range(getattr(image, "n_frames", 1) if image.format in (*_ANIMATED_FORMATS, "TIFF") else 1):
        image.seek(number)
        if not (number and _is_thumbnail(image)):
            yield number


def is_animation(image: Image.Image) -> bool:
    if not getattr(image, "is_animated", False) or image.format != "TIFF":
        return getattr(image, "is_animated", False) and image.format in _ANIMATED_FORMATS
    try:
        return any(frame_numbers(image))
    except PILLOW_ERRORS:  # A later page that cannot be read does not spoil the first.
        return True
    finally:
        image.seek(0)


def is_deep(image: Image.Image) -> bool:
    """Whether the header states samples that are signed, or read at more than 8 bits."""
    if image.format == "TIFF":
        tags = getattr(image, "tag_v2", {})
        bits, kinds = (tags.get(tag, (1,)) for tag in (ExifTags.Base.BitsPerSample, ExifTags.Base.SampleFormat))
        return max(bits) > 8 or max(kinds) > 1
    if image.mode not in ("RGB", "RGBA") or getattr(image, "is_animated", False):
        return image.mode.startswith(("I", "F"))
    layout = next((tile.args for tile in getattr(image, "tile", ())), None)
    if image.format == "PPM":
        return isinstance(layout, tuple) and layout[-1] > 255
    return image.format == "PNG" and ";16" in str(layout)


def deep_samples(file: IO[bytes], image: Image.Image | None) -> np.ndarray | None:
    """The current frame's samples, where Pillow would refuse them, cut them to 8 bits or lose their sign."""
    file.seek(0)
    if image is None:
        return _tiff_samples(file, 0) if is_tiff(file.read(4)) else None
    if not is_deep(image):
        return None
    samples = _tiff_samples(file, image.tell()) if image.format == "TIFF" else None
    if samples is None and image.mode in ("RGB", "RGBA") and image.tell() == 0:
        return _ffmpeg_samples(file, str(image.format).lower(), image.mode)
    return samples


def _tiff_samples(file: IO[bytes], number: int) -> np.ndarray | None:
    """None if tifffile lacks the decompressor, as it does for LZW without imagecodecs."""
    import tifffile

    file.seek(0)
    try:
        with tifffile.TiffFile(file) as tiff:
            page = tiff.pages[number].aspage()
            if page.photometric > _RGB or page.nbytes > 12 * (Image.MAX_IMAGE_PIXELS or page.nbytes):
                return None
            samples = page.asarray(maxworkers=1)
    except Exception:  # It has no error class for damage, and lets any decompressor's through.
        return None
    if "S" in page.axes:
        samples = np.moveaxis(samples, page.axes.index("S"), -1)
    colours = 3 if page.photometric == _RGB or samples.shape[2:] == (3,) else 1
    if samples.ndim == 3 and not any(page.extrasamples) and colours == 3:
        samples = samples[..., :3]
    has_alpha = samples.shape[2:] == (colours + 1,) and any(page.extrasamples)
    if samples.dtype.kind not in "uif" or not (samples.ndim == 2 or samples.shape[2:] == (colours,) or has_alpha):
        raise VcmError(f"holds {samples.dtype} samples in the shape {samples.shape}, which is neither grey nor RGB")
    if page.photometric == _WHITE_IS_ZERO and samples.ndim == 2 and samples.dtype.kind == "u":
        return ~samples
    return samples


def _ffmpeg_samples(file: IO[bytes], decoder: str, mode: str) -> np.ndarray | None:
    import av

    file.seek(0)
    with suppress(av.FFmpegError):
        context = av.CodecContext.create(decoder, "r")
        context.thread_count = 1
        for frame in (*context.decode(av.Packet(file.read())), *context.decode(None)):
            assert isinstance(frame, av.VideoFrame)
            return frame.to_ndarray(format="rgb48le" if mode == "RGB" else "rgba64le", threads=1)
    return None
