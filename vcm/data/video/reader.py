"""The one place where video becomes pixels: containers, raw YUV, frame folders and MOTChallenge sequences."""

import configparser
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Literal

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels, Size
from vcm.data.images import list_images, read_image, size_of
from vcm.data.tables import parse_number
from vcm.data.text import read_text
from vcm.system.files import PIPE, PathLike, list_files

RAW_SUFFIX = ".yuv"
CLIP_SUFFIXES = frozenset(
    {
        ".mp4",
        ".m4v",
        ".mov",
        ".mkv",
        ".webm",
        ".avi",
        ".mpg",
        ".mpeg",
        ".ts",
        ".mts",
        ".flv",
        ".wmv",
        ".y4m",
        RAW_SUFFIX,
    }
)
CLIP_TASKS = ("detection", "segmentation", "tracking")
DEFAULT_RATE = Fraction(30)

Matrix = Literal["bt601", "bt709", "bt2020"]
Range = Literal["limited", "full"]

_MATRICES = {"bt601": Colorspace.ITU601, "bt709": Colorspace.ITU709, "bt2020": Colorspace.BT2020}
_RAW_FORMATS = {8: "yuv420p", 10: "yuv420p10le", 12: "yuv420p12le", 16: "yuv420p16le"}
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_LazyFrame = Callable[[], Pixels]


@dataclass(frozen=True)
class ClipOptions:
    """What a file does not say about itself, or says wrongly."""

    fps: Fraction | float | str | None = None
    size: tuple[int, int] | None = None
    bit_depth: int | None = None
    matrix: Matrix | None = None
    colour_range: Range | None = None


@dataclass(frozen=True)
class Clip:
    """Frames of one size at a constant rate. It holds no frame itself, so its length costs no memory."""

    size: Size
    rate: Fraction
    source: Callable[[], Iterator[_LazyFrame]]
    limit: int | None = None

    def frames(self, start: int = 0, step: int = 1) -> Iterator[Pixels]:
        return (frame() for frame in islice(self.source(), start, self.limit, step))

    def count(self) -> int:
        return sum(1 for _ in islice(self.source(), self.limit))


def frame_rate(value: Fraction | float | str) -> Fraction:
    """Takes 30, 29.97 or "30000/1001"."""
    try:
        rate = Fraction(str(value).strip().replace(",", "."))
    except (ValueError, ZeroDivisionError):
        rate = Fraction(0)
    if not Fraction(1, 1000) <= rate <= 10_000:
        raise UsageError(f"{value} is not a frame rate")
    return rate


def _in_counting_order(path: Path) -> list[int | str]:
    """2.png comes before 10.png."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def frame_files(folder: Path) -> list[Path]:
    """The frames in a folder, or in the subfolder where MOTChallenge or SFU-HW keeps them."""
    names = (sequence_info(folder).get("imdir", "img1"), "images", ".")
    found = next((files for name in names if (folder / name).is_dir() and (files := list_images(folder / name))), None)
    if not found:
        raise VcmError(f"{folder}: holds no frames")
    return sorted(found, key=_in_counting_order)


def sequence_info(folder: Path) -> dict[str, str]:
    """The keys of the folder's seqinfo.ini in lower case, or nothing if it has none."""
    found = [path for path in list_files(folder, frozenset({".ini"})) if path.name.lower().endswith("seqinfo.ini")]
    if not found:
        return {}
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read_string("\n".join(line.strip() for line in read_text(found[0]).split("\n")))
    except configparser.Error as error:
        raise VcmError(f"{found[0]}: not a valid INI file: {str(error).splitlines()[0]}") from error
    return {"file": str(found[0])} | {key: text for name in parser.sections() for key, text in parser[name].items()}


def _read_frame(path: Path, size: Size) -> Pixels:
    image = read_image(path)
    if size_of(image) != size:
        raise VcmError(f"{path}: is {size_of(image)}, but the first frame is {size}")
    return image


def _folder_frames(files: list[Path], size: Size) -> Iterator[_LazyFrame]:
    return (partial(_read_frame, path, size) for path in files)


def _open_folder(folder: Path, options: ClipOptions) -> Clip:
    files, info = frame_files(folder), sequence_info(folder)
    if "seqlength" in info and parse_number(info["seqlength"], f"{info['file']}: seqLength") != len(files):
        raise VcmError(f"{info['file']}: says {info['seqlength']} frames, but {files[0].parent} holds {len(files)}")
    size = size_of(read_image(files[0]))
    try:
        rate = frame_rate(options.fps or info.get("framerate", DEFAULT_RATE))
    except UsageError as error:
        raise VcmError(f"{info.get('file', folder)}: {error}") from error
    return Clip(size, rate, partial(_folder_frames, files, size))


