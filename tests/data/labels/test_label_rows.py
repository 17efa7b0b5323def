"""Every shape of row and record that the exporters write."""

import base64
import io
import json

import numpy as np
import pytest
from label_samples import (
    BOX,
    CORNERS,
    SIZE,
    YOLO_BOX,
    classes,
    coco,
    cvat_box,
    cvat_image,
    images,
    kitti,
    labelme,
    objects,
    opened,
    voc,
    write,
    write_sample,
)
from PIL import Image
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.core.types import Prediction
from vcm.data.categories import match_classes
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels
from vcm.metrics.precision import KeypointPrecision

DOG = {"a": [("dog", BOX)]}
OUTLINE = "0.25 0.25 0.75 0.25 0.75 0.75 0.25 0.75"


def yolo(root, rows, keys="", task="detection"):
    return opened(root, {"a.jpg": None, "a.txt": rows, "data.yaml": f"names: [dog]\n{keys}"}, task)


def only_object(dataset):
    (one,) = in_pixels(dataset.items[0], SIZE, True).instances
    return one


def covered(dataset):
    return int(coco_mask.area(only_object(dataset).segmentation))


@pytest.mark.parametrize(
    ("row", "keys"),
    [
        (f"0 {OUTLINE}", ""),
        ("0 0.5 0.25 0.75 0.5 0.5 0.75 0.25 0.5", ""),
        (f"0 {OUTLINE} 12", ""),
        (f"0 {YOLO_BOX} 0.87", ""),
        (f"0 {YOLO_BOX} 12", ""),
        (f"0 {YOLO_BOX} 0.3 0.3 2 0 0 0", ""),
        (f"0 {YOLO_BOX}" + " 0.3 0.3 1" * 17, ""),
        (f"0 {YOLO_BOX} 0.3 0.3 0.4 0.4", "kpt_shape: [2, 2]"),
        (f"0 {YOLO_BOX} 0.3 0.3 1 0.4 0.4 1", "kpt_shape: [2, 3]"),
        (f"0 {YOLO_BOX}\n0 {YOLO_BOX}", ""),
        ("0.0\t5e-1\t.5\t0.5\t0.5 ", ""),
        ("0,0.5,0.5,0.5,0.5", ""),
        ("0 0,5 0,5 0,5 0,5", ""),
    ],
)
def test_yolo_rows(tmp_path, row, keys):
    assert objects(yolo(tmp_path, row, keys)) == DOG


def test_yolo_masks_and_keypoints(tmp_path):
    assert covered(yolo(tmp_path, f"0 {OUTLINE}", task="segmentation")) == 200
    person = only_object(yolo(tmp_path, f"0 {YOLO_BOX} 0.25 0.5 1 0 0 0", task="pose"))
    assert (person.keypoints, person.area) == ([10, 10, 1, 0, 0, 0], pytest.approx(0.53 * 200))
    person = only_object(yolo(tmp_path, f"0 {YOLO_BOX} 0.25 0.5 -1 -1", "kpt_shape: [2, 2]", "pose"))
    assert person.keypoints[:3] + person.keypoints[5:] == [10, 10, 2, 0]


@pytest.mark.parametrize(("sigmas", "expected"), [("", 100), ("[0.5, 0.5]", 100), ("[0.01, 0.01]", 0)])
def test_keypoints_are_scored_with_the_sigmas_of_the_yaml_file(tmp_path, sigmas, expected):
    """Each point is a pixel off, which is nothing at a sigma of 0.5 and a miss at 0.01."""
    keys = f"kpt_shape: [2, 2]\nkpt_oks_sigmas: {sigmas}"
    (item,) = yolo(tmp_path, f"0 {YOLO_BOX} 0.25 0.5 0.5 0.5", keys, "pose").items
    found = Prediction(0, "dog", 0.9, list(BOX), keypoints=[11, 10, 1, 21, 10, 1])
    metric = KeypointPrecision()
    tally = metric.tally(in_pixels(item, SIZE, False), [found])
    tally |= {"found.image": np.zeros(1, int), "truth.image": np.zeros(1, int)}
    assert metric.score(tally, np.ones((1, 1)))["map"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        (f"0 {YOLO_BOX} 0.3 0.3", "kpt_shape: [1, 2]\nkpt_oks_sigmas: [0.1, 0.1]", "kpt_oks_sigmas"),
        (f"0 {YOLO_BOX} 0.3 0.3", "kpt_shape: [1, 2]\nkpt_oks_sigmas: [0]", "kpt_oks_sigmas"),
        ("0 20 10 20 10", "", "line 1.*fractions"),
        (f"0 {YOLO_BOX}\n1 {YOLO_BOX}", "", "line 2: class 1 has no name"),
        (f"0 {YOLO_BOX}\n0 0.5 0.5", "", "line 2"),
        (f"0 {YOLO_BOX} 0.3 0.3 2", "kpt_shape: [17, 3]", "line 1.*kpt_shape"),
        (f"0 {YOLO_BOX}{' 0.3' * 34}\n0 {YOLO_BOX}{' 0.4' * 34}", "", "kpt_shape"),
    ],
)
def test_bad_yolo_rows(tmp_path, rows, keys, cause):
    with pytest.raises(VcmError, match=cause):
        yolo(tmp_path, rows, keys)


