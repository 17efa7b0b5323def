"""Every label format, clean and as people save it."""

import base64
import json
import zlib

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_mask

from support import SHARED, needs_shared, synthetic
from vcm.core.errors import UsageError, VcmError
from vcm.core.registry import make_network
from vcm.core.types import Size
from vcm.data.categories import match_classes
from vcm.data.images import write_image
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import encode_mask, in_pixels

SIZE = Size(40, 20)
BOX = [10, 5, 20, 10]


@pytest.fixture
def folder(tmp_path):
    for name in ("a b.png", "é.png"):
        write_image(tmp_path / "images" / name, synthetic(*SIZE))
    return tmp_path


def objects(dataset):
    return {
        item.path.name: [
            (dataset.categories[one.category], list(one.bbox)) for one in in_pixels(item, SIZE, False).instances
        ]
        for item in dataset.items
    }


def coco(**annotation):
    return {
        "images": [{"id": "x", "file_name": "C:\\data\\images\\a b.png"}, {"id": 10**20, "file_name": "é.png"}],
        "annotations": [{"id": 0, "image_id": "x", "category_id": 7.0, "bbox": BOX, **annotation}],
        "categories": [{"id": "7", "name": "dog"}],
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_loose_coco(folder, encoding):
    (folder / "labels.json").write_text(json.dumps(coco(), ensure_ascii=False), encoding)
    assert objects(open_dataset(folder, "detection")) == {"a b.png": [("dog", BOX)], "é.png": []}


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"image_id": 5}, "image 5"), ({"category_id": 5}, "category 5"), ({"bbox": [1]}, "malformed")],
)
def test_bad_coco_names_the_file(folder, change, cause):
    (folder / "labels.json").write_text(json.dumps(coco(**change)))
    with pytest.raises(VcmError, match=rf"labels\.json.*{cause}"):
        open_dataset(folder, "detection")


def test_two_label_files_need_a_choice(folder):
    for name in ("day.json", "night.json"):
        (folder / name).write_text(json.dumps(coco()))
    with pytest.raises(VcmError, match=r"day\.json, night\.json"):
        open_dataset(folder, "detection")
    assert len(open_dataset(folder / "night.json", "detection").items) == 2


def test_yolo(folder):
    (folder / "labels").mkdir()
    (folder / "labels" / "a b.txt").write_text("1 0.5 0.5 0.5 0.5\n\n0 0.25 0.25 0.75 0.25 0.75 0.75\n")
    (folder / "data.yaml").write_text("names: [cat, dog]")
    assert objects(open_dataset(folder, "detection")) == {"a b.png": [("dog", BOX), ("cat", BOX)], "é.png": []}


def test_voc(folder):
    box = "<bndbox><xmin>11</xmin><ymin>6</ymin><xmax>30</xmax><ymax>15</ymax></bndbox>"
    (folder / "a b.xml").write_text(
        f"<annotation><filename>old.jpg</filename><object><name>dog</name>{box}</object></annotation>"
    )
    assert objects(open_dataset(folder, "detection")) == {"a b.png": [("dog", BOX)]}


@pytest.mark.parametrize("stored_as", ["cell", "file"])
def test_open_images_with_masks(folder, stored_as):
    mask = np.zeros(SIZE[::-1], np.uint8)
    mask[5:15, 10:30] = 1
    Image.fromarray(mask.repeat(2, 0).repeat(2, 1) * 255).save(folder / "m.png")
    cell = base64.b64encode(zlib.compress(encode_mask(mask)["counts"].encode())).decode() if stored_as == "cell" else ""
    header, box = "ImageID,LabelName,XMin,XMax,YMin,YMax,IsGroupOf", "é,dog,0.25,0.75,0.25,0.75,0"
    (folder / "bbox.csv").write_text(f"{header}\n{box}\né,dog,0,0.1,0,0.1,1\n", "utf-8")
    (folder / "masks.csv").write_text(
        f"{header},ImageWidth,ImageHeight,Mask,MaskPath\n{box},40,20,{cell},m.png\n", "utf-8"
    )
    (folder / "labels.csv").write_text("ImageID,LabelName,Confidence\né,cat,0\n", "utf-8")
    dataset = open_dataset(folder, "segmentation")
    (item,) = dataset.items
    masked, group = in_pixels(item, SIZE, True).instances
    assert (coco_mask.decode(masked.segmentation) == mask).all()
    assert group.crowd and group.segmentation is None
    assert {dataset.categories[number] for number in item.verified} == {"cat", "dog"}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("a b.png 3\né.png 12\n", "utf-8"),
        ("My labels\r\n\r\nFile;Class\r\na b.png;3\r\n;\r\nÉ.PNG;12\r\n", "utf-16"),
        ('file,label\n"images/a b.png","3"\né.png, 12.0', "utf-8-sig"),
    ],
)
def test_label_lists(folder, text, encoding):
    (folder / "labels.txt").write_bytes(text.encode(encoding))
    dataset = open_dataset(folder, "classification")
    assert {item.path.name: dataset.categories[item.category] for item in dataset.items} == {
        "a b.png": "3",
        "é.png": "12",
    }


@pytest.mark.parametrize(
    ("text", "cause"), [("a b.png 3\né.png\n", "line 2"), ("gone.png 3\n", r"gone\.png"), ("é.png 1\né.png 2", "again")]
)
def test_bad_label_lists(folder, text, cause):
    (folder / "labels.txt").write_text(text, "utf-8")
    with pytest.raises(VcmError, match=rf"labels\.txt.*{cause}"):
        open_dataset(folder, "classification")


def test_class_folders_match_by_id_name_or_index(tmp_path):
    for name in ("n01440764", "Tabby", "007", "gizmo", "crane"):
        write_image(tmp_path / name / "x.png", synthetic(8, 8))
    dataset, network = open_dataset(tmp_path, "classification"), make_network("efficientnet-lite0")
    match = match_classes(dataset, network, {})
    assert {dataset.categories[number]: ours for number, ours in match.ids.items()} == {
        "n01440764": 0,
        "Tabby": 281,
        "007": 7,
    }
    assert match.unmatched == ["crane", "gizmo"]
    assert match_classes(dataset, network, {"gizmo": "goldfish"}).unmatched == ["crane"]
    with pytest.raises(UsageError, match="did you mean 'goldfish'"):
        match_classes(dataset, network, {}, ["goldfsh"])


def test_a_folder_without_labels_and_an_empty_one(folder):
    assert not open_dataset(folder, "detection").labelled
    assert not open_dataset(folder, "classification").labelled
    (folder / "empty").mkdir()
    with pytest.raises(VcmError, match="no images"):
        open_dataset(folder / "empty", "detection")


@needs_shared
def test_the_sfu_hw_label_file(tmp_path):
    path = SHARED / "mpeg-labels" / "BasketballPass_416x240_50_val.json"
    for image in json.loads(path.read_text())["images"]:
        (tmp_path / image["file_name"]).touch()
    dataset = open_dataset(path, "detection", images=tmp_path)
    assert (len(dataset.items), sum(len(item.instances) for item in dataset.items)) == (97, 571)
    match = match_classes(dataset, make_network("yolox-nano"), {})
    assert match.translate(dataset.items[0]).instances[0].category == 1
    assert match.unmatched == []
