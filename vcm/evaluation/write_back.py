"""Storing each codec's predictions and bits in FiftyOne, so that users can browse what compression broke."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Prediction, Size
from vcm.data.dataset import Item
from vcm.data.labels.fiftyone_sets import PREDICTIONS_KEY, fiftyone, open_samples
from vcm.evaluation.evaluator import ImageResult, Outcome
from vcm.report.results import Results, point_label


def _detection(prediction: Prediction, size: Size) -> Any:
    x, y, width, height = prediction.bbox or (0, 0, *size)
    mask = None
    if prediction.segmentation:
        mask = coco_mask.decode(prediction.segmentation)[round(y) : round(y + height), round(x) : round(x + width)] > 0
    box = np.divide((x, y, width, height), size * 2).tolist()
    return fiftyone().Detection(
        label=prediction.label,
        confidence=prediction.score,
        bounding_box=box,
        mask=mask if mask is not None and mask.size else None,
    )


def _fields(name: str, outcome: Outcome, size: Size, task: str) -> dict[str, Any]:
    bits = 8 * int(outcome.tally["stream.bytes"][0])
    fields: dict[str, Any] = {f"{name}_bits": bits, f"{name}_bpp": bits / size.pixels}
    predictions = outcome.predictions or []
    if task == "picture":
        fields[f"{name}_psnr"] = float(outcome.tally["picture.psnr"][0])
    elif task == "classification":
        fields[name] = fiftyone().Classification(label=predictions[0].label, confidence=predictions[0].score)
    else:
        fields[name] = fiftyone().Detections(detections=[_detection(one, size) for one in predictions])
    return fields


def write_back(spec: str, prefix: str, results: Results, scored: Sequence[tuple[Item, ImageResult]]) -> None:
    """Fields are named `PREFIX_CODEC_POINT`, with `_bits` and `_bpp` beside them. No other field is overwritten."""
    dataset = open_samples(spec)[0]._dataset
    titles = [
        "uncompressed",
        *(f"{curve.spec}_{point_label(one.point)}" for curve in results.curves for one in curve.points),
    ]
    names = [re.sub(r"\W+", "_", f"{prefix}_{title}").strip("_") for title in titles]
    ours = set(dataset.info.get(PREDICTIONS_KEY, []))
    for name in names:
        if name not in ours and any(dataset.has_sample_field(name + end) for end in ("", "_bits", "_bpp", "_psnr")):
            raise VcmError(f"{spec}: already has a field {name}; choose another prefix")
    dataset.info[PREDICTIONS_KEY] = sorted(ours | set(names))
    dataset.save()
    for item, result in scored:
        sample = dataset[item.sample_id]
        outcomes = [result.uncompressed, *(outcome for curve in result.coded for outcome in curve)]
        for name, outcome in zip(names, outcomes, strict=True):
            sample.update_fields(_fields(name, outcome, result.size, results.task) if outcome else {})
        sample.save()
