"""Sets that would get a wrong score in silence if they were taken at their word."""

from types import SimpleNamespace

import numpy as np
import pytest
from label_samples import BOX, CORNERS, SIZE, coco, cvat_box, cvat_image, images, objects, opened, write
from PIL import Image

from support import synthetic
from vcm.core.errors import VcmError
from vcm.data.categories import category_ids, match_classes
from vcm.data.dataset import Dataset, Item
from vcm.data.labels.formats import open_dataset
from video_samples import write_video

SCENE = synthetic(*SIZE)


def detector(names):
    return SimpleNamespace(task="detection", categories=dict(enumerate(names.split())), category_aliases={})


@pytest.mark.parametrize(
    ("theirs", "ours", "renames", "expected"),
    [
        ("pedestrian people car", "pedestrian people car", {}, "pedestrian people car"),
        ("People Pedestrian", "pedestrian people", {}, "people pedestrian"),
        ("a A", "A a", {}, "a A"),
        ("Car car traffic_light", "car Traffic-Light", {}, "car car Traffic-Light"),
        ("pedestrian people", "person", {}, "person person"),
        ("pedestrian people", "pedestrian", {}, "pedestrian ?"),
        ("person car", "pedestrian people car", {}, "? car"),
        ("person people", "pedestrian people", {}, "pedestrian people"),
        ("pedestrian people", "person crowd", {"people": "crowd"}, "person crowd"),
        ("a A Van", "x a car", {"A": "x", "van": "Car"}, "a x car"),
    ],
)
def test_exact_names_match_first(theirs, ours, renames, expected):
    dataset, network = Dataset("set", "coco", [Item("a", "a")], dict(enumerate(theirs.split()))), detector(ours)
    match = match_classes(dataset, network, renames)
    found = [network.categories.get(match.ids.get(number), "?") for number in dataset.categories]
    assert found == expected.split()
    assert match.unmatched == [name for name, own in zip(theirs.split(), found, strict=True) if own == "?"]


def test_classes_are_chosen_by_exact_names_too():
    assert category_ids(["people", "SOFA"], detector("pedestrian people couch")) == {1, 2}


def save_turned(path, pixels, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(pixels).save(path, "PNG", exif=exif)


def test_labels_of_a_tool_that_passes_over_exif(tmp_path):
    save_turned(tmp_path / "quarter.jpg", SCENE, 6)
    save_turned(tmp_path / "half.jpg", SCENE, 3)
    (item,) = opened(tmp_path, {"l.json": coco(["half"])}).items
    assert (item.read() == SCENE[::-1, ::-1]).all()
    dataset = opened(tmp_path, {"l.json": coco(["quarter", "half"])})
    assert all((item.read() == SCENE).all() for item in dataset.items)
    assert "EXIF orientation was set aside for 2 images" in dataset.notes[0]


@pytest.mark.parametrize("tool", ["Label Studio", "a converter"])
def test_labels_drawn_upright_with_the_size_as_stored(tmp_path, tool):
    save_turned(tmp_path / "a.jpg", np.rot90(SCENE), 6)
    scale = (0.5, 2) if tool == "Label Studio" else (1, 1)
    box, outline = ((np.reshape(values, (-1, 2)) * scale).ravel().tolist() for values in (BOX, CORNERS))
    labels = coco("a", bbox=box, segmentation=[outline]) | {"info": {"contributor": tool}}
    labels["images"][0] |= {"width": 20, "height": 40}
    dataset = opened(tmp_path, {"l.json": labels})
    assert (dataset.items[0].read() == SCENE).all() and objects(dataset) == {"a": [("dog", BOX)]}
    assert dataset.items[0].instances[0].segmentation == [CORNERS]


def test_a_label_map_of_the_image_as_stored(tmp_path):
    save_turned(write(tmp_path, {"images/a.jpg": None, "masks/a.png": None}) / "images" / "a.jpg", SCENE, 8)
    assert (open_dataset(tmp_path, "semantic").items[0].read() == SCENE).all()


def test_two_records_for_one_file(tmp_path):
    labels = coco(["one", "again", "two"])
    labels["images"][1]["file_name"] = "one.jpg"
    dataset = opened(tmp_path / "coco", images(".", ["one", "two"]) | {"l.json": labels})
    assert dataset.describe() == "coco labels: 2 images, 2 objects, 2 classes" and "1 record" in dataset.notes[0]
    labels["images"][2]["file_name"] = "video2/one.jpg"
    drawn = cvat_image("one", cvat_box('label="dog"')) + cvat_image("one", "")
    for name, content in {"l.json": labels, "l.xml": f"<annotations>{drawn}</annotations>"}.items():
        with pytest.raises(VcmError, match=rf"{name}: lists .*one\.jpg again"):
            opened(tmp_path / name[2:], {"one.jpg": None, name: content})


@pytest.mark.parametrize("stills", [["folder"], ["a", "b.mp4", "a-thumb", "cover"]])
def test_videos_with_thumbnails(tmp_path, stills):
    for name in ("a.mp4", "b.mp4"):
        write_video(tmp_path / name, [SCENE] * 2)
    write(tmp_path, images(".", stills))
    for task in ("detection", "tracking", "picture"):
        dataset = open_dataset(tmp_path, task)
        assert dataset.describe() == "no labels: 2 clips" and f"left out: {len(stills)} image" in dataset.notes[0]
    with pytest.raises(VcmError, match="holds videos"):
        open_dataset(tmp_path, "classification")
    assert opened(tmp_path, {"l.json": coco(stills)}).format == "coco"


def test_photos_with_a_video_among_them(tmp_path):
    write_video(tmp_path / "a.mp4", [SCENE] * 2)
    dataset = opened(tmp_path, images("."))
    assert dataset.describe() == "no labels: 3 images" and "left out: 1 video" in dataset.notes[0]
