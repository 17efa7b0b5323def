"""A cache on disk, keyed by content and settings. Entries are atomic and checksummed, so runs can share it.

No key can cover all the code behind a codec. So each entry bears a stamp of the code that made it, and entries with
another stamp serve only once one of them has been made again and has come out the same.
"""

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
_SAME, _CHANGED = b"same", b"changed"


class Entry(NamedTuple):
    data: bytes
    seconds: float
    """Processor time that it took to make, subprocesses included."""
    stamp: str = ""


class Maker(NamedTuple):
    """What makes entries for many items, such as one codec at one point."""

    name: str
    stamp: str
    """Equal stamps mean the same code."""

    def check_key(self, entry: Entry) -> str:
        """Where it is noted whether the entries with that stamp still serve."""
        return cache_key("check", self.name, self.stamp, entry.stamp)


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
        body = f"{entry.seconds!r} {entry.stamp}\n".encode() + entry.data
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

    def look_up(self, key: str, maker: Maker) -> tuple[dict[str, Entry], bool]:
        """The entry and the outcome of its check, as far as they exist, and whether the entry can be used as it is."""
        if (entry := self.get(key)) is None:
            return {}, False
        if entry.stamp == maker.stamp or (check := self.get(maker.check_key(entry))) is None:
            return {key: entry}, entry.stamp == maker.stamp
        return {key: entry, maker.check_key(entry): check}, check.data == _SAME

    def get_or_make(
        self, key: str, maker: Maker, make: Callable[[], bytes], evidence: Callable[[bytes], object] = bytes
    ) -> Entry:
        """`evidence` gives the part of the data that a check compares. If it is empty, the next entry is checked."""
        found, serves = self.look_up(key, maker)
        if serves:
            return found[key]
        start, data = processor_seconds(), make()
        made = Entry(data, processor_seconds() - start, maker.stamp)
        if (old := found.get(key)) is None:
            return self.put(key, made)
        before, after = evidence(old.data), evidence(data)
        if before != after:
            self.put(maker.check_key(old), Entry(_CHANGED, 0.0))
        elif after and self.get(maker.check_key(old)) is None:
            self.put(maker.check_key(old), Entry(_SAME, 0.0))
            return old
        return self.put(key, made)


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
    head, newline, data = content[4:].partition(b"\n")
    seconds, _, stamp = head.partition(b" ")
    intact = newline and content[:4] == _checksum(content[4:])
    return Entry(data, float(seconds), stamp.decode()) if intact else None