@pytest.mark.parametrize("frame", ["n/a", "", "about 1"])
def test_a_damaged_first_row_of_mot_is_not_taken_for_a_header(tmp_path, frame):
    labels = write_sample(tmp_path, "mot")
    labels.write_text(frame + labels.read_text()[1:])
    with pytest.raises(VcmError, match="line 1"):
        opened(tmp_path, {})


@pytest.mark.parametrize(
    ("here", "data", "shown"), [(".", "set", "set/"), ("set", ".", ""), ("set/images", "..", "../")]
)
def test_messages_name_files_by_the_relative_path_that_was_given(tmp_path, monkeypatch, here, data, shown):
    write_sample(tmp_path / "set", "yolo").write_text("7 0.5 0.5 0.5 0.5")
    monkeypatch.chdir(tmp_path / here)
    with pytest.raises(VcmError) as refusal:
        open_dataset(data, "detection")
    assert str(refusal.value) == f"{shown}labels/one.txt: line 1: class 7 has no name"


def test_outlines_in_voc_files(tmp_path):
    pairs = list(zip(CORNERS[::2], CORNERS[1::2], strict=True))
    roboflow = "".join(f"<x{n}>{x}</x{n}><y{n}>{y}</y{n}>" for n, (x, y) in enumerate(pairs, 1))
    dataset = opened(tmp_path, {"a.jpg": None, "a.xml": voc(more=f"<polygon>{roboflow}</polygon>")})
    assert (objects(dataset), covered(dataset)) == (DOG, 200)
    points = "".join(f"<pt><x>{x}</x><y>{y}</y></pt>" for x, y in pairs)
    turned = "<cx>20</cx><cy>10</cy><w>10</w><h>20</h><angle>1.5707963268</angle>"
    for shape in (f"<polygon>{points}</polygon>", f"<robndbox>{turned}</robndbox>"):
        record = f"<annotation><object><name>dog</name>{shape}</object></annotation>"
        assert objects(opened(tmp_path, {"a.xml": record})) == DOG


def cvat(root, drawn, task="detection"):
    return opened(root, {"images/a.jpg": None, "annotations.xml": f"<annotations>{drawn}</annotations>"}, task)


@pytest.mark.parametrize(
    ("shapes", "area"),
    [
        ('<box label="dog" xtl="15" ytl="0" xbr="25" ybr="20" rotation="90"/>', 200),
        ('<polygon label="dog" points="10,5;30,5;30,15;10,15"/>', 200),
        ('<ellipse label="dog" cx="20" cy="10" rx="10" ry="5"/>', 157),
        ('<mask label="dog" left="10" top="5" width="20" height="10" rle="0, 30, 160, 10"/>', 40),
        (
            '<polygon label="dog" group_id="1" points="10,5;15,5;15,15;10,15"/>'
            '<mask label="dog" group_id="1" left="28" top="5" width="2" height="2" rle="0, 4"/>',
            54,
        ),
    ],
)
def test_cvat_shapes(tmp_path, shapes, area):
    dataset = cvat(tmp_path, cvat_image("a", f'{shapes}<polyline label="lane" points="0,0;1,1"/>'))
    assert (objects(dataset), covered(dataset)) == (DOG, pytest.approx(area, rel=0.02))
    assert dataset.notes == ["not scored, since they outline no area: 1 shape of type polyline"]


def test_cvat_skeletons_and_tags(tmp_path):
    points = '<points points="10,5" occluded="1"/><points points="30,15"/><points points="0,0" outside="1"/>'
    drawn = cvat_image("a", f'<skeleton label="dog">{points}</skeleton><tag label="pet"/>')
    person = only_object(cvat(tmp_path, drawn, "pose"))
    assert (list(person.bbox), person.keypoints) == (BOX, [10, 5, 1, 30, 15, 2, 0, 0, 0])
    assert classes(cvat(tmp_path, drawn, "classification")) == {"a": "pet"}


