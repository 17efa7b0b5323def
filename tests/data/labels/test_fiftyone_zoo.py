"""Zoo sets, through FiftyOne's own importers on small files in place of its downloads."""

import os

import numpy as np
import pytest
from label_samples import BOX, CORNERS, SIZE, coco, images, objects, write
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels


@pytest.fixture
def zoo(tmp_path, tmp_path_factory, monkeypatch):
    """Like the real one, it gives back a dataset that already has the name."""
    os.environ.setdefault("FIFTYONE_DATABASE_DIR", str(tmp_path_factory.mktemp("database")))
    monkeypatch.setenv("FIFTYONE_DO_NOT_TRACK", "true")
    fiftyone = pytest.importorskip("fiftyone")

    def load(name, split, persistent, dataset_name=None, label_types=("detections",)):
        if fiftyone.dataset_exists(dataset_name or name):
            return fiftyone.load_dataset(dataset_name or name)
        kind = fiftyone.types.COCODetectionDataset if "coco" in name else fiftyone.types.OpenImagesV6Dataset
        dataset = fiftyone.Dataset(dataset_name or name)
        for folder in sorted(tmp_path.iterdir()):
            dataset.add_dir(str(folder), kind, tags=[folder.name], label_types=list(label_types), progress=False)
        return dataset

    monkeypatch.setattr("fiftyone.zoo.load_zoo_dataset", load)
    return tmp_path


def test_coco_gives_the_labels_that_each_task_needs(zoo):
    for split, stem in (("validation", "one"), ("test", "void")):
        labels = coco([stem], id=1, image_id=1, category_id=1, segmentation=[CORNERS], keypoints=[11, 6, 2])
        labels["images"][0]["id"], labels["categories"] = 1, [{"id": 1, "name": "dog"}]
        if split == "test":
            del labels["annotations"]
        write(zoo / split, images("data", [stem]) | {"labels.json": labels})
    boxes = open_dataset("fiftyone-zoo:coco-2017", "detection")
    assert (objects(boxes), boxes.split) == ({"one": [("dog", BOX)]}, "validation")
    assert [note.partition(",")[0] for note in boxes.notes] == ["left out: 1 image of splits without labels"]
    (item,) = open_dataset("fiftyone-zoo:coco-2017", "segmentation").items
    assert coco_mask.area(in_pixels(item, SIZE, True).instances[0].segmentation) == 200
    with pytest.raises(VcmError, match="holds Keypoints"):
        open_dataset("fiftyone-zoo:coco-2017", "pose")


def test_open_images_is_scored_by_its_protocol(zoo):
    def node(name, *children):
        return {"LabelName": name, "Subcategory": children}

    boxes = "ImageID,LabelName,XMin,XMax,YMin,YMax,IsOccluded,IsTruncated,IsGroupOf,IsDepiction,IsInside\n"
    masks = "MaskPath,ImageID,LabelName,BoxXMin,BoxXMax,BoxYMin,BoxYMax\n"
    files = {
        "data/a.jpg": None,
        "metadata/classes.csv": "/m/1,Person\n/m/2,Man\n/m/3,Animal\n/m/4,Dog\n/m/5,Car\n",
        "metadata/segmentation_classes.csv": "/m/2\n",
        "metadata/hierarchy.json": node(
            "Entity", node("Person", node("Man")), node("Animal", node("Dog")), node("Car")
        ),
        "labels/classifications.csv": "ImageID,Source,LabelName,Confidence\na,x,/m/2,1\na,x,/m/3,0\n",
        "labels/detections.csv": f"{boxes}a,/m/2,.25,.75,.25,.75,0,0,0,0,0\na,/m/1,0,.1,0,.1,0,0,1,0,0\n",
        "labels/segmentations.csv": f"{masks}m.png,a,/m/2,.25,.75,.25,.75\n",
        "labels/masks/A/m.png": np.full((20, 40, 3), 255, np.uint8),
    }
    write(zoo / "validation", files)
    for task in ("detection", "segmentation"):
        dataset = open_dataset("fiftyone-zoo:open-images-v6", task)
        (item,) = dataset.items
        assert dataset.protocol == "open-images"
        assert {dataset.categories[number] for number in item.verified} == {"Man", "Person", "Animal", "Dog"}
        masked = task == "segmentation"
        found = [(dataset.categories[one.category], one.crowd, bool(one.segmentation)) for one in item.instances]
        assert found == [("Man", False, masked), ("Person", True, False), ("Person", False, masked)]
