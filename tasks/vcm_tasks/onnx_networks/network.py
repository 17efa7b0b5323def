"""The spec `onnx:FILE`. docs/networks.md explains its keys."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from vcm.core.errors import UsageError, naming
from vcm.core.interfaces import Network
from vcm.core.types import Size
from vcm.data.text import read_names
from vcm_tasks.onnx_networks.boxes import BoxForm
from vcm_tasks.onnx_networks.classifiers import ExportedClassifier
from vcm_tasks.onnx_networks.description import Description, Deviations, Means, Sides, Task, stated, stated_names
from vcm_tasks.onnx_networks.detectors import ExportedDetector
from vcm_tasks.onnx_networks.export import Export
from vcm_tasks.onnx_networks.exported import ExportedNetwork
from vcm_tasks.onnx_networks.layouts import DetectorLayout
from vcm_tasks.predictions import Score


def onnx_network(
    name: Path,
    task: Task | None = None,
    layout: Literal[DetectorLayout, "classifier"] | None = None,
    classes: Path | None = None,
    size: Sides | None = None,
    keypoints: Sides | None = None,
    score: Score | None = None,
    iou: Score | None = None,
    mean: Means | None = None,
    std: Deviations | None = None,
    bgr: bool | None = None,
    crop: Annotated[float, Field(ge=0.1, le=1)] | None = None,
    boxes: BoxForm | None = None,
    split: str | None = None,
) -> Network:
    names, export = read_names(classes) if classes else None, Export(Path(name))
    with naming(name):
        task = task or stated(export, "task", Task)
        described = Description(task, names or stated_names(export), size and Size(*size), mean, std, bgr)
        if layout == "classifier" or (
            layout is None and (task == "classification" or (not task and export.gives_one_row))
        ):
            if task not in (None, "classification") or {keypoints, score, iou, boxes} != {None}:
                raise UsageError("a classifier has no other task, and takes no keypoints=, boxes=, score= or iou=")
            whole: ExportedNetwork = ExportedClassifier(export, described, crop)
        elif crop is not None:
            raise UsageError("crop= applies only to classifiers")
        else:
            whole = ExportedDetector(export, described, layout, keypoints, score, iou, boxes)
    return whole.split_at(split) if split else whole
