"""Choosing among the formats and splits that a folder holds, and reading the chosen labels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import UsageError, VcmError
from vcm.data.dataset import Dataset, Item, counted
from vcm.data.labels.interface import LabelFormat, PerImageFormat, Request, malformed
from vcm.data.labels.splits import Split, split_kind
from vcm.data.labels.unused import left_out
from vcm.data.masks import check_shapes
from vcm.data.text import legible

ALL_SPLITS = "all"

Found = Mapping[LabelFormat, Mapping[Split, Sequence[Path]]]
"""The formats that a tree holds, each with its `splits`."""


def _title(split: Split) -> str:
    return split or "other"


def matching_splits(word: str, splits: Sequence[Split]) -> list[Split]:
    exact = [split for split in splits if _title(split).lower() == word.lower()]
    return exact or [split for split in splits if split_kind(split) == split_kind(word)]


def choose_splits(place: Path, found: Sequence[Split], request: Request, pooled: bool = False) -> list[Split]:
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


def in_splits(dataset: Dataset, chosen: Sequence[Split], found: Iterable[Split], request: Request) -> Dataset:
    """With the name of its splits, and a first note on the choice."""
    if others := [_title(split) for split in dict.fromkeys(found) if split not in chosen]:
        notes = [f"other splits, which --split can choose: {', '.join(others)}"]
    else:
        notes = ["its splits are scored together; --split chooses one"] * (len(chosen) > 1 and not request.split)
    return replace(
        dataset, split="+".join(map(_title, chosen)) if any(chosen) else None, notes=[*notes, *dataset.notes]
    )


def read_labels(found: Found, request: Request) -> Dataset:
    """Of several formats, the first that has the wanted split is read."""

    def has_split(splits: Sequence[Split]) -> bool:
        return bool(matching_splits(request.first_split, splits)) or (None in splits and not request.split)

    labels = max(found, key=lambda one: has_split(list(found[one])))
    tree, splits = labels.tree, found[labels]
    chosen = choose_splits(tree.only or tree.root, list(splits), request, labels.pooled)
    items = without_aliases(_read(labels, {split: splits[split] for split in chosen}))
    dataset = labels.finish(Dataset(tree.name, labels.name, items, labels.classes.names()), chosen)
    notes = [text.replace("{}", counted(count, noun)) for (noun, text), count in labels.notes.items() if count]
    if not tree.only and items and not items[0].path.is_dir():
        notes += left_out(labels, items, chosen, {split: own for split, own in splits.items() if split not in chosen})
    others = [one.name for one in found if one is not labels and one.files]
    notes += [f"it also holds {name} labels, which --format {name} would use" for name in others]
    return in_splits(replace(dataset, notes=notes), chosen, splits, request)


def _read(labels: LabelFormat, splits: Mapping[Split, Sequence[Path]]) -> list[Item]:
    per_image = isinstance(labels, PerImageFormat)
    if per_image:  # Lists may overlap, as train and trainval do.
        splits = {None: sorted({path for files in splits.values() for path in files})}
    items, sources = list[Item](), dict[Path, Path]()
    for split, files in splits.items():
        for path in files if per_image else sorted(files, key=lambda file: len(file.parts)):
            if not per_image and len(rivals := [file.name for file in files if file.parent == path.parent]) > 1:
                listed = ", ".join(rivals)
                raise VcmError(f"{path.parent}: holds several label files ({listed}); name one as the data")
            with malformed(path):
                own = _once_each(labels.read(path, split), labels, path)
                for item in own:
                    check_shapes(item, with_masks=labels.task == "segmentation")
            legible("\n".join(labels.classes), path)
            if not (repeated := [item.path for item in own if item.path in sources]):
                sources |= {item.path: path for item in own}
                items += own
            elif (other := sources[repeated[0]]).resolve() != path.resolve():
                if per_image or len(repeated) < len(own):
                    raise VcmError(f"{path}: labels {repeated[0].name}, as {other} does; keep one of them")
                labels.notes["file", f"{path} was not used, since {other} labels the same images"] = 1
    return items


def _once_each(items: Iterable[Item], labels: LabelFormat, path: Path) -> list[Item]:
    """Two records that differ are most often of two images, of which one has overwritten the other."""
    first: dict[Path, Item] = {}
    for item in items:
        if (other := first.setdefault(item.path, item)) is not item:
            if (other.category, other.instances) != (item.category, item.instances):
                raise VcmError(f"{path}: lists {item.name} again, with other labels; do two images share that name?")
            labels.notes["record", "{} repeated another of the same file, and counted once"] += 1
    return list(first.values())


def without_aliases(items: Sequence[Item]) -> list[Item]:
    """A folder that a link also leads to counts once."""
    real = {folder: folder.resolve() for folder in {item.path.parent for item in items}}
    first: dict[tuple[Path, str], Path] = {}
    for item in sorted(items, key=lambda item: real[item.path.parent] != item.path.parent):
        first.setdefault((real[item.path.parent], item.path.name), item.path)
    return [item for item in items if first[real[item.path.parent], item.path.name] == item.path]
