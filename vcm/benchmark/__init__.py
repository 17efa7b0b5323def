"""Speed, compute and memory, each as a ratio between two things measured in the same run, on one thread."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec

from vcm.benchmark.base import base, base_clips, camera
from vcm.benchmark.images import compute, detection, large, picture
from vcm.benchmark.measuring import Row
from vcm.benchmark.overhead import evaluation
from vcm.benchmark.search import search
from vcm.benchmark.video import video
from vcm.codec.model import Model
from vcm.core.errors import UsageError, VcmError, VcmWarning, unknown
from vcm.evaluation.local import one_thread
from vcm.system.files import PathLike
from vcm.system.progress import progress_bar

_PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "compute": compute,
    "detection": detection,
    "picture": picture,
    "large": large,
    "evaluation": evaluation,
    "video": video,
}
_ON_THE_BASE: dict[str, Callable[[Model], Iterator[Row]]] = {"base": base, "camera": camera, "search": search}


def bench(
    only: Sequence[str] | None = None,
    *,
    clip: PathLike | None = None,
    progress: bool = True,
    model: Model | None = None,
) -> list[Row]:
    """Run some or all of the parts. Those that cannot run here are left out with a warning, unless asked for.

    `clip` is timed in place of a synthetic one, and the base of `model` in place of the shipped one.
    """
    for name in set(only or ()) - {*_ON_THE_BASE, *_PARTS}:
        raise UsageError(unknown("benchmark", name, [*_ON_THE_BASE, *_PARTS]))
    model = model or Model()
    names = list(only or [*_ON_THE_BASE, *_PARTS])
    if not only and find_spec("compressai") is None:
        warnings.warn(
            "picture speed is not measured: its rival needs vcm's `compressai` extra", VcmWarning, stacklevel=2
        )
        names.remove("picture")
    if not only and sys.platform != "linux":
        warnings.warn(
            "memory is measured only on Linux, so `large` and `evaluation` are left out", VcmWarning, stacklevel=2
        )
        names = [name for name in names if name not in ("large", "evaluation")]
    rows: list[Row] = []
    with one_thread(), progress_bar("bench", len(names), progress, unit="part") as bar:
        for name in names:
            if name in _ON_THE_BASE:
                try:
                    rows += _ON_THE_BASE[name](model)
                except VcmError as error:  # Some need weights from the hub.
                    if only:
                        raise
                    warnings.warn(f"`{name}` is cut short: {error}", VcmWarning, stacklevel=2)
            else:
                rows += video(clip) if name == "video" else _PARTS[name]()
            if name == "video":
                rows += base_clips(model, clip)
            bar.update()
    return rows
