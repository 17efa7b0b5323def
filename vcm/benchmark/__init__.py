"""Speed, compute and memory, each as a ratio between two things measured in the same run, on one thread."""

import warnings
from collections.abc import Callable, Iterator, Sequence

from vcm.benchmark.base import base, base_clips, tasks
from vcm.benchmark.commands import camera, commands, cutting
from vcm.benchmark.images import compute, detection, large, picture
from vcm.benchmark.measuring import Inputs, Row, photos_in, sample_photo
from vcm.benchmark.overhead import evaluation
from vcm.benchmark.search import search
from vcm.benchmark.server import server
from vcm.benchmark.video import video
from vcm.codec.model import Model
from vcm.core.errors import UsageError, VcmError, VcmWarning, unknown
from vcm.evaluation.local import one_thread
from vcm.system.files import PathLike
from vcm.system.progress import progress_bar

_PARTS: dict[str, tuple[Callable[[Inputs], Iterator[Row]], ...]] = {
    "base": (base, tasks),
    "commands": (commands,),
    "camera": (camera,),
    "server": (server,),
    "archive": (cutting,),
    "search": (search,),
    "compute": (compute,),
    "detection": (detection,),
    "picture": (picture,),
    "large": (large,),
    "evaluation": (evaluation,),
    "clips": (base_clips,),
    "video": (video,),
}


def bench(
    only: Sequence[str] | None = None,
    *,
    photos: PathLike | None = None,
    clip: PathLike | None = None,
    network: str | None = None,
    progress: bool = True,
    model: Model | None = None,
) -> list[Row]:
    """Time the codec beside what a user would otherwise run.

    Args:
        only: The parts to run. Without it, a part that cannot run here is left out with a warning.
        photos: A folder, of which a dozen images are timed in place of one sample photo.
        clip: A clip to time in place of a synthetic one.
        network: The detector that reads the base, in place of the stock one.
        progress: Whether to show a progress bar.
        model: Your own base and heads, in place of the shipped ones.

    Returns:
        The rows, each with `ours`, `other`, their `ratio` and its `target`.

    Example:
        >>> for row in vcm.bench(["compute"]):
        ...     print(row)
    """
    for name in set(only or ()) - set(_PARTS):
        raise UsageError(unknown("benchmark", name, _PARTS))
    inputs, rows = Inputs(model or Model(), photos_in(photos) if photos else [sample_photo()], clip), list[Row]()
    inputs = inputs._replace(detector=network or inputs.detector)
    with one_thread(), progress_bar("bench", len(only or _PARTS), progress, unit="part") as bar:
        for name in only or _PARTS:
            for part in _PARTS[name]:
                try:
                    rows.extend(part(inputs))
                except VcmError as error:  # Some need an extra, or weights from the hub.
                    if only:
                        raise
                    warnings.warn(f"`{name}` is cut short: {error}", VcmWarning, stacklevel=2)
            bar.update()
    return rows
