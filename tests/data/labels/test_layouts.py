"""Splits, links, and labels that must not be passed over."""

import pytest
from label_samples import (
    BOX,
    YOLO_BOX,
    classes,
    coco,
    images,
    kitti,
    labelme,
    objects,
    opened,
    voc,
    write,
    write_sample,
)

from vcm.core.errors import UsageError, VcmError
from vcm.data.labels.formats import open_dataset

DOG = [("dog", BOX)]
ROW = f"0 {YOLO_BOX}"
ULTRALYTICS = {"images/train/a.jpg": None, "images/val/b.jpg": None, "labels/train/a.txt": ROW, "labels/val/b.txt": ROW}
NAMES = "names:\n  0: dog\n"


def test_roboflow_coco(tmp_path):
    files = {"README.roboflow.txt": "1 2 3 4"}
    for split, stems in {"train": ["one", "same"], "valid": ["same"], "test": ["two"]}.items():
        files |= images(split, stems) | {f"{split}/_annotations.coco.json": coco(stems)}
    dataset = opened(tmp_path, files)
    assert [item.path for item in dataset.items] == [tmp_path / "valid" / "same.jpg"]
    assert dataset.describe() == "coco labels, split valid: 1 image, 1 object, 1 class"
    assert dataset.notes == ["other splits, which --split can choose: test, train"]
    assert len(open_dataset(tmp_path, "detection", split="train+test").items) == 3


def test_an_image_is_never_borrowed_from_another_split(tmp_path):
    with pytest.raises(VcmError, match=r"names the image one\.jpg"):
        opened(tmp_path, images("train", ["one"]) | {"valid/_annotations.coco.json": coco(["one"])})


def test_coco_as_published(tmp_path):
    files = images("train2017", ["one"]) | images("val2017", ["two"]) | images("test2017", ["void"])
    for split, stems in {"train2017": ["one"], "val2017": ["two"]}.items():
        files[f"annotations/instances_{split}.json"] = coco(stems)
        files[f"annotations/person_keypoints_{split}.json"] = coco(stems, keypoints=[12, 6, 2, 0, 0, 0], area=90)
        files[f"annotations/captions_{split}.json"] = {"images": coco(stems)["images"], "annotations": []}
    files["annotations/image_info_test2017.json"] = {"images": coco(["void"])["images"], "categories": []}
    for data in (".", "val2017", "annotations", "annotations/instances_val2017.json"):
        dataset = opened(tmp_path, files, data=data)
        assert (dataset.split, objects(dataset)) == ("val2017", {"two": [("cat", BOX)]})
    (person,) = open_dataset(tmp_path, "pose").items[0].instances
    assert (person.keypoints, person.area) == ([12, 6, 2, 0, 0, 0], 90)
    assert not open_dataset(tmp_path / "test2017", "detection").labelled
    with pytest.raises(VcmError, match="no keypoints"):
        open_dataset(tmp_path / "annotations" / "instances_val2017.json", "pose")


def test_splits_that_cannot_be_chosen_for_the_user(tmp_path):
    files = images("images") | {"val2014.json": coco(["one"]), "val2017.json": coco(["two"])}
    with pytest.raises(VcmError, match=r"val2014, val2017.*--split"):
        opened(tmp_path, files)
    assert list(objects(open_dataset(tmp_path, "detection", split="val2014"))) == ["one"]


def test_roboflow_yolo_leaves_out_its_unlabelled_split(tmp_path):
    files = {"data.yaml": f"train: ../train/images\nval: ../valid/images\ntest: ../test/images\n{NAMES}"}
    files |= {"train/images/a.jpg": None, "valid/images/b.jpg": None, "test/images/b.jpg": None}
    dataset = opened(tmp_path, files | {"train/labels/a.txt": ROW, "valid/labels/b.txt": ROW})
    assert (dataset.split, objects(dataset), len(dataset.items)) == ("train+val", {"a": DOG, "b": DOG}, 2)
    assert "left out: 1 image without labels, such as test/images/b.jpg" in dataset.notes
    for data in ("data.yaml", "valid", "valid/images", "valid/labels"):
        assert objects(open_dataset(tmp_path / data, "detection")) == {"b": DOG}
    assert not open_dataset(tmp_path / "test" / "images", "detection").labelled
    assert len(open_dataset(tmp_path, "detection", format="images", split="test").items) == 1


