"""Sharing a kernel's work between cores. Results do not depend on how it is shared."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

from numba.core import config

_LEAST_MULTIPLY_ADDS = 2**25
"""Less than this is done sooner than another thread is woken."""


def thread_count() -> int:
    """As many as torch uses, so that one setting limits both."""
    if torch := sys.modules.get("torch"):
        return torch.get_num_threads()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) else config.NUMBA_NUM_THREADS


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no threads."""
    return ThreadPoolExecutor(config.NUMBA_NUM_THREADS, "vcm-kernel")


def in_parallel(work: Callable[[int, int], Any], count: int, multiply_adds: int) -> None:
    """Run `work(first, last)` on parts of `range(count)`."""
    if (parts := multiply_adds // _LEAST_MULTIPLY_ADDS) < 2 or (parts := min(parts, thread_count())) < 2:
        work(0, count)
        return
    own, *others = pairwise(count * part // parts for part in range(parts + 1))
    pending = [(_pool(os.getpid()).submit(work, *part), part) for part in others]
    work(*own)
    for future, part in pending:
        if future.cancel():  # The other cores are busy, as they are with a folder of images.
            work(*part)
        else:
            future.result()
