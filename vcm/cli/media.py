"""Finding the images and clips in a tree of folders."""

from collections.abc import Sequence
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.images import list_images
from vcm.data.video.detect import content_of, list_videos
from vcm.data.video.frame_files import find_frames, sequence_info
from vcm.system.commands import complain
from vcm.system.files import PIPE, list_files

_STREAM_SUFFIX = ".vcm"
_CLUTTER = ("thumbs.db", "desktop.ini")
_MOST_NAMED = 3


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


def media_in(source: Path, output: Path, has_flags: bool) -> list[Path]:
    """Images, video files, and the folders that are one clip each.

    A folder is one clip if it has a seqinfo.ini, if a clip's flag is given, or if the output is one stream.
    """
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