@pytest.mark.parametrize(
    "keys",
    [
        "val: images/val",
        "path: ../datasets/gone\nval: images/val/",
        "path: /content/set\nvalidation: [images/val]",
        "val: C:\\Users\\x\\set\\images\\val",
        "val: /home/x/val/set/images/val",
        "val: IMAGES/Val",
        "val: val.txt",
    ],
)
def test_the_paths_in_a_yaml_file(tmp_path, keys):
    files = ULTRALYTICS | {"data.yaml": f"train: images/train\n{keys}\n{NAMES}", "val.txt": "data/images/val/b.jpg\n"}
    assert objects(opened(tmp_path, files, data="data.yaml")) == {"b": DOG}
    assert objects(open_dataset(tmp_path / "images" / "val", "detection")) == {"b": DOG}


def test_a_yaml_file_kept_apart_from_its_data(tmp_path):
    write(tmp_path / "sets" / "pets", ULTRALYTICS)
    files = {"configs/pets.yaml": f"path: ../sets/pets\ntrain: images/train\nval: images/val\n{NAMES}"}
    assert objects(opened(tmp_path, files, data="configs/pets.yaml")) == {"b": DOG}


def test_a_missing_validation_split_is_not_replaced_by_another(tmp_path):
    with pytest.raises(VcmError, match=r"data\.yaml: `val` \(images/valid\) has no images"):
        opened(
            tmp_path, ULTRALYTICS | {"data.yaml": f"train: images/train\nval: images/valid\n{NAMES}"}, data="data.yaml"
        )


def test_darknet_as_cvat_exports_it(tmp_path):
    files = {"obj.names": "dog\n", "obj.data": "classes = 1\nnames = data/obj.names\nvalid = data/valid.txt\n"}
    for split, stem in (("train", "a"), ("valid", "b")):
        files |= {f"obj_{split}_data/{stem}.jpg": None, f"obj_{split}_data/{stem}.txt": ROW}
        files[f"{split}.txt"] = f"data/obj_{split}_data/{stem}.jpg\n"
    assert objects(opened(tmp_path, files)) == {"a": DOG, "b": DOG}
    for data in ("obj.data", "valid.txt"):
        assert objects(open_dataset(tmp_path / data, "detection")) == {"b": DOG}


@pytest.mark.parametrize(
    "files",
    [
        {"a.jpg": None, "a.txt": ROW, "_darknet.labels": "dog"},
        {"a.jpg": None, "labels/a.txt": ROW, "labels/classes.txt": "dog"},
        {"photos/A.jpg": None, "yolo/a.txt": ROW, "dataset.yml": "names: ['dog']"},
        {"JPEGImages/a.jpg": None, "labels/a.txt": ROW, "voc.names": "dog"},
    ],
)
def test_yolo_as_people_arrange_it(tmp_path, files):
    assert list(objects(opened(tmp_path, files)).values()) == [DOG]


def test_each_folder_has_its_own_class_list(tmp_path):
    files = {f"{day}/{day}.{end}": content for day in "ab" for end, content in (("jpg", None), ("txt", ROW))}
    dataset = opened(tmp_path, files | {"a/classes.txt": "dog\ncat", "b/classes.txt": "cat\ndog"})
    assert objects(dataset) == {"a": DOG, "b": [("cat", BOX)]}
    with pytest.raises(VcmError, match="names the classes otherwise"):
        opened(tmp_path, {"data.yaml": "names: [dog, cat]"})


def test_a_label_file_without_an_image(tmp_path):
    files = ULTRALYTICS | {"classes.txt": "dog", "labels/val/gone.txt": ROW, "images/val/empty.jpg": None}
    with pytest.raises(VcmError, match=r"gone\.txt: labels no image"):
        opened(tmp_path, files)
    dataset = open_dataset(tmp_path, "detection", format="yolo", split="val")
    assert objects(dataset) == {"b": DOG, "empty": []}
    assert "1 image without a label file" in dataset.notes[1] and "gone.txt" in dataset.notes[2]


def test_yolo_splits_that_lack_their_labels_or_their_images(tmp_path):
    files = {"classes.txt": "dog", "images/test/c.jpg": None, "labels/test/c.txt": "", "labels/extra/d.txt": ROW}
    dataset = opened(tmp_path, ULTRALYTICS | files)
    assert objects(dataset) == {"a": DOG, "b": DOG}
    assert "d.txt" in dataset.notes[1] and "images/test/c.jpg" in dataset.notes[2]


def test_an_image_labelled_in_another_format_is_no_background(tmp_path):
    files = images(".", "ab") | {"a.txt": ROW, "classes.txt": "dog", "b.json": labelme("b")}
    with pytest.raises(VcmError, match=r"b\.json: seems to label"):
        opened(tmp_path, files)


