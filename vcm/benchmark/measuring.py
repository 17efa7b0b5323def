"""What the benchmarks share: a row of results, a photo, a stopwatch and a gauge of memory."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import loky

from vcm.codec.model import Model
from vcm.core.errors import VcmError
from vcm.core.registry import DEFAULT_NETWORKS
from vcm.core.types import Pixels, Size
from vcm.data.images import IMAGE_SUFFIXES, read_image, resize
from vcm.evaluation.local import one_thread
from vcm.system.files import PathLike, list_files

SIZE = Size(640, 480)
QP = 32
FRAME_TIME = "ms a frame"

_MOST_PHOTOS = 12


@dataclass(frozen=True)
class Row:
    name: str
    ours: float
    other_name: str
    other: float
    unit: str
    target: float
    """The most that `ratio` should be."""

    @property
    def ratio(self) -> float:
        return self.ours / self.other

    def __str__(self) -> str:
        verdict = "met" if self.ratio <= self.target else "NOT met"
        ours, other = (
            f"{value:,.1f} {self.unit}" + (f" ({1000 / value:.1f} frames a second)" if self.unit == FRAME_TIME else "")
            for value in (self.ours, self.other)
        )
        return (
            f"{self.name}: {ours}; {self.other_name}: {other}; "
            f"ratio {self.ratio:.3g}, target {self.target:.3g} or less: {verdict}"
        )


def sample_photo(size: Size = SIZE) -> Pixels:
    return resize(read_image(str(files("skimage") / "data" / "motorcycle_left.png")), size)


class Inputs(NamedTuple):
    """What is timed."""

    model: Model
    photos: list[Pixels]
    clip: PathLike | None = None
    detector: str = DEFAULT_NETWORKS["detection"]


def photos_in(folder: PathLike) -> list[Pixels]:
    """A few, evenly spread."""
    if not (paths := list_files(Path(folder), IMAGE_SUFFIXES)):
        raise VcmError(f"{folder}: holds no images")
    return [read_image(path) for path in paths[:: -(-len(paths) // _MOST_PHOTOS)]]


def each(work: Callable[[Any], object], items: Sequence[Any]) -> Callable[[], object]:
    return lambda: [work(item) for item in items]


def milliseconds(*contenders: Callable[[], object], rounds: int = 15, items: int = 1) -> list[float]:
    """Median wall time after a warm-up, taking turns so that any other load hits all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for record, contender in zip(times, contenders, strict=True):
            start = time.perf_counter()
            contender()
            record.append(1000 * (time.perf_counter() - start) / items)
    return [statistics.median(record[1:]) for record in times]


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage also counts what the parent had before the fork.
        return 1024 * next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM"))
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    raise VcmError("peak memory is measured only on Linux and macOS; choose other benchmarks with --only")


def with_peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Run in a new process, and give the result with that process's peak resident megabytes."""

    def measured() -> tuple[Any, float]:
        with one_thread():
            result = work(*arguments)
        return result, _peak_bytes() / 1e6

    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(measured).result()
