"""Telling images from video by their content. A name decides only for raw formats, and for a file that is neither."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from vcm.core.errors import VcmError
from vcm.data import image_files
from vcm.data.images import IMAGE_SUFFIXES
from vcm.data.video.raw import RAW_SUFFIX
from vcm.system.addresses import is_address
from vcm.system.files import PathLike, is_device, list_files

CLIP_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".ts", ".mts", ".m2ts", ".flv", ".wmv", ".asf"}
    | {".3gp", ".mxf", ".h264", ".h265", ".hevc", ".mjpeg", ".mjpg", ".y4m", RAW_SUFFIX}
)

Content = Literal["image", "animation", "video"]

# Pillow also claims MPEG video, documents and data files, and formats that have no signature.
_IMAGE_FORMATS = ("JPEG", "MPO", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "HEIF", "PPM", "JPEG2000")
# FFmpeg shows text files and single images as video.
_NO_VIDEO = ("tty", "bin", "xbin", "adf", "idf", "ico", "image2", "fits", "gif", "apng")
# These pass for TIFF or MP4, and would give their previews.
_CAMERA_RAW_SUFFIXES = (".dng", ".nef", ".nrw", ".cr2", ".cr3", ".arw", ".pef", ".srw")
_FIRST_FRAMES = 2**26


def located(source: PathLike) -> Path | str:
    """Only an address stays a `str`."""
    if not isinstance(source, str) or not is_address(source):
        return Path(source)
    from urllib.request import url2pathname

    return Path(url2pathname(urlsplit(source).path)) if source.lower().startswith("file:") else source


def is_live(source: PathLike) -> bool:
    """A pipe or an address can be read only once, and may never end."""
    place = located(source)
    return isinstance(place, str) or is_device(place)


def _image_content(path: Path) -> Content | None:
    with path.open("rb") as file, image_files.image_errors(path):
        start = file.read(12)
        file.seek(0)
        image = image_files.identify(file)
        if image is None or image.format not in _IMAGE_FORMATS:
            return "image" if image_files.is_tiff(start) or image_files.is_heif(start) else None
        if image_files.is_animation(image):
            return "animation"
        file.seek(0)
        return "video" if image_files.is_image_sequence(image, file.read(_FIRST_FRAMES)) else "image"


def _is_text(path: Path) -> bool:
    """Spares FFmpeg's probing of every label file."""
    with path.open("rb") as file:
        start = file.read(1024)
    return not start.startswith(b"YUV4MPEG") and not re.search(rb"[\0-\x08]", start)


def _holds_video(path: Path) -> bool:
    from vcm.data.video.containers import opened, real_tracks  # Coding an image does not load FFmpeg.

    with suppress(VcmError), opened(path) as container:
        kind = container.format.name
        return (
            kind not in _NO_VIDEO
            and not kind.endswith("_pipe")
            and any(track.codec_context.width for track in real_tracks(container))
        )
    return False


def content_of(path: Path) -> Content | None:
    """A file that cannot be read is what its name says, so that it fails as that."""
    suffix = path.suffix.lower()
    if suffix == RAW_SUFFIX:
        return "video"
    if path.is_file() and suffix not in _CAMERA_RAW_SUFFIXES:
        with suppress(VcmError, OSError):
            if content := _image_content(path):
                return content
            if suffix not in CLIP_SUFFIXES and not _is_text(path) and _holds_video(path):
                return "video"
    return "video" if suffix in CLIP_SUFFIXES else "image" if suffix in IMAGE_SUFFIXES else None


def is_video(path: Path) -> bool:
    return content_of(path) == "video"


def list_videos(folder: Path, recursive: bool = False) -> list[Path]:
    """Files named as images are not opened, since a dataset has very many."""
    files = list_files(folder, None, recursive)
    return [path for path in files if path.suffix.lower() not in IMAGE_SUFFIXES and is_video(path)]
