"""Which metric scores which task."""

from collections.abc import Mapping

from vcm.metrics.classes import MeanOverlap, TopAccuracy
from vcm.metrics.metric import Metric
from vcm.metrics.picture import PERCEPTUAL, Fidelity
from vcm.metrics.precision import CocoPrecision, KeypointPrecision, OpenImagesPrecision
from vcm.metrics.retrieval import RetrievalAccuracy
from vcm.metrics.tracking import TrackingAccuracy


def metric_for(task: str, protocol: str, category_ids: Mapping[int, int] | None = None) -> Metric:
    """`category_ids` is needed only to tally label maps."""
    if task == "picture":
        return Fidelity(protocol == PERCEPTUAL)
    if task == "retrieval":
        return RetrievalAccuracy()
    if task == "classification":
        return TopAccuracy()
    if task == "tracking":
        return TrackingAccuracy()
    if task == "pose":
        return KeypointPrecision()
    if task == "semantic":
        return MeanOverlap(category_ids or {})
    return (OpenImagesPrecision if protocol == "open-images" else CocoPrecision)(masks=task == "segmentation")
