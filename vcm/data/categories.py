"""Matching a dataset's classes to a network's by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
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


def _key(name: str) -> str:
    plain = re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name).casefold())
    return _SYNONYMS.get(plain, plain)


def _ids_by_name(network: Network) -> dict[str, int]:
    """A name that two categories share, as ImageNet's `crane`, matches neither."""
    uses = Counter(_key(name) for name in network.categories.values())
    own = {_key(name): number for number, name in network.categories.items() if uses[_key(name)] == 1}
    return {_key(name): number for name, number in network.category_aliases.items() if uses[_key(name)] < 2} | own


def category_ids(names: Sequence[str], network: Network) -> set[int]:
    known = _ids_by_name(network)
    for name in names:
        if _key(name) not in known:
            raise UsageError(unknown("class", name, network.categories.values()))
    return {known[_key(name)] for name in names}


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
    category_ids(list(renames.values()), network)
    known, renamed = _ids_by_name(network), {_key(theirs): ours for theirs, ours in renames.items()}
    if network.task == "classification":
        known = {str(number): number for number in network.categories} | known

    keys = {number: _key(renamed.get(_key(name), name)) for number, name in dataset.categories.items()}
    keys = {number: str(int(key)) if key.isdecimal() else key for number, key in keys.items()}
    if network.task == "classification":
        if dataset.indices and all(name.isdecimal() for name in network.categories.values()):
            keys |= {
                n: str(dataset.indices.get(name)) for n, name in dataset.categories.items() if keys[n] not in known
            }
        _refuse_other_numbering(dataset, [key for key in keys.values() if key not in known], network)
    ids = {number: known[key] for number, key in keys.items() if known.get(key) in wanted}
    used = {item.category for item in dataset.items} | {
        one.category for item in dataset.items for one in item.instances
    }
    unmatched = [
        name for n, name in dataset.categories.items() if keys[n] not in known and (n in used or used == {None})
    ]
    if not ids:
        shown = ", ".join(list(dataset.categories.values())[:8])
        raise VcmError(
            f"{dataset.name}: none of its classes ({shown}) is one to score; map them with class_map, "
            "or ignore the labels with --format images"
        )
    return ClassMatch(ids, [] if only else unmatched)


def _refuse_other_numbering(dataset: Dataset, unknown_keys: Sequence[str], network: Network) -> None:
    """One number beyond the network's last shows that all the others mean something else too."""
    if beyond := [key for key in unknown_keys if key.isdecimal()]:
        raise VcmError(
            f"{dataset.name}: has the class {beyond[0]}, but the network's {len(network.categories)} classes count "
            f"from {min(network.categories)}; name the classes in a classes.txt or synsets.txt, or with class_map"
        )
