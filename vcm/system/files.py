"""Reading and atomically writing files."""

import hashlib
import os
import shutil
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from vcm.core.errors import UsageError, VcmError, VcmWarning

PathLike = str | os.PathLike[str]
PIPE = Path("-")


class LeftOutWarning(VcmWarning):
    """Some of the input could not be read, so a command's status is 1."""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise VcmError(f"{path}: cannot read: {error.strerror}") from error


def stamp_of(path: Path) -> tuple[int, int, int]:
    """Changes whenever the file does."""
    try:
        facts = path.stat()
    except OSError as error:
        raise VcmError(f"{path}: cannot read: {error.strerror}") from error
    return facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def is_device(path: Path) -> bool:
    """A pipe or a device, which has no beginning to go back to, and which renaming would replace."""
    is_descriptor = path.as_posix().startswith(("/dev/fd/", "/dev/stdout"))
    return path == PIPE or is_descriptor or path.is_char_device() or path.is_fifo()


@contextmanager
def writing_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise VcmError(f"{path}: cannot write: {error.strerror}") from error


def copy_access(old: Path, new: Path) -> None:
    """The group, owner and mode, as far as this user and the file system allow."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copymode(old, new)


@contextmanager
def atomic_output(path: PathLike) -> Iterator[IO[bytes]]:
    """Leave either the old file or the whole new one, whatever interrupts the writing. `-` is standard output.

    A replaced file keeps its mode, and a link is written through.
    """
    with writing_errors(path):
        if Path(path) == PIPE:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif is_device(Path(path)):
            with Path(path).open("ab") as file:
                yield file
        else:
            target = Path(os.path.realpath(path))
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.parent / f".{uuid.uuid4().hex}.partial"
            try:
                with partial.open("wb") as file:
                    copy_access(target, partial)
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    with atomic_output(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def make_folder(path: PathLike) -> Path:
    """Create an output folder up front, so that a long run cannot fail on it at the end."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise VcmError(f"{path}: cannot be used as a folder: {error.strerror}") from error
    return Path(path)


def refuse_overwriting(source: PathLike, target: PathLike) -> None:
    if Path(target).exists() and Path(source).exists() and Path(source).samefile(target):
        raise UsageError(f"{target}: the output would overwrite the input")


def list_files(folder: Path, suffixes: frozenset[str] | None, recursive: bool = False) -> list[Path]:
    """List files by suffix in any letter case, or all with None, without hidden ones such as `._x.jpg`."""
    if recursive and not folder.is_dir():
        return []
    found = _files(folder, (folder.resolve(),) if recursive else None)
    return sorted(path for path in found if suffixes is None or path.suffix.lower() in suffixes)


def _files(folder: Path, above: tuple[Path, ...] | None) -> Iterator[Path]:
    """Follows links to folders, but for those that lead back up. With no `above`, it stays in the one folder."""
    with os.scandir(folder) as entries:
        visible = [entry for entry in entries if not entry.name.startswith((".", "__MACOSX"))]
    for entry in visible:
        path = folder / entry.name
        if not (path.is_dir() if entry.is_symlink() else entry.is_dir()):
            yield path
        elif above and not any(one.is_relative_to(path.resolve()) for one in above):
            try:
                yield from _files(path, (*above, path.resolve()))
            except PermissionError as error:
                warnings.warn(f"{path}: was left out: {error.strerror}", LeftOutWarning, stacklevel=2)
