"""The same small dataset in each label format: a dog in the first image, a cat in the second, nothing in the third."""

import json

import numpy as np
from PIL import Image
from scipy.io import savemat

from vcm.core.types import Size
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels

SIZE = Size(40, 20)
BOX = [10, 5, 20, 10]
CORNERS = [10, 5, 30, 5, 30, 15, 10, 15]
YOLO_BOX = "0.5 0.5 0.5 0.5"
OBJECTS = {"one": "dog", "two": "cat"}
STEMS = (*OBJECTS, "void")


def write(root, files):
    """From paths to text, JSON content, pixels, or None for a blank image."""
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None or isinstance(content, np.ndarray):
            Image.fromarray(np.zeros(SIZE[::-1], np.uint8) if content is None else content).save(path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content, ensure_ascii=False), "utf-8")
    return root


def images(folder, stems=STEMS):
    return {f"{folder}/{stem}.jpg": None for stem in stems}


def objects(dataset):
    """Each image's classes and boxes in pixels, without regions to ignore."""
    return {
        item.path.stem: [
            (dataset.categories[one.category], [round(value, 6) for value in one.bbox])
            for one in in_pixels(item, SIZE, False).instances
            if not one.crowd
        ]
        for item in dataset.items
    }


def classes(dataset):
    return {item.path.stem: dataset.categories[item.category] for item in dataset.items}


def opened(root, files, task="detection", data=".", **options):
    return open_dataset(write(root, files) / data, task, **options)


def coco(stems=STEMS, **record):
    return {
        "images": [{"id": stem, "file_name": f"{stem}.jpg", **SIZE._asdict()} for stem in stems],
        "annotations": [
            {"image_id": stem, "category_id": OBJECTS.get(stem, "dog"), "bbox": BOX, **record}
            for stem in stems
            if stem != "void"
        ],
        "categories": [{"id": name, "name": name} for name in OBJECTS.values()],
    }


def voc(name="dog", filename="", more=""):
    box = "<bndbox><xmin>11</xmin><ymin>6</ymin><xmax>30</xmax><ymax>15</ymax></bndbox>"
    drawn = f"<object><name>{name}</name>{box}{more}</object>" if name else ""
    return f"<annotation><filename>{filename}</filename>{drawn}</annotation>"


def cvat_image(stem, shapes, more=""):
    return f'<image name="{stem}.jpg" width="40" height="20" {more}>{shapes}</image>'


def cvat_box(more):
    return f'<box xtl="10" ytl="5" xbr="30" ybr="15" {more}/>'


def labelme(stem, *shapes, **more):
    return {"flags": {}, **more, "shapes": shapes, "imagePath": f"..\\{stem}.jpg", "imageWidth": 40, "imageHeight": 20}


def kitti(name):
    return f"{name} 0.00 0 -1.57 10.00 5.00 30.00 15.00 1.5 1.6 3.9 -0.6 1.7 46.7 -1.59\n"


def _each(pattern, content, empty=""):
    return {pattern.format(stem): content(stem, OBJECTS[stem]) if stem in OBJECTS else empty for stem in STEMS}


def _label_map(index):
    indices = np.zeros(SIZE[::-1], np.uint8)
    indices[5:15, 10:30] = index
    return indices


def _devkit(root, dog, cat):
    write(root, {f"val/ILSVRC2012_val_0000000{number}.JPEG": None for number in (1, 3)})
    write(root, {"data/ILSVRC2012_validation_ground_truth.txt": "2\n2\n1\n"})
    rows = np.array([(1, cat), (2, dog)], [("ILSVRC2012_ID", object), ("WNID", object)])
    savemat(root / "data" / "meta.mat", {"synsets": rows})


def write_sample(root, name):
    """Writes the set in this format, and gives the path of a file of its labels."""
    rectangle = {"shape_type": "rectangle", "points": [[30, 15], [10, 5]]}
    drawn = [cvat_image(stem, cvat_box(f'label="{label}"')) for stem, label in OBJECTS.items()]
    labels = {
        "mot": {"gt/gt.txt": "1,1,10,5,20,10,1,1,1\n2,2,10,5,20,10,1,2,1\n", "gt/labels.txt": "dog\ncat\n"},
        "coco": {"annotations/instances.json": coco()},
        "open-images": {
            "bbox.csv": "ImageID,LabelName,XMin,XMax,YMin,YMax\none,dog,.25,.75,.25,.75\ntwo,cat,.25,.75,.25,.75\n",
            "labels.csv": "ImageID,LabelName,Confidence\nvoid,cat,0\n",
        },
        "voc": _each("Annotations/{}.xml", lambda stem, label: voc(label, f"{stem}.jpg"), voc("")),
        "yolo": _each("labels/{}.txt", lambda _, label: f"{int(label == 'dog')} {YOLO_BOX}\n")
        | {"data.yaml": "names: [cat, dog]\n"},
        "cvat": {"annotations.xml": f"<annotations>{''.join(drawn)}{cvat_image('void', '')}</annotations>"},
        "labelme": _each("images/{}.json", lambda s, label: labelme(s, rectangle | {"label": label}), labelme("void")),
        "kitti": _each("label_2/{}.txt", lambda _, label: kitti(label)),
        "box-table": {
            "images/_annotations.csv": "filename,width,height,class,xmin,ymin,xmax,ymax\n"
            "one.jpg,40,20,dog,10,5,30,15\ntwo.jpg,40,20,cat,10,5,30,15\nvoid.jpg,40,20,,,,,\n"
        },
        "label-maps": {"classes.txt": "ground\ndog\ncat\n"}
        | {f"masks/{stem}.png": _label_map(index) for stem, index in zip(STEMS, (1, 2, 0), strict=True)},
        "label-list": {"labels.txt": "one.jpg dog\ntwo.jpg cat\n"},
        "imagenet-devkit": {"data/ILSVRC2012_validation_ground_truth.txt": ""},
        "class-folders": {"dog/one.jpg": None, "cat/two.jpg": None},
    }[name]
    write(root, labels)
    if name == "imagenet-devkit":
        _devkit(root, "dog", "cat")
    elif name != "class-folders":
        write(root, images("img1" if name == "mot" else "images", OBJECTS if name == "label-list" else STEMS))
    return root / next(iter(labels))
