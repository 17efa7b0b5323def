"""MOTChallenge's gt.txt, from MOT15 to MOT20, and with the list of classes that CVAT adds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Instance, Item
from vcm.data.labels.interface import Classes, LabelFormat
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import Tree
from vcm.data.tables import column_key, parse_number, read_cells
from vcm.data.text import read_names
from vcm.data.video.reader import frame_files, sequence_info

_OFFICIAL = (
    *("pedestrian", "person on vehicle", "car", "bicycle", "motorbike", "non motorized vehicle", "static person"),
    *("distractor", "occluder", "occluder on the ground", "occluder full", "reflection", "crowd"),
)
_PERSON = "person"
# Finding one of these is neither right nor wrong.
_DISTRACTORS = frozenset({"persononvehicle", "staticperson", "distractor", "reflection"})
_MOT20_DISTRACTORS = _DISTRACTORS | {"nonmotorizedvehicle"}


def ground_truth(folder: Path, tree: Tree) -> Path | None:
    loose = tree.at(folder, "img1") or tree.at(folder, "seqinfo.ini")
    return tree.at(folder, "gt", "gt.txt") or (loose and tree.at(folder, "gt.txt"))


class Mot(LabelFormat):
    """The tree is one sequence, and so is the dataset's only item."""

    name = "mot"
    tasks = ("detection", "segmentation", "tracking")

    def claims(self) -> list[Path]:
        path = None if self.tree.only else ground_truth(self.tree.root, self.tree)
        return [path] if path else []

    def read(self, path: Path, split: Split) -> list[Item]:
        folder, listing = self.tree.root, self.tree.at(path.parent, "labels.txt")
        is_mot20 = "mot20" in f"{self.tree.name} {sequence_info(folder).get('name')}".lower()
        names = (listing and read_names(listing)) or None
        scored, unscored = read_rows(path, len(frame_files(folder)), self.classes, names, is_mot20)
        return [Item(self.tree.name, folder, instances=scored, unscored=unscored)]


def read_rows(
    path: Path, frames: int, classes: Classes, names: Sequence[str] | None = None, is_mot20: bool = False
) -> tuple[list[Instance], list[Instance]]:
    """Rows of frame, id, x, y, width, height, then whether to consider it, and since MOT16 a class and visibility.

    Gives the objects and distractors, and then all other boxes.
    """
    scored, unscored, seen = list[Instance](), list[Instance](), set[tuple[int, int]]()
    distractors = _MOT20_DISTRACTORS if is_mot20 else _DISTRACTORS
    official = names is None or [column_key(name) for name in names[:8]] == [column_key(name) for name in _OFFICIAL[:8]]
    for place, cells in read_cells(path):
        are_numbers = [bool(re.match(r"-?\d", cell)) for cell in cells]
        if not seen and not are_numbers[0] and sum(are_numbers) < 5:  # A title or a header, and not a damaged row.
            continue
        values = [parse_number(cell, place) for cell in cells if cell]
        if len(values) < 6 or not all(cells[:6]) or not all(value.is_integer() for value in values[:2]):
            raise VcmError(f"{place}: expected frame, id, x, y, width and height")
        frame, track = int(values[0]), int(values[1])
        if not 1 <= frame <= frames:
            raise VcmError(f"{place}: frame {frame} is not among the clip's frames, 1 to {frames}")
        if (frame, track) in seen and track >= 0:  # CVAT gives -1 to every box that is in no track.
            raise VcmError(f"{place}: id {track} is in frame {frame} twice")
        seen.add((frame, track))
        name = _class_name(values, names, place)
        box = Instance(0, values[2:6], values[4] * values[5], frame=frame, track_id=track if track >= 0 else None)
        if official and column_key(name) in distractors:
            scored.append(replace(box, category=classes[_PERSON], crowd=True))
        elif values[6:7] == [0] or (official and column_key(name) != _OFFICIAL[0]):
            unscored.append(box)
        else:
            scored.append(replace(box, category=classes[_PERSON if official else name]))
    return scored, unscored


def _class_name(values: Sequence[float], names: Sequence[str] | None, place: str) -> str:
    """MOT15's ten columns end in world coordinates, and have no class."""
    known = names or _OFFICIAL
    if len(values) < 8 or values[7] <= 0 or (len(values) > 9 and not names):
        if names and len(names) > 1 and column_key(names[0]) != _OFFICIAL[0]:
            raise VcmError(f"{place}: has no class in its eighth column, though labels.txt names several")
        return known[0]
    if not values[7].is_integer() or values[7] > len(known):
        hint = "labels.txt has no such line" if names else "name the classes in a labels.txt beside it"
        raise VcmError(f"{place}: class {values[7]:g} has no name; {hint}")
    return known[int(values[7]) - 1]