def test_a_cvat_project(tmp_path):
    write(tmp_path, {"images/Train/a.jpg": None, "images/Validation/a.jpg": None})
    drawn = cvat_image("a", "", 'subset="Train"') + cvat_image("a", cvat_box('label="dog"'), 'subset="Validation"')
    dataset = cvat(tmp_path, drawn)
    assert (objects(dataset), dataset.items[0].path.parent.name) == (DOG, "Validation")


def test_labelme_shapes(tmp_path):
    buffer = io.BytesIO()
    Image.fromarray(np.tri(10, 20, dtype=np.uint8)).save(buffer, "png")

    def read(*shapes):
        return opened(tmp_path, {"a.jpg": None, "a.json": labelme("old", *({"label": "dog"} | one for one in shapes))})

    mask = read(
        {"shape_type": "mask", "points": [[10, 5], [29, 14]], "mask": base64.b64encode(buffer.getvalue()).decode()}
    )
    assert (objects(mask), covered(mask)) == (DOG, 55)
    halves = [{"group_id": 0, "points": [[x, 5], [x + 5, 5], [x + 5, 15], [x, 15]]} for x in (10, 25)]
    assert (objects(read(*halves)), covered(read(*halves))) == (DOG, 100)
    circle = read({"shape_type": "circle", "points": [[20, 10], [23, 14]]}, {"shape_type": "point", "points": [[1, 1]]})
    assert objects(circle) == {"a": [("dog", [15, 5, 10, 10])]} and "1 shape of type point" in circle.notes[0]
    flagged = labelme("a", flags={"cat": False, "dog": True})
    assert classes(opened(tmp_path, {"a.json": flagged}, "classification")) == {"a": "dog"}


def test_kitti_excuses_what_the_benchmark_does(tmp_path):
    rows = kitti("Car") + kitti("Van") + kitti("DontCare") + "traffic light 0 0 0 10 5 30 15\n"
    dataset = opened(tmp_path, {"image_2/a.jpg": None, "label_2/a.txt": rows})
    assert objects(dataset) == {"a": [(name, BOX) for name in ("Car", "Van", "traffic light")]}
    ignored = sorted(dataset.categories[one.category] for one in dataset.items[0].instances if one.crowd)
    assert ignored == ["Car", "Car", "Van", "traffic light"]


def test_open_images_as_published(tmp_path):
    files = {
        "validation/a.jpg": None,
        "class-descriptions-boxable.csv": "/m/0bt9lr,dog\n",
        "validation-annotations-bbox.csv": "ImageID,LabelName,XMin,XMax,YMin,YMax\na,/m/0bt9lr,.25,.75,.25,.75\n",
        "validation-annotations-human-imagelabels.csv": "ImageID,LabelName\n",
        "test-annotations-bbox.csv": "ImageID,LabelName,XMin,XMax,YMin,YMax\n",
        "test-annotations-human-imagelabels.csv": "ImageID,LabelName\nb,/m/0bt9lr\n",
    }
    assert objects(opened(tmp_path, files)) == DOG


def test_roboflow_label_maps(tmp_path):
    files = {"valid/a.jpg": None, "valid/a_mask.png": None, "valid/_classes.csv": "Pixel Value, Class\n0, sky\n7, dog"}
    dataset = opened(tmp_path, files, "semantic")
    assert [(item.path.name, item.label_map.name) for item in dataset.items] == [("a.jpg", "a_mask.png")]
    assert dataset.categories == {0: "sky", 7: "dog"}


@pytest.mark.parametrize(
    "files",
    [
        {
            "LOC_val_solution.csv": "ImageId,PredictionString\none,n00000001 1 2 3 4 n00000001 5 6 7 8\n"
            "two,n00000002 1 2 3 4"
        },
        {"val_annotations.txt": "one.jpg\tn00000001\t0\t32\t44\t62\ntwo.jpg\tn00000002\t1\t2\t3\t4\n"},
        {"default.txt": "one 0\ntwo 1\n", "synsets.txt": "n00000001\nn00000002\n"},
        {"val.txt": "one.jpg 1\ntwo.jpg 2\n", "synset_words.txt": "n00000001 a, b\nn00000002 c\n"},
        {"t.csv": "split,label,note,filename\nval,n00000001,,one.jpg\nval,n00000002,,two.jpg\ntrain,x,,gone.jpg\n"},
        {"images/_classes.csv": "filename, n00000002, n00000001\none.jpg, 0, 1\ntwo.jpg, 1, 0\n"},
    ],
)
def test_lists_of_classes(tmp_path, files):
    dataset = opened(tmp_path, images("images", ["one", "two"]) | files, "classification")
    assert classes(dataset) == {"one": "n00000001", "two": "n00000002"}


