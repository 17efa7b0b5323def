"""What the values of a detector's boxes show of their form. Boxes are rows of four numbers."""

from typing import Literal

from torch import Tensor

from vcm.core.types import Size

BoxForm = Literal["cxcywh", "xyxy", "xywh"]

_LARGEST_FRACTIONS = (2, 2, 5, 5)
"""A box may reach well beyond the input. In pixels, no detector gives only boxes as small as this."""
_FEWEST_TO_TELL = 20
_NEARLY_ALL = 0.95


def _filled(boxes: Tensor) -> Tensor:
    """Exports pad their lists with zeros."""
    return boxes[boxes.isfinite().all(1) & (boxes.abs().amax(1) > 1e-3)]


def are_fractions(boxes: Tensor) -> bool:
    """Of the input's sides, as TensorFlow Lite's conversions and RT-DETR give them."""
    boxes = _filled(boxes)
    return len(boxes) > 0 and bool((boxes.abs() <= boxes.new_tensor(_LARGEST_FRACTIONS)).all())


def _ordered(boxes: Tensor) -> Tensor:
    return (_filled(boxes)[:, 2:] >= _filled(boxes)[:, :2]).all(1).float()


def are_corners(boxes: Tensor) -> bool:
    """Of many boxes, nearly all end after they start. A size is seldom larger than its centre."""
    ordered = _ordered(boxes)
    return len(ordered) >= _FEWEST_TO_TELL and bool(ordered.mean() >= _NEARLY_ALL)


def cannot_be_corners(boxes: Tensor) -> bool:
    """Most of them would end before they start."""
    return bool(_ordered(boxes).mean() < 0.5)


def is_dense(boxes: Tensor) -> bool:
    """Whether there is a box for every cell of a feature pyramid, whatever the image shows."""
    return len(_filled(boxes)) >= max(_FEWEST_TO_TELL, _NEARLY_ALL * len(boxes))


def cover(centres: Tensor, size: Size) -> bool:
    """Whether these points lie all over the input and not far beyond it, as a dense detector's centres do."""
    low, high = (centres / centres.new_tensor(size)).nanquantile(centres.new_tensor([0.02, 0.98]), 0)
    return bool(((low > -0.5) & (low < 0.5) & (high > 0.5) & (high < 1.5)).all())
