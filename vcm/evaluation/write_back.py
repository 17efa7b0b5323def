"""Storing each codec's predictions and bits in FiftyOne, so that users can browse what compression broke."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Prediction, Size
from vcm.data.labels.fiftyone_sets import PREDICTIONS_KEY, fiftyone, open_samples
from vcm.evaluation.job import UNCOMPRESSED, ItemResult, Measured, Outcome, Step
from vcm.evaluation.plan import Plan
from vcm.report.labels import network_labels
from vcm.report.privacy import shown_specs
from vcm.report.results import point_label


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


def _keypoints(prediction: Prediction, size: Size) -> Any:
    rows = np.reshape(prediction.keypoints or [], (-1, 3))
    points = [tuple(point) for point in (rows[:, :2] / size).tolist()]
    return fiftyone().Keypoint(
        label=prediction.label, points=points, confidence=rows[:, 2].tolist(), score=prediction.score
    )


def _fields(name: str, outcome: Outcome, size: Size, task: str) -> dict[str, Any]:
    bits = 8 * int(outcome.tally["stream.bytes"][0])
    fields: dict[str, Any] = {f"{name}_bits": bits, f"{name}_bpp": bits / size.pixels}
    predictions = outcome.predictions or []
    if task == "picture":
        fields[f"{name}_psnr"] = float(outcome.tally["picture.psnr"][0])
    elif task == "classification":
        fields[name] = fiftyone().Classification(label=predictions[0].label, confidence=predictions[0].score)
    elif task == "retrieval":
        fields[name] = np.array(predictions[0].embedding, np.float32)
    elif task == "pose":
        fields[name] = fiftyone().Keypoints(keypoints=[_keypoints(one, size) for one in predictions])
    else:
        fields[name] = fiftyone().Detections(detections=[_detection(one, size) for one in predictions])
    return fields


def write_back(spec: str, prefix: str, plan: Plan, measured: Sequence[Measured]) -> None:
    """Fields are named `PREFIX_CODEC_POINT`, with `_bits` and `_bpp` beside them. No other field is overwritten.

    With several networks, each one's name follows the prefix.
    """
    job = plan.evaluator.job
    dataset = open_samples(spec, job.task)[0]._dataset
    specs = shown_specs([*job.codecs, *(str(setup.spec) for setup in job.networks)])
    networks = network_labels([specs[str(setup.spec)] for setup in job.networks])
    names: dict[Step, str] = {}
    for number, scorer in enumerate(plan.evaluator.scorers):
        own = f"{prefix}_{networks[specs[str(scorer.setup.spec)]]}" if len(networks) > 1 else prefix
        names[Step(UNCOMPRESSED, 0, number)] = f"{own}_uncompressed"
        for codec in sorted(scorer.codecs.keys() - {len(job.codecs)}):
            for index, point in enumerate(scorer.codecs[codec].points):
                names[Step(codec, index, number)] = f"{own}_{specs[job.codecs[codec]]}_{point_label(point)}"
    names = {key: re.sub(r"\W+", "_", name).strip("_") for key, name in names.items()}
    ours = set(dataset.info.get(PREDICTIONS_KEY, []))
    for name in names.values():
        if name not in ours and any(dataset.has_sample_field(name + end) for end in ("", "_bits", "_bpp", "_psnr")):
            raise VcmError(f"{spec}: already has a field {name}; choose another prefix")
    dataset.info[PREDICTIONS_KEY] = sorted(ours | set(names.values()))
    dataset.save()
    for work, result in zip(plan.works, measured, strict=True):
        sample = dataset[work.item.sample_id]
        for step, name in names.items():
            if isinstance(result, ItemResult) and isinstance(outcome := result.outcomes.get(step), Outcome):
                sample.update_fields(_fields(name, outcome, result.size, job.task))
        sample.save()
