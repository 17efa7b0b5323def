"""The user's images for fine-tuning: their labels in the network's classes, and which of them are held out."""

import tempfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from pycocotools import mask as coco_mask
from torch import Tensor

from vcm.core.errors import VcmError
from vcm.core.interfaces import Network, Targets, TaskNetwork
from vcm.core.types import Features, Size
from vcm.data.categories import category_ids, match_classes
from vcm.data.dataset import Dataset, Item
from vcm.data.images import size_of
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels
from vcm.data.samples import checked_range
from vcm.data.set_range import common_range
from vcm.system.files import digest
from vcm.training.photos import Crop, held_out
from vcm.training.recipe import ReportPlan
from vcm.training.tuning import FinetuneSettings
from vcm.training.tuning_frames import frames_of

_MIN_BOX_SIDE = 3
_MAX_OBJECTS = 30
_SURE_SCORE = 0.4
"""Without labels, an image shows what the network finds with this score. The report's model labels need as much."""
_MOST_SOUGHT = 50
"""Images of each wanted class, of which a fifth are held out."""
_MOST_SEARCHED = 1000
"""Without labels, the search for them runs the network, so it ends after this many images."""


def _without_labels(dataset: Dataset) -> Dataset:
    items = [Item(item.name, item.path, item.size, sample_range=item.sample_range) for item in dataset.items]
    return Dataset(dataset.name, "images", items)


def _open_images(settings: FinetuneSettings, task: str) -> Dataset:
    """Deep images share one sample range. With a range of its own, each would have another exposure."""
    folder = settings.data[0].folder
    given = checked_range(settings.sample_range)
    dataset = open_dataset(
        folder, task, split=settings.split, format=settings.format, training=True, sample_range=given
    )
    if dataset.items[0].clip or (chosen := given or common_range(item.path for item in dataset.items)) is None:
        return dataset
    note = "deep samples are mapped to 8 bits as by --sample-range {:g} {:g}; encode with the same".format(*chosen)
    items = [replace(item, sample_range=chosen) for item in dataset.items]
    return replace(dataset, items=items, notes=[*dataset.notes, note])


