"""A cache on disk, keyed by content and settings. Entries are atomic and checksummed, so runs can share it."""

import json
import os
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from vcm.system.files import digest, write_atomically


class Entry(NamedTuple):
    data: bytes
    seconds: float
    """Processor time that it took to make, subprocesses included."""


def cache_key(*parts: Any) -> str:
    return digest(json.dumps(parts, sort_keys=True).encode())


def processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class Cache:
    """With no folder, entries stay in `memory`, which is how they travel to and from other machines."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.memory: dict[str, Entry] = {}

    def get(self, key: str) -> Entry | None:
        return self.memory.get(key) if self.folder is None else _read(self.folder / key[:2] / key[2:])

    def put(self, key: str, entry: Entry) -> Entry:
        if self.folder is None:
            self.memory[key] = entry
        else:
            body = f"{entry.seconds!r}\n".encode() + entry.data
            write_atomically(self.folder / key[:2] / key[2:], _checksum(body) + body)
        return entry

    def get_or_make(self, key: str, make: Callable[[], bytes]) -> Entry:
        if (entry := self.get(key)) is not None:
            return entry
        start = processor_seconds()
        data = make()
        return self.put(key, Entry(data, processor_seconds() - start))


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
