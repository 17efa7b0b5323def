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
from vcm.evaluation.evaluator import ORIGINAL, Evaluator, Version
from vcm.evaluation.job import Work, at_scale
from vcm.evaluation.scorer import KEYPOINT_SCORE, MODEL_LABEL_SCORE, Scorer
from vcm.evaluation.sources import ImageSource
from vcm.metrics.bdrate import pareto_front
from vcm.metrics.picture import psnr
from vcm.report.results import ANSWERS, Example, Panel, Results, point_label

_PANEL_SIDE = 420
_MOST_TRIES = 20
_MASK_COLOURS = np.array([(0, 158, 115), (230, 159, 0), (86, 180, 233), (204, 121, 167), (240, 228, 66)])


def make_examples(
    evaluator: Evaluator, network: int, works: Sequence[Work], results: Results, count: int
) -> list[Example]:
    """`works` are those that the network scored. Each example is from its own equal stretch of them: the first image
    in whose original the network finds something. How a codec does plays no part.
    """
    count, scorer, examples = min(count, len(works)), evaluator.scorers[network], []
    for stretch in range(count):
        start, end = (edge * len(works) // count for edge in (stretch, stretch + 1))
        candidates = range(start, end)[:_MOST_TRIES]
        index = next((n for n in candidates if _shows_something(evaluator, scorer, works[n])), start)
        panels = _panels(evaluator, network, works[index], index, results)
        examples.append(Example(name=works[index].item.name, panels=panels))
    return examples


def _drawn(predictions: Sequence[Prediction]) -> list[Prediction]:
    return [one for one in predictions if one.score >= MODEL_LABEL_SCORE]


def _shows_something(evaluator: Evaluator, scorer: Scorer, work: Work) -> bool:
    if scorer.network is None or scorer.network.task in WHOLE_IMAGE_TASKS:
        return True
    return bool(_drawn(scorer.scored(evaluator.predictions(ImageSource(work.item), scorer))))


def _panels(evaluator: Evaluator, network: int, work: Work, index: int, results: Results) -> list[Panel]:
    scorer, source, scale = evaluator.scorers[network], ImageSource(work.item), work.scales[network]

    def found(version: Version) -> list[Prediction] | None:
        return scorer.scored(evaluator.predictions(source, scorer, version)) if scorer.network else None

    image, codecs = source.image, {tested.spec: tested for tested in scorer.codecs.values()}
    panels = [make_panel(results.task, "Uncompressed", image, found(ORIGINAL))]
    curves = [curve for curve in results.curves if curve.name != ANSWERS] or results.curves
    fronts = [
        [curve.points[number] for number in pareto_front(curve.rate_points(results.metrics[0]))] or curve.points
        for curve in curves
    ]
    lengths = [[max(1, int(point.samples["stream.bytes"][index])) for point in front] for front in fronts]
    coded = [row for curve, row in zip(curves, lengths, strict=True) if curve.name != "files"] or lengths
    target = max(coded[0][len(coded[0]) // 2], *map(min, coded))  # Files that exist already have no rate to choose.
    for curve, front, row in zip(curves, fronts, lengths, strict=True):
        tested = codecs[curve.spec]
        point = at_scale(front[int(np.argmin([abs(math.log(length / target)) for length in row]))].point, scale)
        data = evaluator.stream(source, scorer, tested, point).data
        ((frame, _),) = source.decode(tested, data)
        caption = f"({point_label(point)}): {len(data):,} bytes, {8 * len(data) / source.size.pixels:.3f} bpp"
        if isinstance(decoded := frame.decoded, np.ndarray):
            note = f"{psnr(image, decoded):.2f} dB"
        else:
            decoded = (image.mean(2, keepdims=True).repeat(3, 2) * 0.6 + 90).astype(np.uint8)
            note = "No pixels decoded: drawn over the original in grey"
        panels.append(make_panel(results.task, caption, decoded, found(Version(tested, point, data)), note))
        panels[-1].spec = curve.spec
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
