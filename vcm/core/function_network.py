"""A network that is only a function from pixels to predictions."""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import PixelNetwork
from vcm.core.types import Pixels, Prediction, Size

_NEEDED_FIELDS = {
    "classification": (),
    "detection": ("bbox",),
    "segmentation": ("bbox", "segmentation"),
    "semantic": ("segmentation",),
    "pose": ("bbox", "keypoints"),
    "retrieval": ("embedding",),
}


def _fingerprint(value: object) -> str:
    """A file counts by its contents, and anything else by its text."""
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        with open(value, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return str(value)


def _source_file(function: Any) -> str | None:
    inner = inspect.unwrap(getattr(function, "func", function))  # Through a partial, and decorators.
    try:
        return inspect.getfile(inner if inspect.isroutine(inner) else type(inner))
    except (TypeError, OSError):
        return None


def _numbers(values: Any) -> list[float] | None:
    return None if values is None else np.asarray(values, float).ravel().tolist()


class FunctionNetwork(PixelNetwork):
    """`function` takes height x width x 3 RGB, and gives predictions in its pixels.

    The cache is keyed by the function's source file, the options of its spec and `depends_on`, which lists the
    other files and values that decide the predictions. `long_side` is the size to which it scales images, if it does.
    """

    def __init__(
        self,
        function: Callable[[Pixels], Iterable[Prediction]],
        task: str,
        categories: Mapping[int, str] | Sequence[str],
        depends_on: Iterable[object] = (),
        long_side: int | None = None,
    ) -> None:
        if task not in _NEEDED_FIELDS:
            raise UsageError(unknown("task", task, _NEEDED_FIELDS))
        self.task, self._function, self._long_side = task, function, long_side
        self.categories = dict(categories if isinstance(categories, Mapping) else enumerate(categories))
        self.name = getattr(function, "__qualname__", type(function).__qualname__)
        self._inputs = [_fingerprint(value) for value in (_source_file(function), *depends_on)]

    def depend_on(self, options: Mapping[str, object]) -> None:
        """The registry passes on the spec's options."""
        self._inputs += [f"{key}={_fingerprint(value)}" for key, value in sorted(options.items())]

    def identity(self) -> dict[str, Any]:
        return {"function": self.name, "inputs": self._inputs}

    def seen_size(self, source: Size) -> Size:
        return source.scaled(self._long_side / max(source)) if self._long_side else source

    def predict_pixels(self, image: Pixels) -> list[Prediction]:
        # A copy, because the caller goes on to code this image.
        return sorted(map(self._checked, self._function(image.copy())), key=lambda one: -one.score)

    def _checked(self, found: Prediction) -> Prediction:
        """With plain numbers in place of NumPy's and torch's."""
        if not isinstance(found, Prediction):
            raise VcmError(f"{self.name}: gave a {type(found).__name__}, not a vcm.Prediction")
        for field in _NEEDED_FIELDS[self.task]:
            if getattr(found, field) is None:
                raise VcmError(f"{self.name}: gave a prediction with no {field}, which {self.task} needs")
        if int(found.category_id) not in self.categories:
            raise VcmError(f"{self.name}: gave the category {found.category_id}, which is not among its categories")
        mask, box, keypoints = found.segmentation, _numbers(found.bbox), _numbers(found.keypoints)
        if (box is not None and len(box) != 4) or len(keypoints or ()) % 3:
            raise VcmError(f"{self.name}: a bbox is x, y, width, height, and each keypoint is x, y, score")
        if not np.isfinite(
            [float(found.score), *(box or ()), *(keypoints or ()), *(_numbers(found.embedding) or ())]
        ).all():
            raise VcmError(f"{self.name}: gave a number that is not finite")
        if mask is not None and not (isinstance(mask, Mapping) and {"size", "counts"} <= set(mask)):
            raise VcmError(f"{self.name}: a segmentation must be COCO RLE, as pycocotools.mask.encode gives it")
        if mask and isinstance(mask["counts"], bytes):  # As pycocotools gives it.
            mask = {"size": [int(side) for side in mask["size"]], "counts": mask["counts"].decode()}
        plain = replace(found, category_id=int(found.category_id), score=float(found.score))
        return replace(plain, bbox=box, segmentation=mask, keypoints=keypoints, embedding=_numbers(found.embedding))
