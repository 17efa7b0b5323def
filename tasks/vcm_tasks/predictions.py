"""From tensors in source pixels to predictions, best first. Numbers are rounded so that they store compactly."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field
from torch import Tensor
from torchvision.ops import box_convert

from vcm.core.types import Prediction
from vcm.data.masks import encode_mask

MIN_SCORE = 0.01
TOP_CLASSES = 5

Score = Annotated[float, Field(ge=0, le=1)]


def _rounded(rows: Tensor) -> list[list[float]]:
    """In Python, because some devices have no float64."""
    return [[round(value, 2) for value in row] for row in rows.tolist()]


def class_predictions(names: Mapping[int, str], probabilities: Tensor) -> list[Prediction]:
    scores, indices = probabilities.topk(min(TOP_CLASSES, len(names)))
    return [
        Prediction(index, names[index], round(score, 6))
        for score, index in zip(scores.tolist(), indices.tolist(), strict=True)
    ]


def object_predictions(
    names: Mapping[int, str],
    corners: Tensor,
    scores: Tensor,
    categories: Sequence[int],
    masks: Sequence[dict[str, Any]] | None = None,
    keypoints: Tensor | None = None,
) -> list[Prediction]:
    """Objects of a category with no name, such as a background, are left out."""
    boxes, values = _rounded(box_convert(corners, "xyxy", "xywh")), scores.tolist()
    points = None if keypoints is None else _rounded(keypoints.flatten(1))
    return [
        Prediction(
            categories[row],
            names[categories[row]],
            round(values[row], 5),
            boxes[row],
            masks[row] if masks else None,
            keypoints=points[row] if points else None,
        )
        for row in scores.argsort(descending=True, stable=True).tolist()
        if categories[row] in names
    ]


def semantic_predictions(names: Mapping[int, str], classes: Tensor, confidence: Tensor) -> list[Prediction]:
    """One for each class present, with its pixels as a mask and their mean confidence."""
    masks = {index: classes == index for index in classes.unique().tolist() if index in names}
    predictions = [
        Prediction(index, names[index], round(confidence[mask].mean().item(), 5), None, encode_mask(mask.cpu().numpy()))
        for index, mask in masks.items()
    ]
    return sorted(predictions, key=lambda prediction: -prediction.score)
