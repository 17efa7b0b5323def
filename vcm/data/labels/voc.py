"""Pascal VOC: an XML file of boxes an image, and PNG label maps for semantic segmentation."""

from pathlib import Path
from xml.etree import ElementTree

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.dataset import Dataset, Instance, Item
from vcm.data.images import list_images
from vcm.data.labels.locate import ImageLocator
from vcm.data.tables import parse_number
from vcm.data.text import read_names
from vcm.system.files import list_files, read_bytes

_LABEL_MAP_FOLDERS = ("labels", "masks", "SegmentationClass")
_IMAGE_FOLDERS = ("images", "JPEGImages")


def read_voc(root: Path, locator: ImageLocator) -> Dataset | None:
    numbers: dict[str, int] = {}
    items = []
    for path in list_files(root, frozenset({".xml"}), recursive=True):
        try:
            record = ElementTree.fromstring(read_bytes(path))
        except (ElementTree.ParseError, ValueError) as error:
            raise VcmError(f"{path}: not valid XML: {error}") from error
        if record.tag != "annotation":
            continue
        stated = [int(parse_number(record.findtext(f"size/{side}") or "0", str(path))) for side in ("width", "height")]
        instances = [_instance(element, numbers, path) for element in record.findall("object")]
        try:
            image = locator.find(record.findtext("filename") or path.stem, path)
        except VcmError:  # Labelling tools keep the name that the image had before it was renamed.
            image = locator.find(path.stem, path)
        items.append(Item(*image, Size(*stated) if all(stated) else None, instances=instances))
    return Dataset(root.name, "voc", items, {number: name for name, number in numbers.items()}) if items else None


def _instance(element: ElementTree.Element, numbers: dict[str, int], path: Path) -> Instance:
    name = (element.findtext("name") or "").strip()
    if not name:
        raise VcmError(f"{path}: an object has no name")
    left, top, right, bottom = (
        parse_number(element.findtext(f"bndbox/{edge}") or "", f"{path}: {edge} of {name}")
        for edge in ("xmin", "ymin", "xmax", "ymax")
    )
    # VOC counts pixels from 1 and includes both ends.
    width, height = right - left + 1, bottom - top + 1
    difficult = (element.findtext("difficult") or "0").strip().lower() in ("1", "true")
    return Instance(
        numbers.setdefault(name, len(numbers)), (left - 1, top - 1, width, height), width * height, difficult
    )


def read_label_maps(root: Path) -> Dataset | None:
    """Indices are the network's own, unless a classes.txt names them."""
    maps, images = (
        next((root / name for name in names if (root / name).is_dir()), None)
        for names in (_LABEL_MAP_FOLDERS, _IMAGE_FOLDERS)
    )
    if maps is None or images is None:
        return None
    locator = ImageLocator(images)
    items = [Item(*locator.find(path.stem, path), label_map=path) for path in list_images(maps)]
    listing = root / "classes.txt"
    names = read_names(listing) if listing.is_file() else []
    return Dataset(root.name, "label-maps", items, dict(enumerate(names))) if items else None
