"""Where the regions of an image come from: given boxes, a file, or a detector."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from vcm.core.boxes import Box, checked_box
from vcm.core.errors import UsageError, VcmWarning, unknown
from vcm.core.interfaces import Network
from vcm.core.options import parse_spec, split_commas
from vcm.core.registry import make_network, names
from vcm.core.types import Pixels
from vcm.data.categories import category_ids
from vcm.data.images import size_of
from vcm.data.region_files import RegionFile
from vcm.system.files import PathLike

MIN_SCORE = 0.05
"""Low, because a missed object costs more accuracy than a false one costs bits."""


def _is_file(source: PathLike) -> bool:
    if isinstance(source, str) and parse_spec(source)[0] in names("network"):
        return False
    return Path(source).suffix.lower() == ".json" or os.path.isfile(source)


class Regions:
    """What matters in an image, for the base layer. Build one once to use it for many images.

    Args:
        source: A list of boxes (x, y, width, height), a JSON file, or the spec of a detector to run on each image.
        classes: Keeps only the file's or the detector's boxes with these labels.
        device: Where the detector runs.

    Example:
        >>> people = vcm.Regions("yolox-nano", "person")
        >>> stream = vcm.encode("photo.png", "machines", regions=people)
    """

    def __init__(
        self, source: Iterable[Box] | PathLike, classes: str | Sequence[str] = (), device: str = "cpu"
    ) -> None:
        self._source, self._classes = source, [name for name in split_commas(classes) if name]
        self._boxes: list[Box] = []
        self._file: RegionFile | None = None
        self._network: Network | None = None
        if not isinstance(source, str | os.PathLike):
            self._boxes = list(map(checked_box, source))
            if self._classes:
                raise UsageError("bare boxes have no labels, so classes cannot choose among them")
        elif _is_file(source):
            self._file = RegionFile(source)
            for name in sorted({*map(str.casefold, self._classes)} - {*map(str.casefold, self._file.labels)}):
                raise UsageError(f"{source}: {unknown('class', name, self._file.labels)}")
        else:
            self._network = network = make_network(str(source), device)
            if not network.serves("detection"):
                raise UsageError(f"{source} is a network for {network.task}, so it gives no regions")
            self._wanted = category_ids(self._classes, network) if self._classes else set(network.categories)

    def identity(self) -> dict[str, Any]:
        """For an evaluation, which knows images by their pixels alone."""
        if self._file and self._file.names_images:
            raise UsageError(f"{self._source}: an evaluation cannot use boxes that name images; give a detector")
        found = {"network": self._network.identity()} if self._network else {"boxes": self._listed(None)}
        return {**found, "classes": sorted(self._classes), "min_score": MIN_SCORE}

    def _listed(self, path: PathLike | None) -> list[Box] | None:
        if self._file is None:
            return self._boxes
        if self._file.names_images and path is None:
            raise UsageError(f"{self._source}: names its images, so give the image as a path")
        regions, wanted = self._file.of(path), {name.casefold() for name in self._classes}
        if not regions:
            # Its name may only be spelt otherwise, and what the background loses cannot be had back.
            warnings.warn(f"{self._source} has no box for it, so all of it is kept", VcmWarning, stacklevel=2)
            return None
        kept = (one for one in regions if not wanted or (one.label or "").casefold() in wanted)
        return [one.bbox for one in kept if one.score >= MIN_SCORE]

    def _detected(self, image: Pixels) -> list[Box]:
        assert self._network is not None
        found = self._network.predict(image, size_of(image))
        return [one.bbox for one in found if one.bbox and one.score >= MIN_SCORE and one.category_id in self._wanted]

    def finder(self, path: PathLike | None = None) -> Callable[[Pixels], list[Box] | None]:
        """For the frames of one image or clip. A detector runs on each, and listed boxes hold for all of them."""
        if self._network:
            return self._detected
        boxes = self._listed(path and os.path.abspath(path))
        return lambda _: boxes