class TuningData:
    """The user's images, split into `training` and `held_out`. `notes` say what was found, and what is left out."""

    def __init__(self, settings: FinetuneSettings, task: str, network: Network) -> None:
        self._settings, self._task, self._network = settings, task, network
        self.categories = category_ids(settings.classes, network) if settings.classes else set(network.categories)
        folder = settings.data[0].folder
        dataset, runs = _open_images(settings, task), dict[str, str]()
        found = dataset.describe()
        if dataset.items[0].clip:
            self._frames = tempfile.TemporaryDirectory(prefix="vcm-frames-")
            dataset, runs = frames_of(dataset, Path(self._frames.name))
        self.notes = [found, *(f"note: {note}" for note in dataset.notes)]
        try:
            self._classes = match_classes(dataset, network, settings.class_map, settings.classes)
        except VcmError as error:
            if settings.use_labels or settings.class_map or task == "retrieval":
                raise
            self.notes.append(f"note: the report does without the labels too ({error})")
            dataset = _without_labels(dataset)
            self._classes = match_classes(dataset, network, {}, settings.classes)
        self.labelled = dataset.labelled and settings.use_labels
        self._note_unmatched(dataset)
        showing = self._showing_wanted_classes(dataset)
        self._can_be_scored = any(showing) or not showing
        if not self._can_be_scored:
            if self.labelled:
                raise VcmError(f"{folder}: no image is labelled with a class to tune for; --no-labels does without")
            self.notes.append("note: no image was found to show a class to tune for, so there will be no report")
        runs = runs or {item.name: item.name for item in dataset.items}
        showing = [list(dict.fromkeys(runs[name] for name in some)) for some in showing]
        most = max(1, settings.validation_images * len(set(runs.values())) // len(runs))
        runs_aside = _held_out(list(runs.values()), showing, most)
        aside = {name for name, run in runs.items() if run in runs_aside}
        self.training = [item for item in dataset.items if item.name not in aside]
        self.held_out = replace(dataset, items=[item for item in dataset.items if item.name in aside])
        if not self.training:
            raise VcmError(f"{folder}: fine-tuning needs at least two images")

    def _note_unmatched(self, dataset: Dataset) -> None:
        """Also when only some classes are wanted, since an unmatched name may be another word for one of them."""
        if self.labelled and (names := match_classes(dataset, self._network, self._settings.class_map).unmatched):
            self.notes.append(
                f"note: the network has no class named {', '.join(names)}, so their objects count as background; "
                "give its names for them with --class-map"
            )

    def _showing_wanted_classes(self, dataset: Dataset) -> list[list[str]]:
        """For each class that was named, or else for all as one, the names of some images that show it."""
        if self._task in ("retrieval", "semantic") or (self._task == "classification" and not dataset.labelled):
            return []  # Any image can be scored.
        items = sorted(dataset.items, key=lambda item: digest(item.name.encode(errors="replace")))
        items = items if dataset.labelled else items[:_MOST_SEARCHED]

        @cache
        def shown(number: int) -> set[int | None]:
            if dataset.labelled:
                item = self._classes.translate(items[number])
                return {item.category, *(one.category for one in item.instances if not one.crowd)}
            image = items[number].read()
            return {one.category_id for one in self._network.predict(image, size_of(image)) if one.score >= _SURE_SCORE}

        def showing(wanted: Collection[int]) -> list[str]:
            found = (item.name for number, item in enumerate(items) if not shown(number).isdisjoint(wanted))
            return list(islice(found, _MOST_SOUGHT))

        groups = [{one} for one in sorted(self.categories)] if self._settings.classes else [self.categories]
        return [showing(group) for group in groups]

    def draw(self, count: int, random: np.random.Generator) -> list[Item]:
        return [self.training[index] for index in random.choice(len(self.training), count)]

    def labels(self, item: Item, size: Size) -> Item:
        """With the network's ids, in pixels."""
        return in_pixels(self._classes.translate(item), size, self._task == "segmentation")

    def targets(self, item: Item, crop: Crop) -> Targets:
        """From what `labels` gives."""
        objects = [(one, crop.corners(one.bbox)) for one in item.instances if not one.crowd]
        objects = [(one, box) for one, box in objects if (box[2:] - box[:2]).min() >= _MIN_BOX_SIDE][:_MAX_OBJECTS]
        corners = torch.tensor(np.array([box for _, box in objects]), dtype=torch.float32).reshape(-1, 4)
        masks = None
        if objects and all(one.segmentation for one, _ in objects):
            cropped = [crop.of(coco_mask.decode(one.segmentation) * 255) for one, _ in objects]
            masks = torch.from_numpy(np.stack(cropped)).to(self._settings.device) / 255
        categories = [one.category for one, _ in objects] if item.category is None else [item.category]
        return Targets(categories, corners.to(self._settings.device), masks)

    def distortion(self, outputs: Features, teacher: Features, targets: Sequence[Targets]) -> Tensor:
        """Distillation, mixed with the task's own loss if there are labels and the network has such a loss."""
        assert isinstance(self._network, TaskNetwork)
        distilled = self._network.class_loss(outputs, teacher, self.categories)
        from_labels = self._network.label_loss(outputs, targets, self.categories) if self.labelled else None
        return distilled if from_labels is None else distilled.lerp(from_labels, self._settings.label_weight)

    def report_plan(self, network: str, *options: str) -> ReportPlan | None:
        if not self._can_be_scored:
            return None

        def spec(models: Sequence[Path], encoder: Path | None = None) -> str:
            files = [f"model={'+'.join(map(str, models))}"] * bool(models) + [f"encoder={encoder}"] * bool(encoder)
            return f"vcm:{','.join([*options, *files])}".removesuffix(":")

        models, output = self._settings.model, self._settings.output
        after = spec(models, output) if self._settings.tune == "encoder" else spec([output, *models])
        names, own = dict(self.held_out.categories), self._network.categories
        if self._settings.class_map:  # The report matches classes by name again.
            names |= {number: own[match] for number, match in self._classes.ids.items() if match in own}
        dataset = replace(self.held_out, categories=names)
        return ReportPlan(dataset, self._task, network, [spec(models), after], self._settings.classes)


def _held_out(names: Sequence[str], showing: Sequence[Sequence[str]], most: int) -> set[str]:
    """A fifth of the images up to `most`, with a fifth of each list in `showing`, and at least one from each.

    The last of a list stays for training, unless it is the only one.
    """
    aside = {name for some in showing for name in some[: max(1, min(len(some) // 5, most // len(showing)))]}
    aside -= {some[-1] for some in showing if len(some) > 1 and aside.issuperset(some)}
    usual = held_out(names, most)
    others = sorted(usual - aside - {some[-1] for some in showing if some})
    return aside | set(others[: max(0, len(usual) - len(aside))]) or usual
