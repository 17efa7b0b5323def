"""Finding the inputs of a command in a tree of folders, and naming their outputs."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from vcm.cli.messages import given
from vcm.core.errors import VcmError
from vcm.data.images import list_images
from vcm.data.video.detect import content_of, list_videos
from vcm.data.video.frame_files import find_frames, sequence_info
from vcm.system.commands import complain
from vcm.system.files import PIPE, list_files, make_folder, refuse_overwriting

CLIP_FLAGS = ("intra_period", "frame_step", "frames", "track", "fps", "size", "bit_depth", "matrix", "colour_range")

_STREAM_SUFFIX = ".vcm"
_CLUTTER = ("thumbs.db", "desktop.ini")
_MOST_NAMED = 3


def _is_folder(source: Path) -> bool:
    if source != PIPE and not source.exists():
        raise VcmError(f"{source}: no such file or folder")
    return source != PIPE and source.is_dir()


def streams_at(source: Path, output: Path | None = None) -> list[Path]:
    """An output folder inside the input is left out, so that a second run does not take the first one's streams."""
    if not _is_folder(source):
        return [source]
    found = list_files(source, frozenset({_STREAM_SUFFIX}), recursive=True)
    if output and source.resolve() in output.resolve().parents:
        found = [path for path in found if output.resolve() not in path.resolve().parents]
    if not found:
        raise VcmError(f"{source}: holds no .vcm streams")
    return found


def _tell_left_out(source: Path, paths: Sequence[Path], reason: str) -> None:
    if paths:
        names = ", ".join(path.relative_to(source).as_posix() for path in paths[:_MOST_NAMED])
        complain(f"{source}: left out {len(paths)} file(s) {reason}: {names}{', ...' * (len(paths) > _MOST_NAMED)}")


def _is_one_clip(folder: Path, asked: bool) -> bool:
    return bool(sequence_info(folder) or (asked and find_frames(folder) and not list_videos(folder)))


def _clips_under(source: Path, files: Sequence[Path], asked: bool) -> tuple[list[Path], set[Path]]:
    """The subfolders that are one clip each, and the files that belong to those."""
    clips, taken = [], set[Path]()
    for folder in sorted({folder for path in files for folder in path.parents if source in folder.parents}):
        if _is_one_clip(folder, asked) and taken.isdisjoint(frames := find_frames(folder)):
            clips.append(folder)
            taken.update(list_files(folder, None, recursive=True) if sequence_info(folder) else frames)
    return clips, taken


def media_at(source: Path, arguments: Namespace) -> list[Path]:
    """Images, video files, and the folders that are one clip each.

    A folder is one clip if it has a seqinfo.ini, if a clip's flag is given, or if the output is one stream.
    """
    if not _is_folder(source):
        return [source]
    output, has_flags = arguments.output, bool(given(arguments, CLIP_FLAGS))
    to_one_stream = output == PIPE or (output.suffix == _STREAM_SUFFIX and not output.is_dir())
    if sequence_info(source):
        return [source]
    if _is_one_clip(source, has_flags or to_one_stream):
        others = set(list_images(source, recursive=True)) - set(find_frames(source))
        _tell_left_out(source, sorted(others), "outside the folder of the clip's frames")
        return [source]
    if to_one_stream and not list_videos(source):
        raise VcmError(f"{source}: holds no frames of its own; for its subfolders, give a folder as the output")
    files = [path for path in list_files(source, None, recursive=True) if path.suffix.lower() != _STREAM_SUFFIX]
    clips, taken = _clips_under(source, files, has_flags)
    contents = {path: content_of(path) for path in files if path not in taken and path.name.lower() not in _CLUTTER}
    found = sorted([*clips, *(path for path, content in contents.items() if content)])
    if not found:
        raise VcmError(f"{source}: holds no images or video")
    _tell_left_out(source, [path for path, content in contents.items() if not content], "with no image or video")
    return found


def targets_of(inputs: Sequence[Path], source: Path, output: Path, suffix: str) -> dict[Path, Path]:
    """Each input's output, in the same subfolder. Inputs that share a stem keep their whole names."""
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
    for path, target in targets.items():
        refuse_overwriting(path, target)
    return targets
