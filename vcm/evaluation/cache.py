"""A cache on disk, keyed by content and settings. Entries are atomic and checksummed, so runs can share it."""

import json
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from vcm.core.errors import VcmError, VcmWarning
from vcm.system.files import digest, write_atomically
from vcm.system.programs import processor_seconds

_SPARE_BYTES = 1 << 27


class Entry(NamedTuple):
    data: bytes
    seconds: float
    """Processor time that it took to make, subprocesses included."""


def cache_key(*parts: Any) -> str:
    return digest(json.dumps(parts, sort_keys=True).encode())


class Cache:
    """With no folder, entries stay in `memory`, which is how they travel to and from other machines.

    The latest of those that the folder does not take stay there too, so that networks still share their streams.
    """

    def __init__(self, folder: Path | None, writable: bool = True) -> None:
        self.folder, self.writable = folder, writable
        self.memory: dict[str, Entry] = {}
        self._spare_bytes = _SPARE_BYTES

    def get(self, key: str) -> Entry | None:
        return self.memory.get(key) or (_read(self.folder / key[:2] / key[2:]) if self.folder else None)

    def put(self, key: str, entry: Entry) -> Entry:
        if self.folder is None:
            self.memory[key] = entry
            return entry
        body = f"{entry.seconds!r}\n".encode() + entry.data
        try:
            write_atomically(self.folder / key[:2] / key[2:], _checksum(body) + body)
        except VcmError as error:
            self.give_up(str(error.__cause__ or error))
            self.memory[key], self._spare_bytes = entry, self._spare_bytes - len(entry.data)
            while self._spare_bytes < 0 and len(self.memory) > 1:
                self._spare_bytes += len(self.memory.pop(next(iter(self.memory))).data)
        return entry

    def give_up(self, cause: str) -> None:
        if self.writable:
            advice = "this run's work will not be kept; set VCM_CACHE to another folder"
            warnings.warn(f"{self.folder}: cannot write to the cache ({cause}), so {advice}", VcmWarning, stacklevel=2)
        self.writable = False

    def get_or_make(self, key: str, make: Callable[[], bytes]) -> Entry:
        if (entry := self.get(key)) is not None:
            return entry
        start = processor_seconds()
        data = make()
        return self.put(key, Entry(data, processor_seconds() - start))


def open_cache(folder: Path) -> Cache:
    """A folder that cannot be written is still read."""
    cache = Cache(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cache.give_up(str(error.strerror))
    return cache


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "big")


def _read(path: Path) -> Entry | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    seconds, newline, data = content[4:].partition(b"\n")
    intact = newline and content[:4] == _checksum(content[4:])
    return Entry(data, float(seconds)) if intact else None
