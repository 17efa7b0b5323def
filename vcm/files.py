"""Reading and atomically writing files, and where the cache lives."""

import hashlib
import os
import uuid
from pathlib import Path

import platformdirs

from vcm.errors import UsageError, VcmError

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    return Path(os.environ.get("VCM_CACHE") or platformdirs.user_cache_dir("vcm"))


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise VcmError(f"{path}: cannot read: {error.strerror}") from error


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Leave either the old file or the whole new one, whatever interrupts the write."""
    target = Path(path)
    data = content.encode() if isinstance(content, str) else content
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if target.is_char_device() or target.is_fifo():  # Renaming would replace the device itself.
            target.write_bytes(data)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise VcmError(f"{path}: cannot write: {error.strerror}") from error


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


def list_files(folder: Path, suffixes: frozenset[str], recursive: bool = False) -> list[Path]:
    """List files by suffix in any letter case, without hidden ones such as `._x.jpg`."""
    return sorted(
        path
        for path in (folder.rglob("*") if recursive else folder.iterdir())
        if path.suffix.lower() in suffixes
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )
