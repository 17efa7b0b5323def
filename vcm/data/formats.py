"""Recognising the format of a dataset."""

from pathlib import Path
from typing import TypeVar

from vcm.data.classification import read_class_folders, read_label_list
from vcm.data.coco import is_coco, read_coco
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES, list_images
from vcm.data.locate import ImageLocator
from vcm.data.open_images import read_open_images
from vcm.data.text import read_json
from vcm.data.voc import read_label_maps, read_voc
from vcm.data.yolo import read_yolo
from vcm.errors import VcmError
from vcm.files import PathLike, list_files

FIFTYONE_PREFIXES = ("fiftyone:", "fiftyone-zoo:")

_LIST_SUFFIXES = frozenset({".txt", ".csv", ".tsv", ".lst"})

Found = TypeVar("Found")


def open_dataset(data: PathLike, task: str, images: PathLike | None = None) -> Dataset:
    """Open a folder, a label file or a FiftyOne spec. Without labels for this task, only the images are given.

    `images` is where to look for the images, if they are not under the labels' folder.
    """
    if str(data).startswith(FIFTYONE_PREFIXES):
        from vcm.data.fiftyone_sets import read_fiftyone

        return read_fiftyone(str(data), task)
    path = Path(data)
    for given in (path, Path(images or path)):
        if not given.exists():
            raise VcmError(f"{given}: no such file or folder")
    if path.is_file() and path.suffix.lower() in IMAGE_SUFFIXES:
        return Dataset(path.stem, "images", [Item(path.name, path)])
    root = (path if path.is_dir() else path.parent).resolve()
    if path.is_file() and root.name == "annotations":
        root = root.parent
    locator = ImageLocator(Path(images or root))
    dataset = _labelled_folder(root, task, locator) if path.is_dir() else _label_file(path, task, locator)
    if dataset is None:
        found = list_images(locator.root, recursive=True)
        dataset = Dataset(
            root.name, "images", [Item(file.relative_to(locator.root).as_posix(), file) for file in found]
        )
    if not dataset.items:
        raise VcmError(f"{path}: holds no images")
    return dataset


def _label_file(path: Path, task: str, locator: ImageLocator) -> Dataset:
    if task != "classification" and path.suffix.lower() == ".json" and is_coco(content := read_json(path)):
        return read_coco(path, content, locator)
    if task in ("classification", "picture") and (dataset := read_label_list(path, locator)):
        return dataset
    raise VcmError(f"{path}: not a label file for {task}; give COCO JSON, a label list, or the dataset's folder")


def _labelled_folder(root: Path, task: str, locator: ImageLocator) -> Dataset | None:
    if task == "picture":
        return None
    if task == "semantic":
        return read_label_maps(root)
    if task == "classification":
        files = list_files(root, _LIST_SUFFIXES)
        return _only(root, {file: read_label_list(file, locator) for file in files}) or read_class_folders(root)
    folders = [folder for folder in (root, root / "annotations") if folder.is_dir()]
    files = [file for folder in folders for file in list_files(folder, frozenset({".json"}))]
    contents = {file: read_json(file) for file in files}
    coco = _only(root, {file: file if is_coco(content) else None for file, content in contents.items()})
    if coco:
        return read_coco(coco, contents[coco], locator)
    return read_open_images(root, task, locator) or read_voc(root, locator) or read_yolo(root)


def _only(root: Path, candidates: dict[Path, Found | None]) -> Found | None:
    found = {file: value for file, value in candidates.items() if value is not None}
    if len(found) > 1:
        raise VcmError(
            f"{root}: holds several label files ({', '.join(file.name for file in found)}); name one as the data"
        )
    return next(iter(found.values()), None)
