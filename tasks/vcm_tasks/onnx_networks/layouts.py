"""The layouts of detectors' outputs: telling them apart, and reading each into the same columns.

==============  =================  ===========================================================================
yolov8          [columns, boxes]   centre, size, a score a class; also YOLO11 and what else Ultralytics trains
yolov5          [boxes, columns]   centre, size, objectness, a score a class
yolox           [boxes, columns]   as yolov5, but offsets and logarithms in grid cells
yolox-decoded   [boxes, columns]   as yolov5; exported with --decode_in_inference
end2end         [boxes, columns]   corners, score, class; NMS is built in, or not needed
rtdetr          [boxes, columns]   centre and size as fractions; then score and class, or a score a class
==============  =================  ===========================================================================

Mask coefficients or keypoints follow in further columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torchvision.ops import batched_nms, box_convert

from vcm.core.types import Size
from vcm_tasks.onnx_networks.letterbox import Placement

DetectorLayout = Literal["yolov8", "yolov5", "yolox", "yolox-decoded", "end2end", "rtdetr"]

_MAX_CANDIDATES = 30_000
_MAX_DETECTIONS = 300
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


_YOLOX = Convention("corner", raw_bgr=True, score=0.01, overlap=0.65, every_class=False)
CONVENTIONS: Mapping[str, Convention] = {
    "yolov8": Convention(overlap=0.7),
    "yolov5": Convention(overlap=0.6),
    "yolox": _YOLOX,
    "yolox-decoded": _YOLOX,
    "end2end": Convention(),
    "rtdetr": Convention("stretch", every_class=False),
}


class Objects(NamedTuple):
    corners: Tensor
    """In the network's input."""
    scores: Tensor
    classes: Tensor
    extras: Tensor

    def rows(self, index: Tensor) -> "Objects":
        return Objects(*(column[index] for column in self))


def _pyramid(size: Size, boxes: float) -> tuple[int, ...] | None:
    """The strides of the feature pyramid that has this many cells."""
    for strides in _PYRAMIDS:
        if boxes == sum(-(-size.width // stride) * -(-size.height // stride) for stride in strides):
            return strides
    return None


def _lists_classes(output: Tensor, extras: int) -> bool:
    return output.shape[1] == 6 + extras and bool((output[:, 5] == output[:, 5].round()).all())


def recognise(
    output: Tensor, size: Size, classes: int | None, extras: int, metadata: Mapping[str, Any]
) -> DetectorLayout | None:
    """From the output for one image, and what is known of the number of classes and of further columns."""
    first, second = output.shape
    if "rtdetr" in f"{metadata.get('head')} {metadata.get('description')}".lower().replace("-", ""):
        return "rtdetr"
    arguments = metadata.get("args")
    finished = metadata.get("end2end") is True or (isinstance(arguments, dict) and arguments.get("nms") is True)
    if finished and second == 6 + extras:
        return "end2end"
    if _pyramid(size, second) and first < second:
        return "yolov8"
    if _pyramid(size, first / _YOLOV5_ANCHORS):
        return "yolov5"
    if _pyramid(size, first) and "stride" not in metadata:
        if output[:, 2:4].abs().max() < _LARGEST_LOGARITHM:
            return "yolox"
        # A constant objectness is another family's imitation of YOLOv5's columns.
        return "yolov5" if second > 4 and (output[:, 4] == 1).all() else "yolox-decoded"
    if classes and first == 4 + classes + extras:
        return "yolov8"
    if classes and second == 5 + classes + extras and (classes > 1 or not _lists_classes(output, extras)):
        return "yolov5"
    return "end2end" if _lists_classes(output, extras) else None


@dataclass(frozen=True)
class Reader:
    layout: DetectorLayout
    size: Size
    extras: int
    listed: bool
    """Whether each row names its class, in place of giving a score for every class."""
    score: float
    overlap: float | None

    @classmethod
    def of(
        cls, layout: DetectorLayout, output: Tensor, size: Size, extras: int, score: float | None, overlap: float | None
    ) -> "Reader":
        usual = CONVENTIONS[layout]
        listed = layout == "end2end" or (layout == "rtdetr" and _lists_classes(output, extras))
        score, overlap = usual.score if score is None else score, usual.overlap if overlap is None else overlap
        return cls(layout, size, extras, listed, score, overlap)

    def _columns(self, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Boxes, all that concerns classes, and extras."""
        rows = output.T if self.layout == "yolov8" else output
        end = max(4, rows.shape[1] - self.extras)
        return rows[:, :4], rows[:, 4:end], rows[:, end:]

    @property
    def _has_objectness(self) -> bool:
        return self.layout in ("yolov5", "yolox", "yolox-decoded")

    def class_count(self, output: Tensor) -> int | None:
        return None if self.listed else self._columns(output)[1].shape[1] - self._has_objectness

    def fits(self, output: Tensor) -> bool:
        """Whether the output can have this layout. Scores out of range betray logits, or other columns."""
        middle, count = self._columns(output)[1], self.class_count(output)
        if self.layout == "yolox" and not _pyramid(self.size, len(output)):
            return False
        scores = middle[:, :1] if self.listed else middle
        enough = middle.shape[1] == 2 if count is None else count > 0
        return enough and not ((scores < -1e-3) | (scores > 1 + 1e-3)).any()

    def _corners(self, boxes: Tensor) -> Tensor:
        if self.layout == "end2end":
            return boxes
        if self.layout == "rtdetr":
            boxes = boxes * boxes.new_tensor(self.size * 2)
        if self.layout == "yolox":
            cells = torch.cat([self._cells(stride) for stride in _pyramid(self.size, len(boxes)) or ()])
            boxes = torch.cat([boxes[:, :2] + cells[:, :2], boxes[:, 2:].exp()], 1) * cells[:, 2:]
        return box_convert(boxes, "cxcywh", "xyxy")

    def _cells(self, stride: int) -> Tensor:
        """Each cell's column, row and stride."""
        columns, rows = (torch.arange(-(-side // stride)) for side in self.size)
        return torch.cartesian_prod(torch.tensor([stride]), rows, columns).flip(1)

    def read(self, output: Tensor) -> Objects:
        boxes, middle, extras = self._columns(output)
        corners = self._corners(boxes)
        if self.listed:
            found = Objects(corners, middle[:, 0], middle[:, 1].long(), extras)
        else:
            scores = middle[:, :1] * middle[:, 1:] if self._has_objectness else middle
            if CONVENTIONS[self.layout].every_class:
                rows, classes = (scores > self.score).nonzero().unbind(1)
                found = Objects(corners[rows], scores[rows, classes], classes, extras[rows])
            else:
                found = Objects(corners, scores.amax(1), scores.argmax(1), extras)
        found = found.rows((found.scores > self.score) & found.corners.isfinite().all(1))
        found = found.rows(found.scores.argsort(descending=True, stable=True)[:_MAX_CANDIDATES])
        if self.overlap is not None:
            found = found.rows(batched_nms(found.corners, found.scores, found.classes, self.overlap))
        return Objects(*(column[:_MAX_DETECTIONS] for column in found))
