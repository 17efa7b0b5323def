"""Matching a dataset's classes to a network's by name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import Network
from vcm.data.dataset import Dataset, Item

# Pascal VOC's, Open Images' and FLIR's words for COCO's classes.
_SYNONYMS = {
    "aeroplane": "airplane",
    "motorbike": "motorcycle",
    "sofa": "couch",
    "tvmonitor": "tv",
    "television": "tv",
    "mobilephone": "cellphone",
    "doughnut": "donut",
    "hairdryer": "hairdrier",
    "computerkeyboard": "keyboard",
    "computermouse": "mouse",
    "remotecontrol": "remote",
    "microwaveoven": "microwave",
    "people": "person",
    "pedestrian": "person",
}


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name).casefold())


def _meaning(name: str) -> str:
    return _SYNONYMS.get(_folded(name), _folded(name))


def _match_names(names: Iterable[str], known: Mapping[int, str], aliases: Mapping[str, int]) -> dict[str, int]:
    """Exact names match first. Then letter case and spacing are folded for what is left, and last synonyms.

    A name that fits two classes, as ImageNet's `crane` does, matches neither. A synonym does not join a class that has
    its match, since a set with both `pedestrian` and `people` means two things.
    """
    matched: dict[str, int] = {}
    left = set(names)
    for key in (str, _folded, _meaning):
        taken, by_key = set(matched.values()), defaultdict(set)
        for number, name in known.items():
            by_key[key(name)].add(number)
        by_alias = {key(alias): {number} for alias, number in aliases.items()}
        for name in left - matched.keys():
            fitting = by_key.get(key(name)) or by_alias.get(key(name), set())
            if len(fitting) > 1 or key is _meaning:
                fitting = fitting - taken
            if len(fitting) == 1:
                (matched[name],) = fitting
    return matched


def _category_id(name: str, network: Network) -> int:
    if not (found := _match_names([name], network.categories, network.category_aliases)):
        raise UsageError(unknown("class", name, network.categories.values()))
    return found[name]


def category_ids(names: Sequence[str], network: Network) -> set[int]:
    return {_category_id(name, network) for name in names}


def _by_name(dataset: Dataset, network: Network, renames: Mapping[str, str]) -> dict[str, int]:
    """The network's id for each of the dataset's names that has one."""
    names, targets = set(dataset.categories.values()), [_category_id(name, network) for name in renames.values()]
    # A key that is one of the names renames only that one.
    loose = {_folded(key): target for key, target in zip(renames, targets, strict=True) if key not in names}
    renamed = {name: loose[_folded(name)] for name in names if _folded(name) in loose}
    renamed |= dict(zip(renames, targets, strict=True))
    matched = _match_names(names - renamed.keys(), network.categories, network.category_aliases) | renamed
    is_nameless = all(name.isdecimal() for name in network.categories.values())
    for name in sorted(names - matched.keys()) if network.task == "classification" else ():
        number = dataset.indices.get(name) if is_nameless else None
        number = int(name) if number is None and name.isdecimal() else number
        if number is None:
            continue
        if number not in network.categories:  # That shows that all the other numbers mean something else too.
            raise VcmError(
                f"{dataset.name}: has the class {number}, but the network's {len(network.categories)} classes count "
                f"from {min(network.categories)}; name the classes in a classes.txt or synsets.txt, or with class_map"
            )
        matched[name] = number
    return matched


@dataclass(frozen=True)
class ClassMatch:
    ids: Mapping[int, int]
    """From the dataset's category numbers to the network's ids, for the classes that are scored."""
    unmatched: Sequence[str]

    def translate(self, item: Item) -> Item:
        """The item with the network's ids, and without the classes that are not scored."""
        return item.renumbered(self.ids)


def match_classes(
    dataset: Dataset, network: Network, renames: Mapping[str, str], only: Sequence[str] = ()
) -> ClassMatch:
    """`renames` maps the dataset's names to the network's; `only` narrows the scoring to some classes."""
    if network.task == "retrieval":  # It knows no classes, so the dataset's own serve.
        for name in set(only) - set(dataset.categories.values()):
            raise UsageError(unknown("class", name, dataset.categories.values()))
        return ClassMatch(
            {number: number for number, name in dataset.categories.items() if name in only or not only}, []
        )
    wanted = category_ids(only, network) if only else set(network.categories)
    if not dataset.categories:
        return ClassMatch({number: number for number in wanted}, [])
    known = _by_name(dataset, network, renames)
    ids = {number: known[name] for number, name in dataset.categories.items() if known.get(name) in wanted}
    used = {item.category for item in dataset.items} | {
        one.category for item in dataset.items for one in item.instances
    }
    unmatched = [name for n, name in dataset.categories.items() if name not in known and (n in used or used == {None})]
    if not ids:
        shown = ", ".join(list(dataset.categories.values())[:8])
        raise VcmError(
            f"{dataset.name}: none of its classes ({shown}) is one to score; map them with class_map, "
            "or ignore the labels with --format images"
        )
    return ClassMatch(ids, [] if only else unmatched)