def _upright(frame: av.VideoFrame, size: Size, options: ClipOptions) -> Pixels:
    """Untagged video is taken as BT.601 with limited range, as FFmpeg takes it."""
    if options.colour_range:
        frame.color_range = ColorRange.JPEG if options.colour_range == "full" else ColorRange.MPEG
    rgb = frame.reformat(
        *size,
        "rgb24",
        src_colorspace=_MATRICES[options.matrix] if options.matrix else None,
        dst_color_range=ColorRange.JPEG,
        interpolation=_ACCURATE,
        threads=1,
    )
    return np.array(np.rot90(rgb.to_ndarray(), round(frame.rotation / 90)), np.uint8, order="C")


@contextmanager
def _video_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (av.FFmpegError, OSError) as error:
        raise VcmError(f"{path}: not a readable video: {error.strerror}") from error


def _decoded(path: Path, file: IO[bytes], raw: dict[str, str]) -> Iterator[tuple[av.VideoFrame, Fraction | None]]:
    # FFmpeg gets an open file and no protocol, so it interprets no name and follows no playlist.
    options = {"protocol_whitelist": "none", **raw}
    with _video_errors(path), av.open(file, "r", "rawvideo" if raw else None, container_options=options) as container:
        if not container.streams.video:
            raise VcmError(f"{path}: holds no video")
        stream = container.streams.video[0]
        stream.codec_context.thread_count = 1
        rate = stream.guessed_rate or stream.average_rate
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise VcmError(f"{path}: the video is truncated or damaged")
            for frame in packet.decode():
                yield frame, rate


def _file_decoded(path: Path, raw: dict[str, str]) -> Iterator[tuple[av.VideoFrame, Fraction | None]]:
    with _video_errors(path), path.open("rb") as file:
        yield from _decoded(path, file, raw)


def _file_frames(path: Path, raw: dict[str, str], stored: Size, options: ClipOptions) -> Iterator[_LazyFrame]:
    return (partial(_upright, frame, stored, options) for frame, _ in _file_decoded(path, raw))


def _with_facts_from_name(path: Path, options: ClipOptions) -> ClipOptions:
    """Reads names such as BasketballPass_416x240_50.yuv and Campfire_3840x2160_30fps_10bit_420.yuv."""
    name = path.stem.lower()
    size = re.search(r"(\d+)x(\d+)(?:[_p@](\d+(?:\.\d+)?)(?:fps|hz)?(?=_|$))?", name)
    rate, depth = re.search(r"(\d+(?:\.\d+)?)(?:fps|hz)", name), re.search(r"(\d+)b(?:its?)?(?=_|$)|420p(\d+)", name)
    if re.search(r"(?<![\dx])(400|422|444)(?![\dx])", name):
        raise VcmError(f"{path}: raw video must be 4:2:0; convert it to Y4M")
    after_size = size[3] if size and size[3] != "420" else None
    return replace(
        options,
        size=options.size or ((int(size[1]), int(size[2])) if size else None),
        fps=options.fps or (rate[1] if rate else after_size),
        bit_depth=options.bit_depth or (int(depth[1] or depth[2]) if depth else 8),
    )


def _raw_layout(path: Path, options: ClipOptions) -> dict[str, str]:
    if not options.size or min(options.size) < 1 or not options.fps:
        raise VcmError(f"{path}: raw video needs its size and rate: give --size and --fps, or name it X_416x240_50.yuv")
    if options.bit_depth not in _RAW_FORMATS:
        raise VcmError(f"{path}: the bit depth must be 8, 10, 12 or 16, not {options.bit_depth}")
    size, depth = Size(*options.size), options.bit_depth
    frame_bytes = (size.pixels + 2 * -(-size.width // 2) * -(-size.height // 2)) * -(-depth // 8)
    if path.is_file() and path.stat().st_size % frame_bytes:
        raise VcmError(f"{path}: is not a whole number of {size} frames of {depth} bits; check --size and --bit-depth")
    return {"video_size": str(size), "pixel_format": _RAW_FORMATS[depth]}


def open_clip(source: PathLike, options: ClipOptions | None = None) -> Clip:
    """Open a file or a folder. `-` is standard input, which, like any pipe, can be read only once."""
    path, options, raw = Path(source), options or ClipOptions(), {}
    if path != PIPE and path.is_dir():
        return _open_folder(path, options)
    if path.suffix.lower() == RAW_SUFFIX or options.size:
        options = _with_facts_from_name(path, options)
        raw = _raw_layout(path, options)
    decoded = _decoded(path, sys.stdin.buffer, raw) if path == PIPE else _file_decoded(path, raw)
    first = next(decoded, None)
    if first is None:
        raise VcmError(f"{path}: holds no frames")
    stored, rate = Size(first[0].width, first[0].height), frame_rate(options.fps or first[1] or DEFAULT_RATE)
    size = size_of(_upright(first[0], stored, options))
    if path != PIPE and path.is_file():
        return Clip(size, rate, partial(_file_frames, path, raw, stored, options))
    once = (partial(_upright, frame, stored, options) for frame, _ in chain([first], decoded))
    return Clip(size, rate, lambda: once)
