"""Going through a command's inputs: on all cores, with results and messages in order, and past any bad file."""

import os
import sys
import threading
import warnings
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import vcm
from vcm.cli.forks import can_fork, forked
from vcm.cli.messages import given
from vcm.core.errors import UsageError, VcmError, naming
from vcm.system.addresses import is_address, shown
from vcm.system.commands import complain

T = TypeVar("T")
Source = TypeVar("Source", bound=Path | str)


def options_of(arguments: Namespace, flags: Iterable[str] = ()) -> dict[str, Any]:
    """These flags, where they were given, and the model. None stands for the shipped one."""
    encoder = getattr(arguments, "encoder", None)
    is_own = arguments.model or encoder or arguments.device != "cpu"
    model = vcm.Model(arguments.model, encoder, arguments.device) if is_own else None
    return {**given(arguments, flags), "model": model}


def _counted(
    items: Iterable[T], title: str, show: bool, total: int | None = None, **style: Any
) -> Generator[T, None, None]:
    if not show:
        yield from items
        return
    from vcm.system.progress import progress_bar  # It takes a quarter of the start-up.

    with progress_bar(title, total, show, **style) as bar:
        for item in items:
            yield item
            bar.update()


@dataclass
class Job(Generic[Source]):
    """The work on one input."""

    source: Source
    is_quiet: bool
    cancelled: threading.Event
    held: list[str] | None = None
    """The messages of a job that runs ahead of its turn."""
    has_failed: bool = field(default=False, init=False)

    def tell(self, message: object) -> None:
        name = f"{shown(self.source)}: "
        (complain if self.held is None else self.held.append)(name + str(message).removeprefix(name))

    def lose(self, message: object) -> None:
        """Tell of a failure, whole or in part."""
        self.has_failed = True
        self.tell(message)

    def counted(self, items: Iterable[T], unit: str = "frame") -> Iterator[T]:
        title = shown(self.source) if is_address(self.source) else Path(self.source).name or "clip"
        return _counted(items, title, not self.is_quiet and self.held is None, unit=unit, leave=False, delay=1)

    @contextmanager
    def running(self) -> Iterator[None]:
        _CURRENT.set(self.tell)
        try:
            with naming(shown(self.source)):
                yield
        except UsageError:
            raise
        except VcmError as error:
            self.lose(error)


_CURRENT = ContextVar[Callable[[object], None]]("current", default=complain)
"""Where this thread's warnings go."""


def _cores() -> int:
    import loky

    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) else loky.cpu_count()


def _one_core_each() -> None:
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def _awaited(future: Future[T]) -> T:
    while not future.done():
        wait([future], 0.1)  # An endless wait can miss a signal.
    return future.result()


@contextmanager
def _in_processes(
    jobs: Sequence[Job[Source]], work: Callable[[Job[Source]], object], workers: int
) -> Iterator[Callable[[Job[Source]], None]]:
    numbers = {id(job): number for number, job in enumerate(jobs)}

    def told(number: int) -> tuple[list[str] | None, bool]:
        (job := jobs[number]).held = []
        work(job)
        return job.held, job.has_failed

    with forked(told, workers) as apart:

        def work_apart(job: Job[Source]) -> None:
            job.held, job.has_failed = apart(numbers[id(job)])

        yield work_apart


def _in_order(
    jobs: Sequence[Job[Source]], work: Callable[[Job[Source]], T | None], in_parallel: bool, may_fork: bool
) -> Generator[T | None, None, None]:
    """The first job runs alone, so that what is loaded on first use is loaded once."""
    workers = min(_cores(), len(jobs) - 1) if in_parallel and len(jobs) > 2 else 1
    yield from map(work, jobs if workers == 1 else jobs[:1])
    if workers == 1:
        return
    with ExitStack() as stack:
        if may_fork and can_fork():
            work = stack.enter_context(_in_processes(jobs, work, workers))
            workers *= 2  # The threads now only wait, and each process has its next job at hand.
        pool, ahead = ThreadPoolExecutor(workers, initializer=_one_core_each), deque[Future[T | None]]()
        try:
            for job in jobs[1:]:
                job.held = []
                ahead.append(pool.submit(work, job))
                if len(ahead) > 4 * workers:
                    yield _awaited(ahead.popleft())
            while ahead:
                yield _awaited(ahead.popleft())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            jobs[0].cancelled.set()
            pool.shutdown()


def for_each(
    arguments: Namespace,
    sources: Iterable[Source],
    work: Callable[[Job[Source]], Callable[[], None] | None],
    in_parallel: bool = False,
    may_fork: bool = False,
) -> bool:
    """`work` may give a last step, which is taken in the inputs' order. Gives whether any input failed.

    With `may_fork`, the jobs are short, have no last step, and change nothing but files.
    """
    cancelled = threading.Event()
    jobs = [Job(source, arguments.quiet, cancelled) for source in sources]

    def attempt(job: Job[Source]) -> Callable[[], None] | None:
        with job.running():
            return work(job)
        return None

    def release(job: Job[Source]) -> None:
        held, job.held = job.held, None
        for message in held or ():
            complain(message)

    counted = _counted(jobs, arguments.handler[1], len(jobs) > 1 and not arguments.quiet, len(jobs), unit="file")
    try:
        with (
            closing(counted),
            warnings.catch_warnings(),
            closing(_in_order(jobs, attempt, in_parallel, may_fork)) as last_steps,
        ):
            warnings.showwarning = lambda message, *_, **__: _CURRENT.get()(message)
            warnings.filterwarnings("ignore", module="PIL")  # The readers' own filter does not hold across threads.
            for job, last_step in zip(counted, last_steps, strict=True):
                release(job)
                if last_step:
                    with job.running():
                        last_step()
    finally:
        for job in jobs:
            release(job)
    return any(job.has_failed for job in jobs)
