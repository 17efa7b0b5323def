"""Clips made of images: folders of frames, MOTChallenge sequences, animations and TIFF stacks."""

import configparser
import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Size
from vcm.data.image_files import frame_numbers, identify, image_errors
from vcm.data.images import frame_samples, list_images, read_samples, size_of
from vcm.data.tables import parse_number
from vcm.data.text import read_text
from vcm.data.video.clip import DEFAULT_RATE, ClipOptions, Shot, frame_rate
from vcm.system.files import list_files

_UNSTATED_MILLISECONDS = 100
"""How long browsers show a frame of an animation that states no time."""


def _in_counting_order(path: Path) -> list[int | str]:
    """2.png comes before 10.png."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def _subfolder(folder: Path, name: str) -> Path | None:
    """In any letter case."""
    if (folder / name).is_dir():
        return folder / name
    return next((one for one in sorted(folder.iterdir()) if one.name.lower() == name.lower() and one.is_dir()), None)


def find_frames(folder: Path) -> list[Path]:
    """The frames in a folder, or in the subfolder where MOTChallenge or SFU-HW keeps them."""
    for name in (sequence_info(folder).get("imdir", "img1"), "images", "."):
        if (place := _subfolder(folder, name)) and (found := list_images(place)):
            return sorted(found, key=_in_counting_order)
    return []


def frame_files(folder: Path) -> list[Path]:
    """As `find_frames`, but there must be some."""
    if not (found := find_frames(folder)):
        stated = sequence_info(folder).get("imdir")
        raise VcmError(
            f"{folder}: holds no frames"
            + (f" in {stated}, the imDir of its seqinfo.ini" if stated else " of its own, or in img1/ or images/")
        )
    return found


def sequence_info(folder: Path) -> dict[str, str]:
    """The keys of the folder's seqinfo.ini in lower case, or nothing if it has none."""
    found = [path for path in list_files(folder, frozenset({".ini"})) if path.name.lower().endswith("seqinfo.ini")]
    if not found:
        return {}
    lines = read_text(found[0]).split("\n")
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read_string("\n".join(line.strip() for line in lines))
    except configparser.Error as error:
        raise VcmError(f"{found[0]}: not a valid INI file: {str(error).splitlines()[0]}") from error
    values = {key: text.strip("\"'") for name in parser.sections() for key, text in parser[name].items()}
    return {"file": str(found[0])} | values


def _of_size(samples: np.ndarray, size: Size, name: object) -> np.ndarray:
    if size_of(samples) != size:
        raise VcmError(f"{name}: is {size_of(samples)}, but the first frame is {size}")
    return samples


class FolderFrames:
    def __init__(self, folder: Path, options: ClipOptions) -> None:
        self._files, info = frame_files(folder), sequence_info(folder)
        count, first = len(self._files), self._files[0]
        if "seqlength" in info and parse_number(info["seqlength"], f"{info['file']}: seqLength") != count:
            raise VcmError(f"{info['file']}: says {info['seqlength']} frames, but {first.parent} holds {count}")
        self._size = size_of(read_samples(first))
        try:
            self.rate = frame_rate(options.fps or info.get("framerate", DEFAULT_RATE))
        except UsageError as error:
            raise VcmError(f"{info.get('file', folder)}: {error}") from error

    def _read(self, path: Path) -> np.ndarray:
        return _of_size(read_samples(path), self._size, path)

    def __call__(self) -> Iterator[Shot]:
        return (Shot(partial(self._read, path)) for path in self._files)


class AnimationFrames:
    """`rate` is known once a frame has been read."""

    def __init__(self, path: Path, options: ClipOptions) -> None:
        self._path, self._is_timed, self.rate = path, not options.fps, frame_rate(options.fps or DEFAULT_RATE)

    def __call__(self) -> Iterator[Shot]:
        with self._path.open("rb") as file:
            with image_errors(self._path):
                image = identify(file)
            assert image is not None
            numbers, time, size = frame_numbers(image), Fraction(0), None
            is_timed = self._is_timed and image.format != "TIFF"
            while True:
                with image_errors(self._path):  # Never around a yield, since it changes the warning filters.
                    if (number := next(numbers, None)) is None:
                        return
                    samples = frame_samples(file, image)
                size = size or size_of(samples)
                lasts = Fraction(image.info.get("duration") or _UNSTATED_MILLISECONDS).limit_denominator(1000) / 1000
                if is_timed and number == 0:
                    self.rate = frame_rate(1 / lasts)
                yield Shot(
                    _of_size(samples, size, f"{self._path}: frame {number + 1}").view, time if is_timed else None
                )
                time += lasts