class Classifier:
    task, category_aliases = "classification", {}

    def __init__(self, names):
        self.categories = dict(enumerate(names))


def test_numbers_that_are_not_the_networks(tmp_path):
    dataset = opened(tmp_path, images(".", "ab") | {"val.txt": "a.jpg 1\nb.jpg 2\n"}, "classification")
    assert "taken to count from 0" in dataset.notes[0]
    with pytest.raises(VcmError, match="has the class 2, but the network's 2 classes count from 0"):
        match_classes(dataset, Classifier(["cat", "dog"]), {})
    assert match_classes(dataset, Classifier(["cat", "dog"]), {"1": "dog", "2": "cat"}).ids == {0: 1, 1: 0}
    named = opened(tmp_path, {"classes.txt": "dog\ncat\n"}, "classification")
    assert match_classes(named, Classifier(["cat", "dog"]), {}).ids == {0: 1, 1: 0}
    assert match_classes(named, Classifier(["0", "1"]), {}).ids == {0: 0, 1: 1}


def test_the_devkit_needs_its_table(tmp_path):
    write_sample(tmp_path, "imagenet-devkit")
    (tmp_path / "data" / "meta.mat").unlink()
    with pytest.raises(VcmError, match=r"ground_truth\.txt: .*meta\.mat"):
        open_dataset(tmp_path, "classification")


@pytest.mark.parametrize(
    ("task", "name", "text"),
    [
        ("detection", "l.json", json.dumps(coco(["caméra"]), ensure_ascii=False)),
        ("detection", "l.json", json.dumps(coco("a")).replace("dog", "vélo")),
        ("detection", "a.xml", voc("vélo")),
        ("detection", "data.yaml", "names: [vélo]"),
        ("detection", "classes.txt", "vélo"),
        ("classification", "l.txt", "caméra.jpg 0"),
        ("classification", "l.txt", "a.jpg vélo"),
    ],
)
def test_a_name_that_cannot_be_read_is_refused(tmp_path, task, name, text):
    write(tmp_path, images(".", ["a", "caméra"]) | ({"a.txt": f"0 {YOLO_BOX}"} if "[vélo" in f"[{text}" else {}))
    (tmp_path / name).write_text(text, "cp1252")
    with pytest.raises(VcmError, match=rf"{name}: cannot read .*UTF-8"):
        open_dataset(tmp_path, task)


def test_stray_bytes_in_what_is_not_used(tmp_path):
    write(tmp_path, {"a.jpg": None})
    (tmp_path / "a.xml").write_text(voc(filename="C:\\José\\a.jpg", more="<pose>côté</pose>"), "cp1252")
    assert objects(open_dataset(tmp_path, "detection")) == DOG


def test_a_banner_of_hashes_is_passed_over_quickly(tmp_path):
    assert not opened(tmp_path, {"a.jpg": None, "a.txt": "# " * 60 + "\nA photo of a dog."}).labelled


def test_xml_in_a_declared_code_page(tmp_path):
    write(tmp_path, {"a.jpg": None})
    (tmp_path / "a.xml").write_bytes(f'<?xml version="1.0" encoding="GBK"?>{voc("法钧")}'.encode("gbk"))
    dataset = open_dataset(tmp_path, "detection")
    assert (dataset.categories, dataset.notes) == ({0: "法钧"}, [])


def test_lvis_says_which_classes_were_checked(tmp_path):
    labels = coco()
    labels["images"][0] |= {"neg_category_ids": [], "not_exhaustive_category_ids": ["dog"]}
    labels["images"][1] |= {"neg_category_ids": ["dog", "unlisted"]}
    dataset = opened(tmp_path, images(".") | {"lvis.json": labels})
    items = [item.renumbered({0: 18, 1: 17}) for item in dataset.items]
    assert dataset.protocol == "lvis"
    assert [(item.verified, item.not_exhaustive) for item in items] == [({18}, {18}), ({17, 18}, set()), (set(), set())]
