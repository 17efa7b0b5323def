"""Average precision by the protocols of COCO, LVIS and the Open Images Challenge, and agreement without labels."""

import contextlib
import io
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from vcm.core.errors import VcmError
from vcm.core.types import Prediction
from vcm.data.dataset import Instance, Item
from vcm.metrics.metric import Tally, TaskMetric, ratio

_COCO_RECALLS = np.linspace(0, 1, 101)
_COCO_THRESHOLDS = 10
_LVIS_DETECTIONS = 300
_OPEN_IMAGES_OVERLAP = 0.5

Found = tuple[int, float, int, int]
"""A detection's category and score, and one bit an overlap threshold for: matched, and ignored."""


def _tally(found: Sequence[Found], truths: Sequence[int]) -> Tally:
    columns = {"category": np.int32, "score": np.float32, "matched": np.uint16, "ignored": np.uint16}
    tally: Tally = {
        f"found.{name}": np.array([row[index] for row in found], dtype)
        for index, (name, dtype) in enumerate(columns.items())
    }
    return {**tally, "truth.category": np.array(truths, np.int32)}


def _mean_precision(tally: Tally, weights: np.ndarray, thresholds: int, recalls: np.ndarray | None) -> np.ndarray:
    """Percent AP for each weighting and threshold, averaged over the categories that have objects."""
    total, categories = np.zeros((len(weights), thresholds)), np.zeros((len(weights), 1))
    ranked = np.argsort(-tally["found.score"], kind="stable")
    bits = np.arange(thresholds)[:, None]
    for category in np.unique(tally["truth.category"]):
        objects = weights[:, tally["truth.image"][tally["truth.category"] == category]].sum(1)[:, None, None]
        categories += objects[:, 0] > 0
        rows = ranked[tally["found.category"][ranked] == category]
        weight, matched, ignored = (
            weights[:, tally["found.image"][rows]],
            tally["found.matched"][rows],
            tally["found.ignored"][rows],
        )
        # Only these ranks can raise recall. All the others just count as seen.
        events = np.flatnonzero(matched | ignored)
        at_events = weight[:, None, events]
        hits = (at_events * ((matched & ~ignored)[events] >> bits & 1)).cumsum(2)
        seen = weight.cumsum(1)[:, None, events] - (at_events * (ignored[events] >> bits & 1)).cumsum(2)
        envelope = np.maximum.accumulate((hits / np.maximum(seen, 1e-12))[..., ::-1], 2)[..., ::-1]
        reached = hits / np.maximum(objects, 1e-12)
        if recalls is not None:
            reached = np.searchsorted(recalls, reached, "right") / len(recalls)
        total += (envelope * np.diff(reached, axis=2, prepend=0)).sum(2)
    return 100 * ratio(total, categories)


def _as_coco(records: list[dict[str, Any]], item: Item) -> COCO:
    coco = COCO()
    width, height = item.size or (0, 0)
    coco.dataset = {
        "images": [{"id": 1, "width": width, "height": height}],
        "categories": [],
        "annotations": [{"id": number, "image_id": 1, **record} for number, record in enumerate(records, 1)],
    }
    coco.createIndex()
    return coco


class CocoPrecision(TaskMetric):
    """pycocotools matches each image; the accumulation here gives its figures, and takes weights as well."""

    names: tuple[str, ...] = ("map", "map50")
    labels = "truth.category"
    cap = 100
    """The detections of one class in one image that count."""

    def __init__(self, masks: bool, capped: bool = True) -> None:
        self._masks, self._max_detections = masks, self.cap if capped else sys.maxsize

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        instances = [one for one in item.instances if one.segmentation or not self._masks]
        present = sorted({instance.category for instance in instances})
        found: list[Found] = []
        for category in sorted({prediction.category_id for prediction in predictions} - set(present)):
            scores = sorted((one.score for one in predictions if one.category_id == category), reverse=True)
            found += [(category, score, 0, 0) for score in scores[: self._max_detections]]
        for result in self._match(item, instances, [one for one in predictions if one.category_id in present]):
            values = 1 << np.arange(_COCO_THRESHOLDS)
            matched, ignored = values @ (result["dtMatches"] > 0), values @ result["dtIgnore"].astype(bool)
            found += [(result["category_id"], *row) for row in zip(result["dtScores"], matched, ignored, strict=True)]
        return _tally(found, [instance.category for instance in instances if self._must_be_found(instance)])

    def _must_be_found(self, instance: Instance) -> bool:
        return not instance.crowd

    def _evaluation(self, item: Item, truths: COCO, found: COCO) -> COCOeval:
        return COCOeval(truths, found, "segm" if self._masks else "bbox")

    def _match(self, item: Item, instances: list[Instance], predictions: list[Prediction]) -> list[dict[str, Any]]:
        if not predictions:
            return []
        truths = [
            {
                "category_id": one.category,
                "bbox": list(one.bbox),
                "area": one.area,
                "iscrowd": int(one.crowd),
                "segmentation": one.segmentation,
                "keypoints": one.keypoints,
            }
            for one in instances
        ]
        with contextlib.redirect_stdout(io.StringIO()):
            found = _as_coco([{**one.to_row(), "area": 1} for one in predictions], item)
            evaluation = self._evaluation(item, _as_coco(truths, item), found)
            evaluation.params.catIds = sorted({one.category_id for one in predictions})
            evaluation.params.areaRng, evaluation.params.maxDets = [[0, 1e10]], [self._max_detections]
            evaluation.evaluate()
        return evaluation.evalImgs

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        precision = _mean_precision(tally, weights, _COCO_THRESHOLDS, _COCO_RECALLS)
        return {"map": precision.mean(1), "map50": precision[:, 0]}


