"""Losses on YOLOX's outputs, one value a sample. Classes are the head's indices, 0 to 79."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.ops import box_iou, generalized_box_iou_loss

from vcm.core.losses import binary_divergence, relative_error
from vcm.core.types import Features
from vcm_tasks.yolox import STRIDES, decode_boxes, head_rows, position_centres

# Sums over positions are divided by about the number that hold an object in a training crop.
_TYPICAL_POSITIVES = 40
_BOX_WEIGHT = 0.7
_NEGLIGIBLE = 1e-3
_CENTRE_RADIUS = 1.5
_MAX_POSITIVES = 10


def distillation(outputs: Features, teacher: Features) -> Tensor:
    """The neck's error, objectness everywhere, and classes and boxes where the teacher sees an object."""
    ours, theirs = head_rows(outputs), head_rows(teacher)
    head = binary_divergence(ours[..., 4], theirs[..., 4]).sum(1)
    likely = (theirs[..., 4].sigmoid() > _NEGLIGIBLE).nonzero(as_tuple=True)
    ours, theirs = ours[likely], theirs[likely]
    errors = binary_divergence(ours[:, 5:], theirs[:, 5:]).sum(1) + _BOX_WEIGHT * (ours - theirs)[:, :4].abs().sum(1)
    head = head.index_add(0, likely[0], theirs[:, 4].sigmoid() * errors)
    necks = [relative_error(outputs[f"neck{stride}"], teacher[f"neck{stride}"]) for stride in STRIDES]
    return head / _TYPICAL_POSITIVES + torch.stack(necks).sum(0) / 5


def _scores(rows: Tensor, classes: Sequence[int]) -> Tensor:
    return (rows[..., 4:5].sigmoid() * rows[..., [5 + index for index in classes]].sigmoid()).clamp(1e-6, 1 - 1e-6)


def class_distillation(outputs: Features, teacher: Features, classes: Sequence[int]) -> Tensor:
    """Only the scores of these classes, and their boxes. Everything else may be lost."""
    ours, theirs = head_rows(outputs), head_rows(teacher)
    true_scores = _scores(theirs, classes)
    scores = binary_divergence(_scores(ours, classes).logit(), true_scores.logit()).sum(2)
    boxes = true_scores.amax(2) * (ours - theirs)[..., :4].abs().sum(2)
    return (2 * scores + 2 * _BOX_WEIGHT * boxes).sum(1) / _TYPICAL_POSITIVES


@torch.no_grad()
def _assign(boxes: Tensor, scores: Tensor, centres: Tensor, corners: Tensor) -> tuple[Tensor, Tensor]:
    """Give each object its cheapest positions, as many as its overlaps add up to (SimOTA, Ge et al., 2021)."""
    overlaps = box_iou(corners, boxes)
    offsets = (centres[:, :2] - (corners[:, None, :2] + corners[:, None, 2:]) / 2).abs().amax(2)
    cost = -scores.log() / 2 - 3 * (overlaps + 1e-8).log() + 1e6 * (offsets > _CENTRE_RADIUS * centres[:, 2])
    counts = overlaps.topk(min(_MAX_POSITIVES, len(boxes)), 1).values.sum(1, keepdim=True).floor().clamp(min=1)
    lowest, owners = cost.where(cost.argsort(1).argsort(1) < counts, torch.inf).min(0)
    positions = lowest.isfinite().nonzero()[:, 0]
    return positions, owners[positions]


def from_labels(outputs: Features, objects: Sequence[tuple[Tensor, list[int]]], classes: Sequence[int]) -> Tensor:
    """Scores should equal each assigned box's overlap with its object, and be zero elsewhere."""
    centres, losses = position_centres(outputs), []
    for boxes, scores, (corners, labels) in zip(
        decode_boxes(outputs), _scores(head_rows(outputs), classes), objects, strict=True
    ):
        wanted, box_loss = torch.zeros_like(scores), scores.new_zeros(())
        if labels:
            columns = torch.tensor([classes.index(label) for label in labels], device=scores.device)
            positions, owners = _assign(boxes, scores[:, columns].T, centres, corners)
            wanted[positions, columns[owners]] = box_iou(boxes[positions].detach(), corners[owners]).diagonal()
            box_loss = generalized_box_iou_loss(boxes[positions], corners[owners], reduction="sum")
        losses.append(F.binary_cross_entropy(scores, wanted, reduction="sum") + 5 * box_loss)
    return torch.stack(losses) / _TYPICAL_POSITIVES