def test_a_link_to_a_folder_of_the_same_set_counts_once(tmp_path):
    write(tmp_path, images("run1"))
    (tmp_path / "latest").symlink_to(tmp_path / "run1")
    assert {item.path.parent.name for item in open_dataset(tmp_path, "detection").items} == {"run1"}


def test_voc_lists(tmp_path):
    files = images("VOC2012/JPEGImages", "abc") | {f"VOC2012/Annotations/{stem}.xml": voc() for stem in "abc"}
    lists = {
        "Main/train": "a",
        "Main/val": "c\nb",
        "Main/trainval": "a\nb\nc",
        "Main/dog_val": "a  1",
        "Layout/val": "a",
    }
    files |= {f"VOC2012/ImageSets/{name}.txt": text for name, text in lists.items()}
    files |= {"VOC2012/ImageSets/Segmentation/val.txt": "a", "VOC2012/ImageSets/Segmentation/train.txt": "b"}
    files |= {f"VOC2012/Segmentation{kind}/{stem}.png": None for kind in ("Class", "Object") for stem in "ab"}
    dataset = opened(tmp_path, files)
    assert [item.path.name for item in dataset.items] == ["b.jpg", "c.jpg"]
    assert dataset.notes == ["other splits, which --split can choose: train, trainval"]
    assert list(objects(open_dataset(tmp_path / "VOC2012/ImageSets/Main/train.txt", "detection"))) == ["a"]
    assert list(objects(open_dataset(tmp_path / "VOC2012/JPEGImages", "detection", split="all"))) == ["a", "b", "c"]
    (item,) = open_dataset(tmp_path, "semantic").items
    assert (item.path.name, item.label_map.parent.name) == ("a.jpg", "SegmentationClass")


def test_a_voc_file_labels_the_image_with_its_own_stem(tmp_path):
    dataset = opened(tmp_path, images(".", "abc") | {"a.xml": voc("dog", "b.jpg"), "b.xml": voc("cat", "c.jpg")})
    assert objects(dataset) == {"a": DOG, "b": [("cat", BOX)]}
    assert "2 XML files gave another <filename>" in dataset.notes[0]
    assert objects(opened(tmp_path, {"renamed.xml": voc("dog", "c.jpg")}))["c"] == DOG
    with pytest.raises(VcmError, match=r"twin\.xml: labels c\.jpg"):
        opened(tmp_path, {"twin.xml": voc("dog", "c.jpg")})


def test_kitti_as_published(tmp_path):
    stems = ["000000", "000001"]
    files = images("training/image_2", stems) | images("training/image_3", stems) | images("testing/image_2", stems)
    files |= {f"training/label_2/{stem}.txt": kitti("Car") for stem in stems}
    files |= {
        f"{split}/calib/{stem}.txt": "P0: " + "7.0e+02 " * 12 for stem in stems for split in ("training", "testing")
    }
    assert [item.path for item in opened(tmp_path, files).items] == [tmp_path / name for name in list(files)[:2]]
    dataset = opened(tmp_path, {"ImageSets/train.txt": stems[0], "ImageSets/val.txt": stems[1]})
    assert (dataset.split, list(objects(dataset))) == ("val", [stems[1]])


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["train/dog/a", "val/dog/b", "val/cat/c", "test/d"], {"b": "dog", "c": "cat"}),
        (["pets/train/dog/a", "pets/test/cat/b"], {"b": "cat"}),
        (["images/dog/a", "images/cat/b"], {"a": "dog", "b": "cat"}),
        (["train/a", "car/b"], {"a": "train", "b": "car"}),
        (["test tube/a", "bullet_train/b"], {"a": "test tube", "b": "bullet_train"}),
        (["n01440764/images/a", "n01443537/images/b"], {"a": "n01440764", "b": "n01443537"}),
        (["dog/a", "dog/b", "cat/c", "preview"], {"a": "dog", "b": "dog", "c": "cat"}),
    ],
)
def test_class_folders(tmp_path, paths, expected):
    assert classes(opened(tmp_path, images(".", paths), "classification")) == expected


@pytest.mark.parametrize("paths", [["train/a", "val/b"], ["train/images/a", "valid/images/b"], ["a", "b", "old/c"]])
def test_folders_that_are_no_classes(tmp_path, paths):
    assert not opened(tmp_path, images(".", paths), "classification").labelled


