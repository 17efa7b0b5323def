"""The layouts of detectors' outputs: what each one's library does, and telling them apart.

==============  =================  ===========================================================================
yolov8          [columns, boxes]   centre, size, a score a class; also YOLO11 and what else Ultralytics trains
yolov5          [boxes, columns]   centre, size, objectness, a score a class
yolox           [boxes, columns]   as yolov5, but offsets and logarithms in grid cells
yolox-decoded   [boxes, columns]   as yolov5; exported with --decode_in_inference
end2end         [boxes, columns]   corners, score, class; NMS is built in, or not needed
rtdetr          [boxes, columns]   centre and size as fractions; then score and class, or a score a class
==============  =================  ===========================================================================

Mask coefficients or keypoints follow in further columns. Shapes and metadata suggest a layout, and the boxes then
correct it: they may be fractions of the input, or corners where the layout has centres.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from torch import Tensor

from vcm.core.types import Size
from vcm_tasks.coco_categories import COCO_CATEGORIES
from vcm_tasks.onnx_networks.boxes import BoxForm, are_fractions, cannot_be_corners, cover, is_dense
from vcm_tasks.onnx_networks.letterbox import Placement

DetectorLayout = Literal["yolov8", "yolov5", "yolox", "yolox-decoded", "end2end", "rtdetr"]

_YOLOV5_ANCHORS = 3
_LARGEST_LOGARITHM = 12
_PYRAMIDS = ((8, 16, 32), (8, 16, 32, 64), (4, 8, 16, 32), (16, 32), (4, 8, 16, 32, 64))


class Convention(NamedTuple):
    """How a layout's own library feeds and validates its models."""

    placement: Placement = "centre"
    raw_bgr: bool = False
    """Whether the input is BGR in 0..255, and not RGB in 0..1."""
    score: float = 0.001
    overlap: float | None = None
    """For NMS, if that is still to do."""
    every_class: bool = True
    """Whether a box counts for every class that scores enough, and not just its best."""
    form: BoxForm = "cxcywh"
    shrinks_by_area: bool = False


_YOLOX = Convention("corner", raw_bgr=True, score=0.01, overlap=0.65, every_class=False)
CONVENTIONS: Mapping[str, Convention] = {
    "yolov8": Convention(overlap=0.7),
    "yolov5": Convention(overlap=0.6, shrinks_by_area=True),
    "yolox": _YOLOX,
    "yolox-decoded": _YOLOX,
    "end2end": Convention(form="xyxy"),
    "rtdetr": Convention("stretch", every_class=False),
}


def pyramid(size: Size, boxes: float) -> tuple[int, ...] | None:
    """The strides of the feature pyramid that has this many cells."""
    for strides in _PYRAMIDS:
        if boxes == sum(-(-size.width // stride) * -(-size.height // stride) for stride in strides):
            return strides
    return None


def lists_classes(output: Tensor, extras: int) -> bool:
    return output.shape[1] == 6 + extras and bool((output[:, 5] == output[:, 5].round()).all())


def _names_rtdetr(metadata: Mapping[str, Any]) -> bool:
    """Ultralytics' description is the model's name and then its data set's path, which may hold any word."""
    name = metadata.get("head") or str(metadata.get("description")).partition(" trained on ")[0]
    return "rtdetr" in str(name).lower().replace("-", "")


def _row_for_each_cell(output: Tensor, classes: int | None, extras: int) -> DetectorLayout:
    if output.shape[1] == 4 + (classes or len(COCO_CATEGORIES)) + extras:
        return "yolov8"  # Transposed.
    boxes = output[:, :4]
    are_decoded_fractions = are_fractions(boxes) and is_dense(boxes) and cover(boxes[:, :2], Size(1, 1))
    if boxes[:, 2:].abs().max() < _LARGEST_LOGARITHM and not (are_decoded_fractions and boxes[:, 2:].min() >= 0):
        return "yolox"
    # A constant objectness is another family's imitation of YOLOv5's columns.
    return "yolov5" if (output[:, 4] == 1).all() else "yolox-decoded"


def recognise(
    output: Tensor, size: Size, classes: int | None, extras: int, metadata: Mapping[str, Any]
) -> DetectorLayout | None:
    """From the output for one image, and what is known of the number of classes and of further columns."""
    first, second = output.shape
    if second <= 4:
        return None
    arguments = metadata.get("args")
    finished = metadata.get("end2end") is True or (isinstance(arguments, dict) and arguments.get("nms") is True)
    if pyramid(size, second) and first < second and not (finished and second == 6 + extras):
        return "yolov8"
    boxes = output[:, :4]
    if _names_rtdetr(metadata) and are_fractions(boxes):
        return "rtdetr"
    are_queries = are_fractions(boxes) and cannot_be_corners(boxes)
    if finished and second == 6 + extras:
        return "rtdetr" if are_queries else "end2end"
    if pyramid(size, first / _YOLOV5_ANCHORS):
        return "yolov5"
    if pyramid(size, first) and ("stride" not in metadata or second == 4 + (classes or 0) + extras):
        return _row_for_each_cell(output, classes, extras)
    if classes and first == 4 + classes + extras:
        return "yolov8"
    if classes and second == 5 + classes + extras and (classes > 1 or not lists_classes(output, extras)):
        return "yolov5"
    if are_queries and (lists_classes(output, extras) or second == 4 + (classes or 0) + extras):
        return "rtdetr"
    return "end2end" if lists_classes(output, extras) else None
