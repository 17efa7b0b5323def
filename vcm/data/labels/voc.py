"""Pascal VOC: an XML file an image, with the outlines that Roboflow, roLabelImg and LabelMe's XML add."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from vcm.core.errors import VcmError
from vcm.data.dataset import Instance, Item
from vcm.data.labels.interface import OBJECT_TASKS, Classes, PerImageFormat
from vcm.data.labels.shapes import outlined, stated_size, turned_box
from vcm.data.labels.splits import Split
from vcm.data.labels.tree import folded, head, written_path
from vcm.data.tables import parse_number
from vcm.data.text import read_xml

_ROOT_TAG = re.compile(r"<(?:\w+:)?([A-Za-z][\w-]*)[\s>/]")


def root_tag(path: Path) -> str:
    found = _ROOT_TAG.search(re.sub(r"<!--.*?-->", "", head(path), flags=re.DOTALL))
    return found[1].lower() if found else ""


class Voc(PerImageFormat):
    name = "voc"
    tasks = OBJECT_TASKS

    def claims(self) -> list[Path]:
        tags = {path: root_tag(path) for path in self.tree.files(".xml")}
        folders = {path.parent for path, tag in tags.items() if tag == "annotation"}
        # A file without any tag among the others is a damaged one, which reading will name.
        return [path for path, tag in tags.items() if tag == "annotation" or (not tag and path.parent in folders)]

    def read(self, path: Path, split: Split) -> list[Item]:
        record = read_xml(path)
        stated = (record.findtext("filename") or "").strip()
        name, image = self.tree.find_own(path, stated)
        if stated and folded(image.stem) not in (folded(stated), folded(written_path(stated).stem)):
            self.notes["XML file", "{} gave another <filename>; each labels the image with its own stem"] += 1
        size = stated_size(record.findtext("size/width"), record.findtext("size/height"))
        objects = [one for one in record.findall("object") if not _is_set(one, "deleted")]
        return [Item(name, image, size, instances=[_instance(one, self.classes, path) for one in objects])]


def _is_set(element: Element, flag: str) -> bool:
    return (element.findtext(flag) or "0").strip().lower() in ("1", "1.0", "true")


def _instance(element: Element, classes: Classes, path: Path) -> Instance:
    name = (element.findtext("name") or "").strip()
    if not name:
        raise VcmError(f"{path}: an object has no name")

    def number(field: str) -> float:
        return parse_number(element.findtext(field) or "", f"{path}: {field} of {name}")

    corners = element.iterfind("polygon//*")
    outline = [parse_number(one.text or "", str(path)) for one in corners if re.fullmatch(r"[xy]\d*", one.tag)]
    if element.find("robndbox") is not None:
        x, y, width, height, angle = (number(f"robndbox/{key}") for key in ("cx", "cy", "w", "h", "angle"))
        outline = turned_box((x, y), width, height, math.degrees(angle))
    if outline and element.find("bndbox") is None:
        return replace(outlined(classes[name], outline), crowd=_is_set(element, "difficult"))
    left, top, right, bottom = (number(f"bndbox/{edge}") for edge in ("xmin", "ymin", "xmax", "ymax"))
    (left, right), (top, bottom) = sorted((left, right)), sorted((top, bottom))
    # VOC counts pixels from 1 and includes both ends.
    width, height = right - left + 1, bottom - top + 1
    box = (left - 1, top - 1, width, height)
    return Instance(classes[name], box, width * height, _is_set(element, "difficult"), [outline] if outline else None)
