"""Running jobs in forked processes. The base's encoder calls so many short kernels that threads queue for the GIL."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from vcm.core.errors import VcmError

T = TypeVar("T")

_IDLE_SECONDS = 30
"""A worker whose command was killed ends by itself after this long."""

_work: Callable[[int], Any]


def can_fork() -> bool:
    """torch's threads do not survive a fork, and other systems' libraries may not either."""
    return sys.platform == "linux" and "torch" not in sys.modules


def _begin(work: Callable[[int], Any]) -> None:
    global _work
    _work, os.environ["OMP_NUM_THREADS"] = work, "1"
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # The command ends its workers between two jobs.
        signal.signal(number, signal.SIG_IGN)


def _run(number: int) -> Any:
    return _work(number)


@contextmanager
def forked(work: Callable[[int], T], workers: int) -> Iterator[Callable[[int], T]]:
    """Gives what does `work` in one of the workers and waits for it. They inherit all that has been loaded."""
    import multiprocessing

    import loky

    context = multiprocessing.get_context("fork")
    with loky.ProcessPoolExecutor(
        workers, timeout=_IDLE_SECONDS, context=context, initializer=_begin, initargs=(work,)
    ) as pool:
        pool.submit(int).result()  # Forks now, before the caller starts any threads.

        def apart(number: int) -> T:
            try:
                return pool.submit(_run, number).result()
            except loky.BrokenProcessPool as error:
                raise VcmError(
                    "a worker was killed, perhaps for memory; OMP_NUM_THREADS=1 runs one file at a time"
                ) from error

        yield apart
