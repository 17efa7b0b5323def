"""Finding the inputs of a command in a tree of folders, and naming their outputs."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from vcm.codec.bitstream.headers import CLIP_MAGIC, IMAGE_MAGIC
from vcm.core.errors import UsageError, VcmError
from vcm.system.files import PIPE, list_files, make_folder, refuse_overwriting, writing_errors


def _must_exist(source: Path) -> None:
    if source != PIPE and not source.exists():
        if re.search(r":.*@", str(source)):  # What looks like a password is not repeated.
            raise VcmError("the input is no file or folder; an address starts with its scheme, such as rtsp://")
        raise VcmError(f"{source}: no such file or folder")


def streams_at(source: Path, output: Path | None = None) -> list[Path]:
    """An output folder inside the input is left out, so that a second run does not take the first one's streams."""
    _must_exist(source)
    if source == PIPE or not source.is_dir():
        return [source]
    found = list_files(source, frozenset({".vcm"}), recursive=True)
    if output and source.resolve() in output.resolve().parents:
        found = [path for path in found if output.resolve() not in path.resolve().parents]
    if not found:
        raise VcmError(f"{source}: holds no .vcm streams")
    return found


def targets_of(inputs: Sequence[Path], source: Path, output: Path, suffix: str) -> dict[Path, Path]:
    """Each input's output, in the same subfolder. Inputs that share a stem keep their whole names."""
    _must_exist(source)
    if list(inputs) == [source] and not output.is_dir():
        targets = {source: output}
    else:
        own_name = Path(source.name or source.resolve().name)
        places = {path: own_name if path == source else path.relative_to(source) for path in inputs}
        stems = {path: place if path.is_dir() else place.with_suffix("") for path, place in places.items()}
        counts, taken = Counter(str(stem).casefold() for stem in stems.values()), set()
        folder, targets = make_folder(output), {}
        for path, stem in stems.items():
            name = str(stem if counts[str(stem).casefold()] == 1 else places[path])
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
            targets[path] = folder / (name + suffix)
    by_place = {os.path.realpath(path): path for path in inputs}
    for path, target in targets.items():
        refuse_overwriting(by_place.get(os.path.realpath(target), path), target)
    return targets


def refuse_one_video(source: Path, output: Path) -> None:
    """It would become a folder of that name."""
    if source.is_dir() and output.suffix.lower() in (".mp4", ".mov", ".mkv") and not output.is_dir():
        raise UsageError(f"{source}: for one video, extract a camera's folder to a .vcm file, and decode that")


def refuse_other_than_stream(target: Path, output: Path) -> None:
    """Other programs' files may end in .vcm too. One that the user named as the output may be replaced."""
    if target != output and target.is_file():
        with writing_errors(target), target.open("rb") as file:
            if file.read(len(IMAGE_MAGIC)) not in (b"", IMAGE_MAGIC, CLIP_MAGIC):
                raise VcmError(f"{target} is in the way, and is no stream; give another folder as the output")
