"""Outputs that are written as they grow, so that what they hold outlasts a failure, a signal or a power cut."""

import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain, count, islice
from pathlib import Path
from typing import IO

from vcm.system.commands import complain
from vcm.system.files import atomic_output, copy_access, is_device, writing_errors
from vcm.system.signals import Ending

SYNC_SECONDS = 2.0


def names_from(path: Path) -> Iterator[Path]:
    """a.vcm, a-2.vcm, a-3.vcm and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def _sync_folder(folder: Path) -> None:
    """Makes a new name outlast a power cut. Windows and some network file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _new_file(wanted: Path, replace: bool) -> tuple[Path, IO[bytes]]:
    wanted.parent.mkdir(parents=True, exist_ok=True)
    if wanted.exists() and not (wanted.is_file() and wanted.stat().st_size):
        return wanted, wanted.open("ab")  # An empty file has nothing to lose, and a folder fails here.
    names = names_from(wanted.with_stem(f"{wanted.stem}.unfinished") if replace and wanted.exists() else wanted)
    while True:
        with suppress(FileExistsError):
            return (path := next(names)), path.open("xb")


@contextmanager
def _synced(file: IO[bytes]) -> Iterator[None]:
    """In a thread, so that a slow disk holds up no frame, and a silent source no frame's way to the disk."""
    done = threading.Event()

    def sync() -> None:
        while not done.wait(SYNC_SECONDS):
            os.fsync(file.fileno())

    with ThreadPoolExecutor(1) as pool:
        syncing = pool.submit(sync)
        try:
            yield
        finally:
            done.set()
            file.flush()
            os.fsync(file.fileno())
        syncing.result()


@contextmanager
def growing_output(target: Path, replace: bool = False) -> Iterator[IO[bytes]]:
    """A visible file that keeps all that is flushed to it. A failure removes it only if it is still empty.

    If the name is taken, the file grows under another. With `replace` it takes the name once it is whole.
    """
    if is_device(target):
        with atomic_output(target) as device:
            yield device
        return
    wanted = Path(os.path.realpath(target)) if target.is_symlink() else target
    with writing_errors(target):
        path, file = _new_file(wanted, replace)
        try:
            with file, _synced(file):
                if path != wanted:
                    copy_access(wanted, path)
                if path != wanted and not replace:
                    complain(f"{target} is kept, and this recording goes to {path.name} beside it")
                _sync_folder(path.parent)
                yield file
        except BaseException:
            if not path.stat().st_size:
                path.unlink()
            elif path != wanted and replace:
                complain(f"{target} is kept, and what was coded so far is in {path.name} beside it")
            raise
        if path != wanted and replace:
            path.replace(wanted)


def output_for(source: Path, target: Path) -> AbstractContextManager[IO[bytes]]:
    """What comes from a pipe cannot be made again, so it is a recording."""
    return growing_output(target) if is_device(source) else atomic_output(target)


def write_packets(target: Path, packets: Iterable[bytes], is_live: bool, ending: Ending) -> None:
    """Write a clip as it is coded. The packets must come to their end once `ending` is asked.

    That is how a live recording ends. A file can be coded again, so for it the signal is an interruption.
    """
    with ending:
        rest = iter(packets)
        opening = b"".join(islice(rest, 2))  # The header alone is no footage, so no file is made for it.
        with growing_output(target, replace=not is_live) as file:
            for packet in chain([opening], rest):
                file.write(packet)
                file.flush()
            if not is_live:
                ending.pass_on()
