"""FiftyOne datasets, saved views and zoo sets."""

from importlib import import_module
from pathlib import Path
from typing import Any

from vcm.core.errors import VcmError, unknown
from vcm.core.options import call_with_options, parse_spec
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.masks import BoxMask

_LABEL_TYPES = {"classification": "Classification", "detection": "Detections", "segmentation": "Detections"}
PREDICTIONS_KEY = "vcm_prediction_fields"
"""Where a dataset's `info` lists the fields that were written back, so that they are never taken for labels."""


def fiftyone() -> Any:
    try:
        return import_module("fiftyone")
    except ImportError as error:
        raise VcmError("FiftyOne data needs FiftyOne: install vcm with its `fiftyone` extra") from error


def _stored(name: str, view: str | None = None, field: str | None = None) -> tuple[Any, str | None]:
    if not fiftyone().dataset_exists(name):
        raise VcmError(unknown("FiftyOne dataset", name, fiftyone().list_datasets()))
    dataset = fiftyone().load_dataset(name)
    if view is not None and not dataset.has_saved_view(view):
        raise VcmError(f"{name}: {unknown('saved view', view, dataset.list_saved_views())}")
    return dataset.load_saved_view(view) if view else dataset, field


def _from_zoo(
    name: str, split: str | None = None, max_samples: int | None = None, field: str | None = None
) -> tuple[Any, str | None]:
    options = {"max_samples": max_samples} if max_samples else {}
    fiftyone()
    try:
        return import_module("fiftyone.zoo").load_zoo_dataset(name, split=split, persistent=True, **options), field
    except (ValueError, OSError) as error:
        raise VcmError(f"{name}: cannot load it from FiftyOne's zoo: {' '.join(str(error).split())[:200]}") from error


def open_samples(spec: str) -> tuple[Any, str | None]:
    """The samples that a spec names, and the label field if it names one."""
    kind, options = parse_spec(spec)
    return call_with_options(_stored if kind == "fiftyone" else _from_zoo, options, spec)


def _label_field(samples: Any, task: str, named: str | None, spec: str) -> str | None:
    if task not in _LABEL_TYPES:
        return None
    schema = samples.get_field_schema(embedded_doc_type=getattr(fiftyone(), _LABEL_TYPES[task]))
    if named and named not in schema:
        raise VcmError(f"{spec}: {unknown(f'{_LABEL_TYPES[task]} field', named, schema)}")
    fields = [name for name in schema if name not in samples.info.get(PREDICTIONS_KEY, [])]
    if named or "ground_truth" in fields:
        return named or "ground_truth"
    if len(fields) > 1:
        raise VcmError(f"{spec}: several fields could hold the labels ({', '.join(fields)}); choose one with field=")
    return fields[0] if fields else None


def _instance(detection: Any, numbers: dict[str, int], with_mask: bool) -> Instance:
    box = tuple(detection.bounding_box)
    crowd = any(detection.get_attribute_value(name, False) for name in ("iscrowd", "IsGroupOf"))
    mask = BoxMask(detection.get_mask() > 0) if with_mask and detection.has_mask else None
    return Instance(numbers.setdefault(detection.label, len(numbers)), box, box[2] * box[3], crowd, mask)


def read_fiftyone(spec: str, task: str) -> Dataset:
    samples, named = open_samples(spec)
    if samples.media_type != "image":
        raise VcmError(f"{spec}: holds no images")
    field, name = _label_field(samples, task, named, spec), spec.partition(":")[2]
    numbers: dict[str, int] = {}
    items = []
    for sample in samples.select_fields(field):
        path, label = Path(sample.filepath), sample[field] if field else None
        category, instances = None, []
        if label is not None and task == "classification":
            category = numbers.setdefault(label.label, len(numbers))
        elif label is not None:
            instances = [_instance(one, numbers, task == "segmentation") for one in label.detections]
        items.append(Item(path.name, path, None, category, instances, relative=True, sample_id=sample.id))
    return Dataset(name, "fiftyone" if field else "images", items, {number: label for label, number in numbers.items()})
