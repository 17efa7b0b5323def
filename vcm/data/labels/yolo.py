"""YOLO labels: a text file an image, of `class x y width height` or `class x1 y1 x2 y2 ...` in fractions."""

from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.images import list_images
from vcm.data.tables import parse_number
from vcm.data.text import read_names, read_text, read_yaml
from vcm.system.files import list_files


def _label_file(image: Path, root: Path) -> Path:
    """Under `labels` where the image is under `images`, else beside it."""
    parts = ["labels" if part == "images" else part for part in image.relative_to(root).parts]
    mirrored = root.joinpath(*parts).with_suffix(".txt")
    return mirrored if mirrored.is_file() else image.with_suffix(".txt")


def _class_names(root: Path) -> dict[int, str] | None:
    for folder in (root, root / "labels", root.parent):
        for path in list_files(folder, frozenset({".yaml", ".yml", ".names", ".txt"})) if folder.is_dir() else []:
            if path.suffix.lower() == ".names" or path.name.lower() == "classes.txt":
                return dict(enumerate(read_names(path)))
            if path.suffix.lower() != ".txt" and "names" in read_text(path) and (names := read_yaml(path).get("names")):
                return {
                    int(key): str(name)
                    for key, name in (names.items() if isinstance(names, dict) else enumerate(names))
                }
    return None


def read_yolo(root: Path) -> Dataset | None:
    labelled = {image: _label_file(image, root) for image in list_images(root, recursive=True)}
    if not any(path.is_file() for path in labelled.values()):
        return None
    names = _class_names(root)
    if names is None:
        raise VcmError(f"{root}: YOLO labels need their class names, in classes.txt or under `names` in a YAML file")
    items = [
        Item(image.relative_to(root).as_posix(), image, instances=_instances(path, names), relative=True)
        for image, path in labelled.items()
    ]
    return Dataset(root.name, "yolo", items, names)


def _instances(path: Path, names: dict[int, str]) -> list[Instance]:
    instances = []
    for number, line in enumerate(read_text(path).split("\n") if path.is_file() else [], 1):
        if not line.strip():
            continue
        place = f"{path}: line {number}"
        category, *values = (parse_number(word, place) for word in line.split())
        if category not in names:
            raise VcmError(f"{place}: class {category:g} has no name")
        if len(values) < 4 or len(values) % 2 or not all(-0.5 <= value <= 1.5 for value in values):
            raise VcmError(f"{place}: expected a class, then a box or a polygon in fractions of the image")
        if len(values) == 4:
            x, y, width, height = values
            instances.append(Instance(int(category), (x - width / 2, y - height / 2, width, height), width * height))
        else:
            left, top = min(values[::2]), min(values[1::2])
            width, height = max(values[::2]) - left, max(values[1::2]) - top
            instances.append(Instance(int(category), (left, top, width, height), width * height, False, [values]))
    return instances
