"""FFmpeg's log, for the few facts that it tells in no other way."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import av.logging

_LOCK = threading.RLock()


@contextmanager
def logged(level: int) -> Iterator[list[tuple[int, str, str]]]:
    """Gives each line's level, source and text. The level is the whole process's, so all threads' lines are caught."""
    with _LOCK, av.logging.Capture(local=False) as lines:
        before = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            yield lines
        finally:
            av.logging.set_level(before[0])
            av.logging.set_skip_repeated(before[1])
