"""Distillation terms. Each gives one value a sample, so that samples can differ in quality."""

import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Features

_BALANCE_EXPONENT = 0.4
_CELL = 8
_INSIDE_WEIGHT = 2.0
"""Too little importance on an object costs more than too much on the background."""


def relative_error(student: Tensor, teacher: Tensor, weights: Tensor | None = None) -> Tensor:
    """Mean squared error over the teacher's variance about each channel's mean. `weights` is a map of any size."""
    with torch.no_grad():
        variance = (teacher - teacher.mean((0, 2, 3), keepdim=True)).square().mean() + 1e-8
    # The gradient of a sum keeps the features' layout in memory. That of a mean does not, which slows a teacher down.
    errors = (student - teacher).square().sum(1, keepdim=True) / student.shape[1]
    if weights is not None:
        errors = errors * F.interpolate(weights, errors.shape[2:], mode="bilinear")
    return errors.mean((1, 2, 3)) / variance


def feature_error(student: Features, teacher: Features, weights: Tensor | None = None) -> Tensor:
    return torch.stack([relative_error(student[name], teacher[name], weights) for name in teacher]).mean(0)


def local_log_error(errors: Tensor) -> Tensor:
    """Of each block's squared error in grey levels, so that faint patterns count where a picture is nearly right."""
    return (4 * F.avg_pool2d(errors.square().mean(1, keepdim=True), _CELL)).log1p().mean((1, 2, 3))


def grid_error(errors: Tensor) -> Tensor:
    """The mean square of what repeats from cell to cell. A decoder finds such a weave easier to paint than texture."""
    cells = F.pixel_unshuffle(errors, _CELL).unflatten(1, (-1, _CELL**2))
    patterns = (cells - cells.mean(2, keepdim=True)).flatten(1, 2)
    return F.avg_pool2d(patterns, min(_CELL, *patterns.shape[2:])).square().mean((1, 2, 3))


def binary_divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """Element-wise Kullback-Leibler divergence between two sets of logits."""
    target = teacher.sigmoid()
    cross_entropy = F.binary_cross_entropy_with_logits(student, target, reduction="none")
    return cross_entropy - F.binary_cross_entropy_with_logits(teacher, target, reduction="none")


def object_error(logits: Tensor, wanted: Tensor) -> Tensor:
    """Of a whole batch's map of objects, against one of any size in 0..1."""
    wanted = F.adaptive_avg_pool2d(wanted, (logits.shape[2], logits.shape[3]))
    return F.binary_cross_entropy_with_logits(logits, wanted, pos_weight=logits.new_tensor(_INSIDE_WEIGHT))


def class_divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """Kullback-Leibler divergence over dimension 1."""
    return F.kl_div(student.log_softmax(1), teacher.log_softmax(1), reduction="none", log_target=True).sum(1)


def balanced_cost(distortion: Tensor, bpp: Tensor, price: Tensor) -> Tensor:
    """Distortion plus priced rate, scaled so that no quality's gradients drown the others'."""
    return (distortion + price * bpp) / price**_BALANCE_EXPONENT
