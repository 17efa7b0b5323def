"""Which metric scores which task."""

from collections.abc import Mapping
from typing import cast

from vcm.metrics.classes import MeanOverlap, PixelAgreement, TopAccuracy
from vcm.metrics.metric import Metric, TaskMetric
from vcm.metrics.picture import PERCEPTUAL, Fidelity
from vcm.metrics.precision import Agreement, CocoPrecision, KeypointPrecision, LvisPrecision, OpenImagesPrecision
from vcm.metrics.retrieval import RetrievalAccuracy
from vcm.metrics.soft_agreement import WithSoftAgreement
from vcm.metrics.tracking import TrackingAccuracy

AGREEMENT = "agreement"
"""The protocol for a set without labels."""
UNCAPPED = "coco-uncapped"
"""The protocol for a set with more objects in an image than COCO's would count."""


def metric_for(
    task: str, protocol: str, category_ids: Mapping[int, int] | None = None, of_clips: bool = False
) -> Metric:
    """`category_ids` is needed only to tally label maps."""
    if of_clips and task == "detection":
        return WithSoftAgreement(cast(TaskMetric, metric_for(task, protocol)))
    if task == "picture":
        return Fidelity(protocol == PERCEPTUAL)
    if task == "retrieval":
        return RetrievalAccuracy()
    if task == "classification":
        return TopAccuracy()
    if task == "tracking":
        return TrackingAccuracy()
    if task == "semantic":
        return (PixelAgreement if protocol == AGREEMENT else MeanOverlap)(category_ids or {})
    masks, capped = task == "segmentation", protocol not in (AGREEMENT, UNCAPPED)
    if task != "pose" and protocol in ("open-images", "lvis"):
        return LvisPrecision(masks) if protocol == "lvis" else OpenImagesPrecision(masks)
    precision = KeypointPrecision(capped) if task == "pose" else CocoPrecision(masks, capped)
    return Agreement(precision) if protocol == AGREEMENT else precision
