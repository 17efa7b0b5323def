"""Recognising the format of a dataset."""

from pathlib import Path

from vcm.core.errors import VcmError
from vcm.data.dataset import Dataset, Item
from vcm.data.images import IMAGE_SUFFIXES, list_images
from vcm.data.labels.classification import read_class_folders, read_label_list
from vcm.data.labels.coco import find_coco, is_coco, read_coco
from vcm.data.labels.locate import ImageLocator, only_labels
from vcm.data.labels.open_images import read_open_images
from vcm.data.labels.sequences import find_clips, read_clips
from vcm.data.labels.voc import read_label_maps, read_voc
from vcm.data.labels.yolo import read_yolo
from vcm.data.text import read_json
from vcm.data.video.reader import CLIP_TASKS, ClipOptions
from vcm.system.files import PathLike, list_files

FIFTYONE_PREFIXES = ("fiftyone:", "fiftyone-zoo:")

_LIST_SUFFIXES = frozenset({".txt", ".csv", ".tsv", ".lst"})


def open_dataset(
    data: PathLike,
    task: str,
    images: PathLike | None = None,
    fps: float | str | None = None,
    *,
    split: str | None = None,
    format: str | None = None,
    training: bool = False,
) -> Dataset:
    """Open a folder, a label file or a FiftyOne spec. Without labels for this task, only the images are given.

    `images` is where to look for the images, if they are not under the labels' folder. With `fps`, or for
    tracking, a folder of images is a clip.
    """
    if str(data).startswith(FIFTYONE_PREFIXES):
        from vcm.data.labels.fiftyone_sets import read_fiftyone

        return read_fiftyone(str(data), task)
    path = Path(data)
    for given in (path, Path(images or path)):
        if not given.exists():
            raise VcmError(f"{given}: no such file or folder")
    if task in CLIP_TASKS and (clips := find_clips(path, task == "tracking" or fps is not None)):
        return read_clips(path, clips, task, ClipOptions(fps))
    if task == "tracking":
        raise VcmError(f"{path}: holds no clips")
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
    is_box_table = path.suffix.lower() == ".csv" and "bbox" in path.name.lower()
    if is_box_table and (dataset := read_open_images(path.parent, task, locator)):
        return dataset
    raise VcmError(f"{path}: not a label file for {task}; give COCO JSON, a label list, or the dataset's folder")


def _labelled_folder(root: Path, task: str, locator: ImageLocator) -> Dataset | None:
    if task == "picture":
        return None
    if task == "semantic":
        return read_label_maps(root)
    if task == "classification":
        files = list_files(root, _LIST_SUFFIXES)
        return only_labels(root, {file: read_label_list(file, locator) for file in files}) or read_class_folders(root)
    if coco := find_coco(root):
        return read_coco(*coco, locator)
    return read_open_images(root, task, locator) or read_voc(root, locator) or read_yolo(root)
