"""FiftyOne datasets, saved views and zoo sets."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.options import call_with_options, parse_spec
from vcm.data.dataset import Dataset, Instance, Item, left_out_note
from vcm.data.labels.interface import NO_LABELS, Classes, Request
from vcm.data.labels.open_images import with_masks
from vcm.data.labels.splits import is_split
from vcm.data.masks import BoxMask

_LABEL_TYPES = {"classification": "Classification", "detection": "Detections", "segmentation": "Detections"}
_UNREAD_TYPES = {
    "classification": "Classifications",
    "detection": "Polylines",
    "segmentation": "Polylines",
    "semantic": "Segmentation",
    "pose": "Keypoints",
}
_TASK_FIELDS = {"detection": "detections", "segmentation": "segmentations"}
"""Where the zoo puts labels when it loads several types."""
_CHECKED = ("positive_labels", "negative_labels")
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


def _zoo_label_types(name: str, task: str) -> list[str]:
    """Empty for the zoo's default, which for COCO is boxes alone, and for Open Images every type that it has."""
    if name.startswith("open-images"):
        return ["classifications", "detections", *["segmentations"] * (task == "segmentation")]
    return {"segmentation": ["segmentations"], "pose": ["keypoints"]}.get(task, []) if "coco" in name else []


def _from_zoo(name: str, split: str | None, max_samples: int | None, task: str) -> Any:
    options: dict[str, Any] = {"max_samples": max_samples} if max_samples else {}
    if types := _zoo_label_types(name.lower(), task):
        # The zoo gives back any dataset that already has the name, whatever labels that was loaded with.
        stored_as = "-".join(str(part) for part in (name, split, max_samples, *types) if part)
        options |= {"label_types": types, "dataset_name": stored_as}
    fiftyone()
    try:
        return import_module("fiftyone.zoo").load_zoo_dataset(name, split=split, persistent=True, **options)
    except (ValueError, OSError) as error:
        raise VcmError(f"{name}: cannot load it from FiftyOne's zoo: {' '.join(str(error).split())[:200]}") from error


def open_samples(spec: str, task: str = "detection") -> tuple[Any, str | None]:
    """The samples that a spec names, and the label field if it names one. A zoo set differs with the task."""

    def from_zoo(
        name: str, split: str | None = None, max_samples: int | None = None, field: str | None = None
    ) -> tuple[Any, str | None]:
        return _from_zoo(name, split, max_samples, task), field

    kind, options = parse_spec(spec)
    return call_with_options(_stored if kind == "fiftyone" else from_zoo, options, spec)


def _fields(samples: Any, label_type: str) -> list[str]:
    return list(samples.get_field_schema(embedded_doc_type=getattr(fiftyone(), label_type)))


def _label_field(samples: Any, task: str, named: str | None, spec: str) -> str | None:
    schema = _fields(samples, _LABEL_TYPES[task]) if task in _LABEL_TYPES else []
    if named and task in _LABEL_TYPES:
        if named not in schema:
            raise VcmError(f"{spec}: {unknown(f'{_LABEL_TYPES[task]} field', named, schema)}")
        return named
    fields = [name for name in schema if name not in samples.info.get(PREDICTIONS_KEY, [])]
    if usual := next((name for name in ("ground_truth", _TASK_FIELDS.get(task)) if name in fields), None):
        return usual
    if len(fields) > 1:
        raise VcmError(f"{spec}: several fields could hold the labels ({', '.join(fields)}); choose one with field=")
    if not fields and task in _UNREAD_TYPES and (unread := _fields(samples, _UNREAD_TYPES[task])):
        raise VcmError(
            f"{spec}: its field {unread[0]} holds {_UNREAD_TYPES[task]}, which vcm does not read; "
            f"export it to files, or ignore it with --format {NO_LABELS}"
        )
    return fields[0] if fields else None


def _instances(label: Any, classes: Classes, with_mask: bool) -> list[Instance]:
    instances = []
    for one in label.detections if label is not None else ():
        box = tuple(one.bounding_box)
        crowd = any(one.get_attribute_value(name, False) for name in ("iscrowd", "IsGroupOf"))
        mask = BoxMask.of(one.get_mask() > 0) if with_mask and one.has_mask else None
        instances.append(Instance(classes[one.label], box, box[2] * box[3], crowd, mask))
    return instances


def _ancestors(node: Mapping[str, Any], above: Sequence[str] = ()) -> Iterable[tuple[str, str]]:
    """Pairs of a class and a more general one. The hierarchy's root is no class."""
    for child in node.get("Subcategory", ()):
        yield from ((child["LabelName"], name) for name in above)
        yield from _ancestors(child, (*above, child["LabelName"]))


class _OpenImagesProtocol:
    """A man is a person too, and where there is no person there is no man."""

    def __init__(self, hierarchy: Mapping[str, Any], classes: Classes) -> None:
        self._classes = classes
        self._wider, self._narrower = defaultdict(list), defaultdict(list)
        for name, general in dict.fromkeys(_ancestors(hierarchy)):
            self._wider[classes[name]].append(classes[general])
            self._narrower[classes[general]].append(classes[name])

    def applied(self, item: Item, sample: Any) -> Item:
        present, absent = (
            {self._classes[one.label] for one in getattr(sample[field], "classifications", ())} for field in _CHECKED
        )
        implied = [replace(one, category=wider) for one in item.instances for wider in self._wider[one.category]]
        verified = present.union(absent, *(self._wider[n] for n in present), *(self._narrower[n] for n in absent))
        return replace(item, instances=[*item.instances, *implied], verified=frozenset(verified))


def read_fiftyone(spec: str, request: Request) -> Dataset:
    if request.split or request.format not in (None, NO_LABELS):
        raise UsageError(f"{spec}: FiftyOne data takes split=, view= and field= in its spec, not --split or --format")
    task = request.task
    samples, named = open_samples(spec, task)
    if samples.media_type != "image":
        raise VcmError(f"{spec}: holds no images")
    field, classes = None if request.format else _label_field(samples, task, named, spec), Classes()
    protocol, fields = None, [field] if field else []
    if field and task in _TASK_FIELDS and set(_CHECKED) <= set(_fields(samples, "Classifications")):
        protocol = _OpenImagesProtocol(samples.info.get("hierarchy") or {}, classes)
        fields += [*_CHECKED, *{"detections"}.intersection(_fields(samples, "Detections")) - {field}]
    found, labelled_splits = [], set()
    for sample in samples.select_fields(fields or None):
        path, label = Path(sample.filepath), sample[field] if field else None
        item = Item(path.name, path, relative=True, sample_id=sample.id)
        if task != "classification":
            item = replace(item, instances=_instances(label, classes, task == "segmentation"))
        elif label is not None:
            item = replace(item, category=classes[label.label])
        if protocol and field == "segmentations" and "detections" in fields:
            item = replace(item, instances=with_masks(item.instances, _instances(sample["detections"], classes, False)))
        split = next(filter(is_split, sample.tags), None)
        labelled_splits |= {split} if label is not None else set()
        found.append((split, protocol.applied(item, sample) if protocol else item))
    # The zoo tags samples with their split, and most test splits have no labels.
    items = [item for split, item in found if not labelled_splits or split is None or split in labelled_splits]
    left = [item.name for split, item in found if labelled_splits and split not in (None, *labelled_splits)]
    return Dataset(
        spec.partition(":")[2],
        "fiftyone" if field else NO_LABELS,
        items,
        classes.names(),
        "open-images" if protocol else "coco",
        split="+".join(sorted(filter(None, labelled_splits))) or None,
        notes=left_out_note(left, "image", "of splits without labels"),
    )
