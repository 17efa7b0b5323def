"""Reading a detector's output, of any layout, into scored boxes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchvision.ops import batched_nms, box_convert

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm_tasks.onnx_networks.boxes import BoxForm, are_corners, are_fractions, cannot_be_corners, cover, is_dense
from vcm_tasks.onnx_networks.layouts import CONVENTIONS, DetectorLayout, lists_classes, pyramid

_MAX_CANDIDATES = 30_000
_MAX_DETECTIONS = 300
_SURE_SCORE = 0.25


class Objects(NamedTuple):
    corners: Tensor
    """In the network's input."""
    scores: Tensor
    classes: Tensor
    extras: Tensor

    def rows(self, index: Tensor) -> "Objects":
        return Objects(*(column[index] for column in self))


@dataclass(frozen=True)
class Reader:
    layout: DetectorLayout
    size: Size
    extras: int
    listed: bool
    """Whether each row names its class, in place of giving a score for every class."""
    score: float
    overlap: float | None
    transposed: bool
    """Whether each box is a column."""
    form: BoxForm

    @classmethod
    def of(
        cls,
        layout: DetectorLayout,
        output: Tensor,
        size: Size,
        extras: int,
        score: float | None,
        overlap: float | None,
        form: BoxForm | None,
    ) -> "Reader":
        """What is None is taken from this output, or else from the layout's conventions."""
        usual = CONVENTIONS[layout]
        listed = layout == "end2end" or (layout == "rtdetr" and lists_classes(output, extras))
        score, overlap = usual.score if score is None else score, usual.overlap if overlap is None else overlap
        transposed = layout == "yolov8" and bool(pyramid(size, output.shape[1]) or not pyramid(size, len(output)))
        reader = cls(layout, size, extras, listed, score, overlap, transposed, form or usual.form)
        if not form and layout not in ("yolox", "rtdetr") and are_corners(reader._columns(output)[0]):
            return replace(reader, form="xyxy")
        return reader

    def identity(self, output: Tensor) -> dict[str, Any]:
        """The form of the boxes is named only where it is not the layout's own."""
        identity: dict[str, Any] = {"layout": self.layout, "min_score": self.score, "nms": self.overlap}
        if self.form != CONVENTIONS[self.layout].form:
            identity["boxes"] = self.form
        if self.layout != "rtdetr" and self._in_fractions(self._columns(output)[0]):
            identity["fractions"] = True
        return identity

    def _columns(self, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Boxes, all that concerns classes, and extras."""
        rows = output.T if self.transposed else output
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
        if self.layout == "yolox" and not pyramid(self.size, len(output)):
            return False
        scores = middle[:, :1] if self.listed else middle
        enough = middle.shape[1] == 2 if count is None else count > 0
        return enough and not ((scores < -1e-3) | (scores > 1 + 1e-3)).any()

    def covers_input(self, output: Tensor) -> bool:
        """A dense detector has boxes everywhere. If it seems not to, they are offsets, or in units of their own."""
        boxes = self._columns(output)[0]
        if self.layout in ("end2end", "rtdetr") or not is_dense(boxes):
            return True
        return cover(self._corners(boxes).view(-1, 2, 2).mean(1), self.size)

    def _in_fractions(self, boxes: Tensor) -> bool:
        """Asked of each image, since an export with NMS built in has no boxes to show until it finds something."""
        return self.layout != "yolox" and are_fractions(boxes)

    def _corners(self, boxes: Tensor) -> Tensor:
        if self._in_fractions(boxes):
            boxes = boxes * boxes.new_tensor(self.size * 2)
        if self.layout == "yolox":
            cells = torch.cat([self._cells(stride) for stride in pyramid(self.size, len(boxes)) or ()])
            boxes = torch.cat([boxes[:, :2] + cells[:, :2], boxes[:, 2:].exp()], 1) * cells[:, 2:]
        return box_convert(boxes, self.form, "xyxy")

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
        if self.form == "xyxy" and cannot_be_corners(found.corners[found.scores > _SURE_SCORE]):
            raise VcmError("its boxes end before they start, so they are not corners; add boxes=cxcywh or boxes=xywh")
        found = found.rows(found.scores.argsort(descending=True, stable=True)[:_MAX_CANDIDATES])
        if self.overlap is not None:
            found = found.rows(batched_nms(found.corners, found.scores, found.classes, self.overlap))
        count = max(_MAX_DETECTIONS, int((found.scores >= _SURE_SCORE).sum()))  # A crowd keeps all its sure boxes.
        return Objects(*(column[:count] for column in found))

    def keypoints(self, output: Tensor, points: Tensor) -> Tensor:
        """x and y in the input's pixels. They are fractions only if the boxes are, and not always then."""
        is_scaled = self._in_fractions(self._columns(output)[0]) and are_fractions(points.flatten(0, 1).repeat(1, 2))
        return points * points.new_tensor(self.size) if is_scaled else points
