"""Measuring on this machine's cores, one single-threaded process each."""

import os
import signal
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from pathlib import Path

import loky
import torch

from vcm.core.errors import VcmError
from vcm.evaluation.cache import Cache
from vcm.evaluation.evaluator import Evaluator
from vcm.evaluation.job import Job, Measured, Work
from vcm.evaluation.local import one_thread

Finished = Generator[tuple[int, Measured], None, None]
"""The index of each piece of work, and its result."""

_IDLE_SECONDS = 30
_evaluators: dict[str, Evaluator] = {}


def _start_worker(driver: int) -> None:
    torch.set_num_threads(1)
    if hasattr(os, "setpgrp"):
        os.setpgrp()  # Ctrl-C then reaches only the driver, and an encoder can be killed along with its worker.
        threading.Thread(target=_die_with, args=(driver,), daemon=True).start()


def _die_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _measure(job: Job, cache: Cache, working_folder: Path, work: Work) -> Measured:
    if (run := f"{job.run} {job!r}") not in _evaluators:
        os.chdir(working_folder)
        _evaluators.clear()
        _evaluators[run] = Evaluator(job, cache)
    return _evaluators[run].measure(work)


def measure_locally(evaluator: Evaluator, works: Sequence[Work], workers: int | None) -> Finished:
    """Give results as they finish. Only a few images are in flight, so memory does not grow with the set."""
    workers = min(workers or loky.cpu_count(), len(works))
    if workers <= 1:
        with one_thread():
            yield from enumerate(map(evaluator.measure, works))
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
    shared, waiting = (evaluator.job, cache, Path.cwd()), enumerate(works)
    running: dict[Future[Measured], int] = {}
    try:
        while True:
            for index, work in islice(waiting, 2 * workers - len(running)):
                running[pool.submit(_measure, *shared, work)] = index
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
