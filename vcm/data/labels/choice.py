"""Choosing among the formats and splits that a folder holds, and accounting for all that is left."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from vcm.core.errors import UsageError, VcmError
from vcm.data.dataset import Dataset, Item, counted
from vcm.data.labels.interface import OBJECT_TASKS, LabelFormat, Source, files_of
from vcm.data.labels.splits import split_kind
from vcm.data.labels.tree import LABEL_FOLDERS, Tree, folded, head
from vcm.data.labels.unused import any_labels, holds_boxes, unread_labels

NO_LABELS = "images"
"""The format that ignores all labels."""
ALL_SPLITS = "all"
_UNNAMED = "other"


@dataclass(frozen=True)
class Request:
    task: str
    split: str | None = None
    format: str | None = None
    training: bool = False


def _title(split: str | None) -> str:
    return split or _UNNAMED


def matching_splits(word: str, splits: Sequence[str | None]) -> list[str | None]:
    exact = [split for split in splits if _title(split).lower() == word.lower()]
    return exact or [split for split in splits if split_kind(split) == split_kind(word)]


def choose_splits(place: Path, found: Sequence[str | None], request: Request, pooled: bool = False) -> list[str | None]:
    splits = list(dict.fromkeys(found))
    listed = ", ".join(map(_title, splits))
    if request.split == ALL_SPLITS:
        return splits
    if request.split:
        wanted = [matching_splits(word.strip(), splits) for word in request.split.split("+")]
        if any(len(own) != 1 for own in wanted):
            has = "it is not divided into splits" if splits == [None] else f"choose from: {listed}"
            raise UsageError(f"{place}: has no labelled split that {request.split!r} would name alone; {has}")
        return [split for split in splits if [split] in wanted]
    if len(splits) == 1 or (pooled and not request.training):
        return splits
    preferred = (matching_splits(kind, splits) for kind in (("train",) if request.training else ("val", "test")))
    if len(usual := next(filter(None, preferred), [])) == 1:
        return usual
    if pooled:
        return splits
    raise VcmError(f"{place}: holds several splits ({listed}); choose with --split")


def split_notes(chosen: Sequence[str | None], found: Sequence[str | None], request: Request) -> list[str]:
    if others := [_title(split) for split in dict.fromkeys(found) if split not in chosen]:
        return [f"other splits, which --split can choose: {', '.join(others)}"]
    return ["its splits are scored together; --split chooses one"] * (len(chosen) > 1 and not request.split)


def split_title(chosen: Sequence[str | None]) -> str | None:
    return "+".join(map(_title, chosen)) if any(chosen) else None


def refuse_unused(path: Path, what: str = "looks like labels, but in no format that vcm reads") -> NoReturn:
    raise VcmError(f"{path}: {what}; convert it, or ignore all labels with --format {NO_LABELS}")


def _recognised(tree: Tree, formats: Sequence[LabelFormat], request: Request) -> dict[LabelFormat, list[Source]]:
    fitting = [one for one in formats if request.task in one.tasks and request.format in (None, one.name)]
    return {one: sources for one in fitting if (sources := one.recognise(tree, request.task))}


def offered_splits(tree: Tree, formats: Sequence[LabelFormat], request: Request) -> list[str | None]:
    return list(dict.fromkeys(one.split for own in _recognised(tree, formats, request).values() for one in own))


def read_labels(tree: Tree, formats: Sequence[LabelFormat], request: Request) -> Dataset | None:
    """None if the tree has no labels for the task. Of several formats, the first that has the wanted split wins."""
    if not (found := _recognised(tree, formats, request)):
        return None

    def has_split(one: LabelFormat) -> bool:
        splits = [source.split for source in found[one]]
        word = (request.split or ("train" if request.training else "val")).partition("+")[0]
        return bool(matching_splits(word, splits)) or (not request.split and None in splits)

    label_format = next(filter(has_split, found), next(iter(found)))
    sources = found[label_format]
    splits = [source.split for source in sources]
    chosen = choose_splits(tree.only or tree.root, splits, request, all(source.pooled for source in sources))
    used = [source for source in sources if source.split in chosen]
    if empty := [source for source in used if not source.files]:
        raise VcmError(f"{tree.only or tree.root}: {empty[0].notes[0]}; choose another split with --split")
    dataset = label_format.read(used, tree, request.task)
    dataset = replace(dataset, items=without_aliases(dataset.items))
    notes = [
        *split_notes(chosen, splits, request),
        *dict.fromkeys(note for one in used for note in one.notes),
        *dataset.notes,
    ]
    if orphans := sorted({path for source in used for path in source.orphans}):
        if not request.format:
            raise VcmError(f"{orphans[0]}: labels no image; remove it, or pass over it with --format {dataset.format}")
        notes.append(f"not used: {counted(len(orphans), 'label file')} without an image, such as {orphans[0].name}")
    if not tree.only and dataset.items and not dataset.items[0].path.is_dir():
        notes += _account_for_images(tree, dataset, sources, chosen, request)
    for other, own in found.items():
        if other is not label_format and not own[0].by_folder:
            notes.append(f"it also holds {other.name} labels, which --format {other.name} would use")
    return replace(dataset, split=split_title(chosen), notes=notes)


def _claimed(sources: Iterable[Source]) -> set[Path]:
    return {path for source in sources for path in (*source.files, *source.companions)}


def _account_for_images(
    tree: Tree, dataset: Dataset, sources: Sequence[Source], chosen: Sequence[str | None], request: Request
) -> list[str]:
    """Images that the labels leave out are noted, and stop the run if some other file seems to label them."""
    others = [source for source in sources if source.split not in chosen]
    other_kinds = {split_kind(source.split) for source in others} - {None}
    scored = {item.path for item in dataset.items}
    stems = {folded(path.stem) for path in (*scored, *files_of(others))}
    left = [
        path
        for path in tree.images
        if path not in scored
        and (folded(path.stem) not in stems or tree.split_of(path) not in (None, *chosen))
        and split_kind(tree.split_of(path)) not in other_kinds
        and LABEL_FOLDERS.isdisjoint(map(folded, tree.folders(path)))
        # They may well be the other splits' images.
        and (tree.split_of(path) or all(len(source.files) > 1 or source.images for source in others))
    ]
    known = _claimed(sources)
    left = [path for path in left if path not in known]
    kinds = {None, *map(split_kind, chosen)}
    strangers = [
        path
        for path in left
        if folded(path.stem) not in stems and (not request.split or split_kind(tree.split_of(path)) in kinds)
    ]
    with_file = {folded(path.stem) for path in known}
    strangers += [
        image
        for source in sources
        for image in source.images
        if image in scored and folded(image.stem) not in with_file
    ]
    if not request.format and (path := unread_labels(tree, strangers, known, request.task)):
        raise VcmError(
            f"{path}: seems to label images that the {dataset.format} labels leave out; "
            f"give its own folder, or pass over it with --format {dataset.format}"
        )
    if not left:
        return []
    return [f"left out: {counted(len(left), 'image')} without labels, such as {tree.image_name(left[0])}"]


def without_aliases(items: Sequence[Item]) -> list[Item]:
    """A folder that a link also leads to counts once."""
    real = {folder: folder.resolve() for folder in {item.path.parent for item in items}}
    first: dict[tuple[Path, str], Path] = {}
    for item in sorted(items, key=lambda item: real[item.path.parent] != item.path.parent):
        first.setdefault((real[item.path.parent], item.path.name), item.path)
    return [item for item in items if first[real[item.path.parent], item.path.name] == item.path]


def explain_no_labels(tree: Tree, formats: Sequence[LabelFormat], request: Request, media: Sequence[Path]) -> list[str]:
    """Notes for a run without labels. It stops here if labels for its task seem to be there after all."""
    if request.format == NO_LABELS or request.task == "picture":
        return []
    if request.format:
        raise VcmError(f"{tree.root}: holds no {request.format} labels for {request.task}")
    others = {}
    for one in formats:
        sources = [source for task in one.tasks for source in one.recognise(tree, task) if not source.by_folder]
        if files := files_of(sources):
            others[one.name] = sources
            if one.tasks == ("semantic",) and request.task == "segmentation":
                refuse_unused(files[0], "is a label map, which suits --task semantic but has no objects")
            if one.tasks == ("classification",) and request.task in OBJECT_TASKS and holds_boxes(files[0]):
                refuse_unused(files[0])
            if request.task == "classification" and re.search(r"<name>n\d{8}<", head(files[0])):
                refuse_unused(files[0], "holds ImageNet's boxes, but classification needs a list of classes")
    known = _claimed(source for sources in others.values() for source in sources)
    if path := unread_labels(tree, media, known, request.task) if others else any_labels(tree, media, request.task):
        refuse_unused(path)
    return [f"its {name} labels are not for {request.task}, so the network's own answers stand in" for name in others]
