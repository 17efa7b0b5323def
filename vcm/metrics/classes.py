"""Top-k accuracy of images, and mean intersection over union of pixels."""

from collections.abc import Mapping, Sequence

import numpy as np
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Prediction
from vcm.data.dataset import Item
from vcm.data.images import read_index_image
from vcm.metrics.metric import Tally, TaskMetric, coincidence, ratio, weighted_mean

_IGNORED = -1


class TopAccuracy(TaskMetric):
    names, labels = ("top1", "top5"), "hit.category"

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        ranked = [prediction.category_id for prediction in predictions]
        hits = {f"hit.top{count}": np.array([item.category in ranked[:count]], np.uint8) for count in (1, 5)}
        return hits | {"hit.category": np.array([item.category]), "hit.answer": np.array(ranked[:1] or [_IGNORED])}

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {name: 100 * weighted_mean(tally[f"hit.{name}"], weights[:, tally["hit.image"]]) for name in self.names}

    def chance(self, tally: Tally) -> float:
        return coincidence(tally["hit.category"], tally["hit.answer"])


class MeanOverlap(TaskMetric):
    """Over the whole set's pixels. Those whose label is not in `ids`, such as 255, are ignored."""

    names: tuple[str, ...] = ("miou",)
    labels = "class.category"

    def __init__(self, ids: Mapping[int, int]) -> None:
        self._ids = ids

    def _truth(self, item: Item) -> np.ndarray:
        if item.label_map is None:
            truth = np.full((item.size or (0, 0))[::-1], _IGNORED)
            for instance in item.instances:
                truth[coco_mask.decode(instance.segmentation) > 0] = instance.category
            return truth
        stored = read_index_image(item.label_map)
        if stored.shape[::-1] != item.size:
            raise VcmError(f"{item.label_map}: the label map is not {item.size}, the size of its image")
        return np.array([self._ids.get(value, _IGNORED) for value in range(stored.max() + 1)])[stored]

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        truth = self._truth(item)
        masks = {one.category_id: coco_mask.decode(one.segmentation) > 0 for one in predictions}
        categories = sorted((set(np.unique(truth).tolist()) | set(masks)) & set(self._ids.values()))
        pairs = [(truth == category, masks.get(category, False) & (truth != _IGNORED)) for category in categories]
        return {
            "class.category": np.array(categories, np.int32),
            "class.shared": np.array([(true & found).sum() for true, found in pairs], np.int64),
            "class.either": np.array([(true | found).sum() for true, found in pairs], np.int64),
            "class.true": np.array([true.sum() for true, _ in pairs], np.int64),
        }

    def _totals(self, tally: Tally, weights: np.ndarray, *columns: str) -> list[np.ndarray]:
        """Each as weightings x categories."""
        by_class = tally["class.category"][:, None] == np.unique(tally["class.category"])
        return [weights[:, tally["class.image"]] * tally[f"class.{name}"] @ by_class for name in columns]

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        shared, either = self._totals(tally, weights, "shared", "either")
        return {"miou": 100 * ratio(np.nansum(ratio(shared, either), 1), (either > 0).sum(1))}

    def chance(self, tally: Tally) -> float:
        weights = np.ones((1, tally["class.image"].max(initial=0) + 1))
        shared, either, true = self._totals(tally, weights, "shared", "either", "true")
        if np.count_nonzero(true) < 2:
            return 0.0
        by_luck = true * (either + shared - true) / true.sum()
        return 100 * float(np.nanmean(ratio(by_luck, either + shared - by_luck)))


class PixelAgreement(MeanOverlap):
    """The share of pixels that keep their class. In mIoU, a speck of a rare class would weigh as much as the road."""

    names = ("agreement",)

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        shared, either = (total.sum(1) for total in self._totals(tally, weights, "shared", "either"))
        return {"agreement": 100 * ratio(2 * shared, shared + either)}
