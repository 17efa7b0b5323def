"""Example images for the report: each codec's predictions, or its picture, at about the same rate."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from vcm.core.types import Pixels, Prediction
from vcm.data.dataset import Item
from vcm.data.images import pixel_digest, size_of
from vcm.evaluation.evaluator import MODEL_LABEL_SCORE, Evaluator, predictions_of
from vcm.metrics.bdrate import pareto_front
from vcm.metrics.picture import psnr
from vcm.report.results import Curve, Example, Panel, point_label

_PANEL_SIDE = 420
_MASK_COLOURS = np.array([(0, 158, 115), (230, 159, 0), (86, 180, 233), (204, 121, 167), (240, 228, 66)])


def make_examples(evaluator: Evaluator, items: Sequence[Item], curves: Sequence[Curve], count: int) -> list[Example]:
    """`items` are those that were scored, in order. The examples are evenly spaced among them, not picked."""
    count = min(count, len(items))
    return [_example(evaluator, items, index * len(items) // count, curves) for index in range(count)]


def _example(evaluator: Evaluator, items: Sequence[Item], index: int, curves: Sequence[Curve]) -> Example:
    image = items[index].read()
    content = pixel_digest(image)
    original = predictions_of(evaluator.read_out(content, image, None, b"")) if evaluator.network else None
    panels = [_panel("Uncompressed", image, original)]
    fronts = [
        [curve.points[number] for number in pareto_front(curve.rate_points(evaluator.metric.names[0]))] or curve.points
        for curve in curves
    ]
    lengths = [[max(1, int(point.samples["stream.bytes"][index])) for point in front] for front in fronts]
    target = max(lengths[0][len(lengths[0]) // 2], *(min(row) for row in lengths))
    for number, (curve, front, row) in enumerate(zip(curves, fronts, lengths, strict=True)):
        point = front[int(np.argmin([abs(math.log(length / target)) for length in row]))].point
        data = evaluator.stream(content, image, number, point).data
        decoded = evaluator.decode(number, data, image)
        caption = f"{curve.spec} ({point_label(point)}): {8 * len(data) / size_of(image).pixels:.3f} bpp"
        predictions = predictions_of(evaluator.read_out(content, image, number, data)) if evaluator.network else None
        if isinstance(decoded, dict):
            faded = (image.mean(2, keepdims=True).repeat(3, 2) * 0.6 + 90).astype(np.uint8)
            panels.append(_panel(caption, faded, predictions, "No pixels decoded: drawn over the original in grey"))
        else:
            panels.append(_panel(caption, decoded, predictions, f"{psnr(image, decoded):.2f} dB"))
    return Example(name=items[index].name, panels=panels)


def _panel(caption: str, pixels: Pixels, predictions: Sequence[Prediction] | None, *notes: str) -> Panel:
    """With no predictions the picture itself is the point, so its centre is shown unscaled."""
    size = size_of(pixels)
    shown = [one for one in predictions or [] if one.score >= MODEL_LABEL_SCORE]
    for number, prediction in enumerate(one for one in shown if one.segmentation):
        inside = coco_mask.decode(prediction.segmentation)[..., None] > 0
        pixels = np.where(inside, (pixels + _MASK_COLOURS[number % len(_MASK_COLOURS)]) // 2, pixels).astype(np.uint8)
    picture = Image.fromarray(pixels)
    if predictions is None:
        left, top = (max(0, side - _PANEL_SIDE) // 2 for side in size)
        picture = picture.crop((left, top, min(size.width, left + _PANEL_SIDE), min(size.height, top + _PANEL_SIDE)))
    picture.thumbnail((_PANEL_SIDE, _PANEL_SIDE))
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=96 if predictions is None else 85, subsampling=0)
    boxes: list[Any] = [
        (f"{one.label} {one.score:.2f}", *np.divide(one.bbox, size * 2).round(4).tolist()) for one in shown if one.bbox
    ]
    classes = [f"{one.label} {one.score:.2f}" for one in predictions or [] if not one.bbox][:3]
    jpeg = base64.b64encode(buffer.getvalue()).decode()
    return Panel(caption=caption, jpeg=jpeg, boxes=boxes, notes=[*notes, *([", ".join(classes)] if classes else [])])
