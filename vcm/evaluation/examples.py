"""Example images for the report: each codec's predictions, or its picture, at about the same rate."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from vcm.core.registry import WHOLE_IMAGE_TASKS
from vcm.core.types import Pixels, Prediction
from vcm.data.images import size_of
from vcm.evaluation.evaluator import Subject
from vcm.evaluation.job import Work, at_scale
from vcm.evaluation.judge import KEYPOINT_SCORE, MODEL_LABEL_SCORE, Judge, Rig, predictions_of
from vcm.metrics.bdrate import pareto_front
from vcm.metrics.picture import psnr
from vcm.report.results import ANSWERS, Example, Panel, Results, point_label

_PANEL_SIDE = 420
_MOST_TRIES = 20
_MASK_COLOURS = np.array([(0, 158, 115), (230, 159, 0), (86, 180, 233), (204, 121, 167), (240, 228, 66)])


def make_examples(rig: Rig, number: int, works: Sequence[Work], results: Results, count: int) -> list[Example]:
    """`works` are those that judge `number` scored. Each example is from its own equal stretch of them: the first image
    in whose original the network finds something. How a codec does plays no part.
    """
    count, judge, examples = min(count, len(works)), rig.judges[number], []
    for stretch in range(count):
        start, end = (edge * len(works) // count for edge in (stretch, stretch + 1))
        subjects = ((n, Subject(rig.job, rig.cache, works[n].item.read())) for n in range(start, end)[:_MOST_TRIES])
        first = next(subjects)
        index, subject = next(
            (pair for pairs in ([first], subjects) for pair in pairs if _shows_something(judge, pair[1])), first
        )
        panels = _panels(judge, subject, index, works[index].scales[number], results)
        examples.append(Example(name=works[index].item.name, panels=panels))
    return examples


def _drawn(predictions: Sequence[Prediction]) -> list[Prediction]:
    return [one for one in predictions if one.score >= MODEL_LABEL_SCORE]


def _shows_something(judge: Judge, subject: Subject) -> bool:
    if judge.network is None or judge.network.task in WHOLE_IMAGE_TASKS:
        return True
    return bool(_drawn(judge.scored(predictions_of(subject.read_out(judge)))))


def _panels(judge: Judge, subject: Subject, index: int, scale: int, results: Results) -> list[Panel]:
    image, entrants = subject.image, {entrant.spec: entrant for entrant in judge.entrants.values()}
    original = judge.scored(predictions_of(subject.read_out(judge))) if judge.network else None
    panels = [make_panel(results.task, "Uncompressed", image, original)]
    curves = [curve for curve in results.curves if curve.name != ANSWERS] or results.curves
    fronts = [
        [curve.points[number] for number in pareto_front(curve.rate_points(results.metrics[0]))] or curve.points
        for curve in curves
    ]
    lengths = [[max(1, int(point.samples["stream.bytes"][index])) for point in front] for front in fronts]
    target = max(lengths[0][len(lengths[0]) // 2], *(min(row) for row in lengths))
    for curve, front, row in zip(curves, fronts, lengths, strict=True):
        entrant = entrants[curve.spec]
        point = at_scale(front[int(np.argmin([abs(math.log(length / target)) for length in row]))].point, scale)
        data = subject.stream(judge, entrant, point).data
        decoded, _ = subject.decode(entrant, data)
        caption = f"({point_label(point)}): {len(data):,} bytes, {8 * len(data) / subject.size.pixels:.3f} bpp"
        predictions = judge.scored(predictions_of(subject.read_out(judge, entrant, data))) if judge.network else None
        if isinstance(decoded, np.ndarray):
            note = f"{psnr(image, decoded):.2f} dB"
        else:
            decoded = (image.mean(2, keepdims=True).repeat(3, 2) * 0.6 + 90).astype(np.uint8)
            note = "No pixels decoded: drawn over the original in grey"
        panels.append(
            make_panel(results.task, caption, decoded, predictions, note).model_copy(update={"spec": curve.spec})
        )
    return panels


def make_panel(task: str, caption: str, pixels: Pixels, predictions: Sequence[Prediction] | None, *notes: str) -> Panel:
    """With no predictions the picture itself is the point, so its centre is shown unscaled."""
    size, shown = size_of(pixels), _drawn(predictions or [])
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
    keypoints = [
        (round(x / size.width, 4), round(y / size.height, 4))
        for one in shown
        for x, y, score in np.reshape(one.keypoints or [], (-1, 3)).tolist()
        if score >= KEYPOINT_SCORE
    ]
    if task in ("classification", "semantic"):
        notes += (", ".join(f"{one.label} {one.score:.2f}" for one in (predictions or [])[:3]),)
    elif predictions is not None and not shown:
        notes += (f"Nothing found with a score of {MODEL_LABEL_SCORE} or more",)
    jpeg = base64.b64encode(buffer.getvalue()).decode()
    return Panel(caption=caption, jpeg=jpeg, boxes=boxes, keypoints=keypoints, notes=list(notes))
