"""HOTA, MOTA and IDF1. Each clip gives counts, which are combined here, so that clips can be weighted."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask
from scipy.optimize import linear_sum_assignment

from vcm.core.types import Prediction
from vcm.data.dataset import Instance, Item
from vcm.metrics.metric import Tally, TaskMetric, ratio
from vcm.metrics.track_matching import MatchedFrame, clear_errors, higher_order, identified

_DISTRACTOR_OVERLAP = 0.5


def _frame(
    truths: list[Instance], found: list[Prediction], unscored: list[Instance]
) -> tuple[list[Any], list[Any], np.ndarray]:
    """Both sides' track ids and their overlaps, without distractors and whatever matched one, as in MOTChallenge.

    Unscored boxes take part in that matching: a detection that fits one better than a distractor stays an error.
    """
    overlaps = np.zeros((len(truths) + len(unscored), len(found)))
    if truths and found:
        boxes = (np.array([one.bbox for one in side], float) for side in (truths + unscored, found))
        overlaps = coco_mask.iou(*boxes, [0] * len(found))
        overlaps[: len(truths)] *= np.equal.outer([one.category for one in truths], [one.category_id for one in found])
    close = np.where(overlaps >= _DISTRACTOR_OVERLAP - 1e-12, overlaps, 0)
    pairs = zip(*linear_sum_assignment(-close), strict=True)
    distracted = {column for row, column in pairs if row < len(truths) and truths[row].crowd and close[row, column]}
    rows = [row for row, one in enumerate(truths) if not one.crowd]
    columns = [column for column in range(len(found)) if column not in distracted]
    return [truths[row].track_id for row in rows], [found[n].track_id for n in columns], overlaps[rows][:, columns]


def _sequence(item: Item, predictions: Sequence[Prediction]) -> list[MatchedFrame]:
    sides: dict[int, tuple[list[Instance], list[Prediction], list[Instance]]] = defaultdict(lambda: ([], [], []))
    for instance in item.instances:
        sides[instance.frame or 0][0].append(instance)
    for prediction in predictions:
        sides[prediction.frame or 0][1].append(prediction)
    for instance in item.unscored:
        sides[instance.frame or 0][2].append(instance)
    frames = [_frame(*sides[number]) for number in sorted(sides)]
    truths, found = (sorted({track for frame in frames for track in frame[side]}) for side in (0, 1))
    return [MatchedFrame(np.searchsorted(truths, one[0]), np.searchsorted(found, one[1]), one[2]) for one in frames]


class TrackingAccuracy(TaskMetric):
    """The item is a whole clip, and its instances and predictions carry frames and track ids."""

    names = ("hota", "mota", "idf1")

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        frames = _sequence(item, predictions)
        matches, associated = higher_order(frames)
        truths, found = sum(len(one.truths) for one in frames), sum(len(one.found) for one in frames)
        counts = {
            "associated": associated,
            "union": truths + found - matches,
            "truths": truths,
            "found": found,
            "errors": clear_errors(frames),
            "identified": identified(frames),
        }
        return {f"clip.{name}": np.array([count], float) for name, count in counts.items()}

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        total = {name.removeprefix("clip."): weights @ column for name, column in tally.items() if "clip." in name}
        defined = np.where(total["truths"] > 0, 100, np.nan)
        return {
            "hota": defined * np.sqrt(ratio(total["associated"], total["union"])).mean(1),
            "mota": defined * (1 - ratio(total["errors"], total["truths"])),
            "idf1": defined * ratio(2 * total["identified"], total["truths"] + total["found"]),
        }
