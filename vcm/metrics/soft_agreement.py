"""A smooth measure of how far a detector's boxes stay as they were. AP on a few objects jumps, and this does not."""

from collections.abc import Sequence

import numpy as np
from pycocotools import mask as coco_mask
from scipy.optimize import linear_sum_assignment

from vcm.core.types import Prediction
from vcm.data.dataset import Item
from vcm.metrics.metric import Tally, TaskMetric, ratio

SOFT_AGREEMENT = "soft_agreement"


def soft_tally(original: Sequence[Prediction], found: Sequence[Prediction]) -> Tally:
    """A pair of one class counts the product of its scores, fading to nothing at an overlap of a half.

    Boxes are paired one to one, so twice the pairs' sum is at most the sum of all squared scores.
    """
    sides = [[one for one in side if one.bbox and min(one.bbox[2:]) > 0] for side in (original, found)]
    (before, after), shared = (np.array([one.score for one in side]) for side in sides), 0.0
    if len(before) and len(after):
        overlaps = coco_mask.iou(*(np.array([one.bbox for one in side], float) for side in sides), [0] * len(after))
        is_same = np.equal.outer(*([one.category_id for one in side] for side in sides))
        pairs = np.outer(before, after) * is_same * (2 * overlaps - 1).clip(0)
        shared = 2 * pairs[linear_sum_assignment(-pairs)].sum()
    return {"soft.shared": np.array([shared]), "soft.total": np.array([before @ before + after @ after])}


class WithSoftAgreement(TaskMetric):
    """Adds that figure to a metric of boxes, wherever the tallies of `soft_tally` have been added to its own."""

    def __init__(self, metric: TaskMetric) -> None:
        self._metric, self.names, self.labels = metric, (*metric.names, SOFT_AGREEMENT), metric.labels

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        return self._metric.tally(item, predictions)

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        scores = self._metric.score(tally, weights)
        if "soft.image" in tally:
            own = weights[:, tally["soft.image"]]
            scores[SOFT_AGREEMENT] = 100 * ratio(own @ tally["soft.shared"], own @ tally["soft.total"])
        return scores
