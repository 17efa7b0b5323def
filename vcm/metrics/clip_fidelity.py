"""The picture task, frame by frame: each source frame against the one that a viewer sees at that time."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from vcm.core.types import Pixels
from vcm.metrics.metric import PixelMetric, Tally, as_picture


class ClipFidelity:
    """Takes decoded frames in order. A frame that the codec skipped is compared with the last one before it."""

    def __init__(self, metric: PixelMetric, source: Iterable[Pixels]) -> None:
        self._metric, self._source = metric, iter(source)
        self._tallies: list[Tally] = []
        self._shown: Pixels | None = None

    def add(self, number: int, decoded: object) -> None:
        decoded = as_picture(decoded)
        held = decoded if self._shown is None else self._shown
        for original in islice(self._source, number - len(self._tallies)):
            self._tallies.append(self._metric.tally(original, decoded if len(self._tallies) + 1 == number else held))
        self._shown = decoded

    def means(self) -> dict[str, float]:
        return {name: float(np.mean([one[name] for one in self._tallies])) for name in self._tallies[0]}