@pytest.mark.parametrize(
    ("task", "name", "content"),
    [
        ("detection", "_annotations.createml.json", [{"image": "photo1.jpg", "annotations": [{"label": "dog"}]}]),
        ("detection", "export.json", {"photo1.jpg99": {"filename": "photo1.jpg", "regions": []}}),
        ("detection", "list.txt", "images/photo1.jpg 10,5,30,15,0\n"),
        ("detection", "train.csv", "photo1.jpg,10,5,30,15,dog\n"),
        ("detection", "LOC_val_solution.csv", "ImageId,PredictionString\nphoto1,n01440764 1 2 3 4\n"),
        ("detection", "txt/photo1.txt", "10 5 30 5 30 15 10 15 dog 0\n"),
        ("detection", "ann/photo1.jpg.json", {"objects": [{"classTitle": "dog"}]}),
        ("detection", "labels/other.txt", ROW),
        ("detection", "data.yaml", NAMES),
        ("detection", "valid.tfrecord", "?"),
        ("detection", "annotations.json", ""),
        ("segmentation", "masks/photo1.png", None),
        ("segmentation", "PedMasks/photo1_mask.png", None),
        ("semantic", "gtFine/photo1_gtFine_labelIds.png", None),
        ("classification", "answers.txt", "3\n"),
        ("classification", "answers.txt", "dog photo1.jpg\n"),
        ("classification", "val/photo1.xml", voc("n01440764")),
        ("classification", "index.json", {"photo1.jpg": "dog"}),
        ("classification", "images/photo1.txt", "dog"),
        ("tracking", "annotations/images.txt", "1,1,10,5,20,10,1,4,0,0\n"),
    ],
)
def test_labels_that_cannot_be_read_stop_the_run(tmp_path, task, name, content):
    with pytest.raises(VcmError, match=rf"{name}: .*--format images"):
        opened(tmp_path, {"images/photo1.jpg": None, name: content}, task)
    assert not open_dataset(tmp_path, task, format="images").labelled


@pytest.mark.parametrize("task", ["detection", "classification", "tracking"])
def test_what_lies_around_photos_is_not_taken_for_labels(tmp_path, task):
    files = {
        "photo1.jpg": None,
        "face mask.jpg": None,
        "README.txt": "photo1.jpg has a label",
        "photo1.txt": "A dog lies on a sofa in the sun.",
        "photo1.jpg.json": {"title": "photo1.jpg", "geoData": {"latitude": 1.5}},
        "files.txt": "photo1.jpg\nface mask.jpg\n",
        "run.yaml": "task: detection\ncodecs: [jpeg]\n",
        "out/samples.npz": "",
        "out/results.json": {"examples": ["photo1.jpg"], "classes": []},
    }
    assert opened(tmp_path, files, task).describe() == f"no labels: {'1 clip' if task == 'tracking' else '2 images'}"


def test_labels_in_a_second_format(tmp_path):
    write_sample(tmp_path, "coco")
    write_sample(tmp_path, "yolo")
    assert open_dataset(tmp_path, "detection").notes == ["it also holds yolo labels, which --format yolo would use"]
    with pytest.raises(VcmError, match=r"more\.txt: seems to label images that the coco labels leave out"):
        opened(tmp_path, {"images/more.jpg": None, "labels/more.txt": ROW})
    assert len(open_dataset(tmp_path, "detection", format="coco").items) == 3
    assert len(open_dataset(tmp_path, "detection", format="yolo").items) == 4
    with pytest.raises(VcmError, match="holds no voc labels"):
        open_dataset(tmp_path, "detection", format="voc")
    with pytest.raises(UsageError, match="did you mean 'yolo'"):
        open_dataset(tmp_path, "detection", format="yolov8")


@pytest.mark.parametrize("name", ["coco", "voc", "yolo", "cvat", "kitti"])
def test_the_folder_of_images_finds_its_labels(tmp_path, name):
    write_sample(tmp_path, name)
    assert objects(open_dataset(tmp_path / "images", "detection")) == objects(open_dataset(tmp_path, "detection"))


def test_one_image_beside_its_labels(tmp_path):
    with pytest.raises(VcmError, match=r"a\.xml: looks like labels of a\.jpg"):
        opened(tmp_path, {"a.jpg": None, "a.xml": voc()}, data="a.jpg")


def test_a_link_to_labels_that_are_gone(tmp_path):
    (tmp_path / "labels").symlink_to(tmp_path / "unmounted")
    with pytest.raises(VcmError, match="labels: looks like labels"):
        opened(tmp_path, images("images"))
