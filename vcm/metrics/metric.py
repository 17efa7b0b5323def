"""How every metric works: tally each image once, then score any weighting of the images.

Weights make a bootstrap cheap, and tallies are small enough to be stored with the results.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from vcm.core.types import Prediction
from vcm.data.dataset import Item

Tally = dict[str, np.ndarray]
"""Columns named `table.column`. Columns of one table have the same length."""

STRETCHES = 8
"""A clip's tallies say in which of so many parts of it they lie."""

TITLES = {
    "map": "AP (%)",
    "map50": "AP50 (%)",
    "agreement": "Agreement (%)",
    "agreement50": "Agreement at IoU 0.5 (%)",
    "soft_agreement": "Soft agreement (%)",
    "top1": "Top-1 (%)",
    "top5": "Top-5 (%)",
    "miou": "mIoU (%)",
    "psnr": "RGB PSNR (dB)",
    "ms_ssim": "MS-SSIM",
    "ssim": "SSIM",
    "psnr_b": "Luma PSNR-B (dB)",
    "lpips": "Inverse LPIPS (dB)",
    "recall1": "Recall at 1 (%)",
    "recall5": "Recall at 5 (%)",
    "mota": "MOTA (%)",
    "idf1": "IDF1 (%)",
    "hota": "HOTA (%)",
}


class Metric(ABC):
    names: tuple[str, ...]
    """The figures that it gives. The first is the headline."""
    labels: str | None = None
    """The column with the category of each label, if the metric can score a class alone."""

    def joined(self, tallies: Sequence[Tally]) -> Tally:
        """What `score` reads, and the results store."""
        return join_tallies(tallies)

    @abstractmethod
    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each figure for each row of `weights` (weightings x images), from a joined tally. NaN if undefined."""

    def unweighted(self, tally: Tally) -> dict[str, float | None]:
        """Each figure on the set as it is. None if undefined."""
        images = max(column.max(initial=0) for name, column in tally.items() if name.endswith(".image")) + 1
        scores = self.score(tally, np.ones((1, images)))
        return {name: None if np.isnan(value[0]) else float(value[0]) for name, value in scores.items()}

    def by_class(self, tally: Tally) -> dict[int, tuple[int, float | None]]:
        """For each category that has labels, their number and the headline figure on that category alone."""
        rows = {}
        for category, count in zip(*np.unique(tally.get(self.labels or "", []), return_counts=True), strict=True):
            kept = {name.partition(".")[0]: one == category for name, one in tally.items() if ".category" in name}
            own = {name: one[kept[table]] for name, one in tally.items() if (table := name.partition(".")[0]) in kept}
            rows[int(category)] = int(count), self.unweighted(own)[self.names[0]]
        return rows

    def chance(self, tally: Tally) -> float:
        """The headline figure that the same predictions would get if they had nothing to do with the images."""
        return 0.0


class TaskMetric(Metric):
    @abstractmethod
    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        """The item has its labels in source pixels and in the network's category ids."""


def join_tallies(tallies: Sequence[Tally]) -> Tally:
    """Stack the images' tallies, adding to each table the column `image`."""
    joined = {name: np.concatenate([tally[name] for tally in tallies]) for name in tallies[0]}
    for name in tallies[0]:
        lengths = [len(tally[name]) for tally in tallies]
        joined[f"{name.partition('.')[0]}.image"] = np.repeat(np.arange(len(tallies), dtype=np.int32), lengths)
    return joined


def coincidence(first: np.ndarray, second: np.ndarray) -> float:
    """How often, in percent, two lists of categories agree when shuffled. Labels of one class can show no luck."""
    categories = np.unique(first)
    return (
        100 * float(sum((first == one).mean() * (second == one).mean() for one in categories)) * (len(categories) > 1)
    )


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(np.shape(numerator), np.nan), where=denominator > 0)


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over images, leaving out those whose value is NaN."""
    known = np.isfinite(values)
    return ratio(weights[:, known] @ values[known], weights[:, known].sum(1))


def bits_per_pixel(samples: Tally, weights: np.ndarray) -> np.ndarray:
    """Total bits over total source pixels, for each weighting."""
    return 8 * (weights @ samples["stream.bytes"]) / (weights @ samples["stream.pixels"])
