"""Measuring images on this machine's cores, one single-threaded process each."""

import os
import signal
import threading
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import loky
import torch
from threadpoolctl import threadpool_limits

from vcm.core.errors import VcmError
from vcm.evaluation.cache import Cache
from vcm.evaluation.job import Job
from vcm.evaluation.judge import Rig

Finished = tuple[int, Any]
"""The index of a piece of work, and its result."""

_IDLE_SECONDS = 30
_evaluators: dict[str, Rig] = {}


@contextmanager
def one_thread() -> Iterator[None]:
    """So that times compare between codecs, and figures do not depend on the number of workers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)


def _start_worker(driver: int) -> None:
    torch.set_num_threads(1)
    if hasattr(os, "setpgrp"):
        os.setpgrp()  # Ctrl-C then reaches only the driver, and an encoder can be killed along with its worker.
        threading.Thread(target=_die_with, args=(driver,), daemon=True).start()


def _die_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _measure(run: str, kind: type[Rig], job: Job, cache: Cache, working_folder: Path, item: Any) -> Any:
    if run not in _evaluators:
        os.chdir(working_folder)
        _evaluators.clear()
        _evaluators[run] = kind(job, cache)
    return _evaluators[run].measure(item)


def measure_locally(evaluator: Rig, items: Sequence[Any], workers: int | None) -> Generator[Finished, None, None]:
    """Give results as they finish. Only a few images are in flight, so memory does not grow with the set."""
    workers = min(workers or loky.cpu_count(), len(items))
    if workers == 1:
        with one_thread():
            yield from enumerate(map(evaluator.measure, items))
        return
    environment = {name: value for name, value in os.environ.items() if name.startswith("VCM_")}
    pool = loky.get_reusable_executor(
        workers,
        timeout=_IDLE_SECONDS,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env={**environment, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )
    cache = Cache(evaluator.cache.folder, evaluator.cache.writable)
    shared, waiting = (uuid.uuid4().hex, type(evaluator), evaluator.job, cache, Path.cwd()), enumerate(items)
    running: dict[Future[Any], int] = {}
    try:
        while True:
            for index, item in islice(waiting, 2 * workers - len(running)):
                running[pool.submit(_measure, *shared, item)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running[future], future.result()
                del running[future]
    except loky.BrokenProcessPool as error:
        raise VcmError("a worker died, perhaps out of memory; run again, with fewer workers, to resume") from error
    finally:
        if running:
            pool.shutdown(kill_workers=True)