class LvisPrecision(CocoPrecision):
    """LVIS's federated AP (Gupta et al., 2019), on the best 300 detections of each image.

    A class counts only in images that were checked for it. Where its labels are not exhaustive, a detection that
    matches none of them is ignored.
    """

    def __init__(self, masks: bool) -> None:
        super().__init__(masks, capped=False)

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        best = sorted(predictions, key=lambda one: -one.score)[:_LVIS_DETECTIONS]
        tally = super().tally(item, [one for one in best if one.category_id in (item.verified or ())])
        unsure = np.isin(tally["found.category"], list(item.not_exhaustive))
        tally["found.ignored"][unsure] |= ~tally["found.matched"][unsure]
        return tally


class Agreement(TaskMetric):
    """How much of what a network finds in the originals it finds again after coding.

    Matching and ranking are those of `precision`, but all classes share one precision-recall curve, so that every
    object weighs the same. In a mean over classes, one false object of a rare class can move the score by tens.
    """

    names, labels = ("agreement", "agreement50"), "truth.category"

    def __init__(self, precision: CocoPrecision) -> None:
        self._precision = precision

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        return self._precision.tally(item, predictions)

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        pooled = {name: np.zeros_like(tally[name]) for name in ("truth.category", "found.category")}
        precision = _mean_precision(tally | pooled, weights, _COCO_THRESHOLDS, None)
        return {"agreement": precision.mean(1), "agreement50": precision[:, 0]}


def _labelled_points(keypoints: Sequence[float] | None) -> int:
    return sum(visibility > 0 for visibility in (keypoints or ())[2::3])


class KeypointPrecision(CocoPrecision):
    """COCO's AP by object keypoint similarity. Objects with no labelled keypoint are regions to ignore.

    Unless the labels state their sigmas, seventeen keypoints are taken to be COCO's, and any other number share a
    sigma of one over it, as in Ultralytics.
    """

    cap = 20

    def __init__(self, capped: bool = True) -> None:
        super().__init__(False, capped)

    def _must_be_found(self, instance: Instance) -> bool:
        return not instance.crowd and _labelled_points(instance.keypoints) > 0

    def _evaluation(self, item: Item, truths: COCO, found: COCO) -> COCOeval:
        count = len(found.anns[1].get("keypoints", ())) // 3
        for truth in truths.anns.values():
            truth["num_keypoints"] = _labelled_points(truth["keypoints"])
            if not truth["num_keypoints"]:
                truth["keypoints"] = [0] * 3 * count
            elif (labelled := len(truth["keypoints"]) // 3) != count:
                raise VcmError(f"the labels have {labelled} keypoints an object, but the network gives {count}")
        evaluation = COCOeval(truths, found, "keypoints")
        if item.keypoint_sigmas:
            evaluation.params.kpt_oks_sigmas = np.array(item.keypoint_sigmas)
        elif count != len(evaluation.params.kpt_oks_sigmas):
            evaluation.params.kpt_oks_sigmas = np.ones(count) / count
        return evaluation


class OpenImagesPrecision(TaskMetric):
    """All-point AP at an overlap of 0.5, with no hierarchy expansion.

    Classes that nobody checked in an image are ignored there. A group-of box is one object, found by the best
    detection inside it. In segmentation, boxes without a mask are regions to ignore.
    """

    names, labels = ("map50",), "truth.category"

    def __init__(self, masks: bool) -> None:
        self._masks = masks

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        found: list[Found] = []
        for category in sorted((item.verified or frozenset()) | {one.category for one in item.instances}):
            left = sorted((one for one in predictions if one.category_id == category), key=lambda one: -one.score)
            left = [one for one in left if one.bbox and min(one.bbox[2:]) > 0]
            for by_mask in (True, False) if self._masks else (False,):
                for group in (False, True):
                    truths = [
                        one
                        for one in item.instances
                        if (one.category, one.crowd, self._masks and bool(one.segmentation))
                        == (category, group, by_mask)
                    ]
                    hits, left = self._match(left, truths, by_mask, group)
                    found += [(category, one.score, 1, 0) for one in hits if by_mask == self._masks]
            found += [(category, one.score, 0, 0) for one in left]
        return _tally(found, [one.category for one in item.instances if one.segmentation or not self._masks])

    def _match(
        self, ranked: list[Prediction], truths: list[Instance], by_mask: bool, group: bool
    ) -> tuple[list[Prediction], list[Prediction]]:
        """The true positives, and the detections that are still unaccounted for."""
        if not ranked or not truths:
            return [], ranked
        if by_mask:
            ours, theirs = [one.segmentation for one in ranked], [one.segmentation for one in truths]
            overlaps = coco_mask.iou(ours, theirs, [group] * len(truths))
        else:
            boxes = [coco_mask.toBbox(one.segmentation) if self._masks else one.bbox for one in ranked]
            overlaps = coco_mask.iou(
                np.array(boxes, float), np.array([one.bbox for one in truths], float), [group] * len(truths)
            )
        hits: dict[int, Prediction] = {}
        left = []
        for prediction, row in zip(ranked, overlaps, strict=True):
            nearest = int(row.argmax())
            if row[nearest] < _OPEN_IMAGES_OVERLAP or (nearest in hits and not group):
                left.append(prediction)
            else:
                hits.setdefault(nearest, prediction)
        return list(hits.values()), left

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {"map50": _mean_precision(tally, weights, 1, None)[:, 0]}
