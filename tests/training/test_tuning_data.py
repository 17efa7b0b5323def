"""Fine-tuning's classes, and the images that it holds out."""

import numpy as np
import pytest
from PIL import Image

import vcm
from support import synthetic
from vcm.data.images import read_image, write_image
from vcm.training.tuning import FinetuneSettings
from vcm.training.tuning_data import TuningData
from video_samples import panning, write_video

BRIGHT = np.full((16, 16, 3), 255, np.uint8)


def finds_bright_people(image):
    return [vcm.Prediction(0, "person", 0.9, [2, 2, 8, 8])] * bool(image.min() == 255)


NETWORK = vcm.FunctionNetwork(finds_bright_people, "detection", ["person", "car", "dog"])


def write_set(folder, names, shown, empty=0):
    """An image for each class number in `shown`, named after it, and some that show nothing."""
    (folder / "labels").mkdir(parents=True)
    for number, category in enumerate([*shown, *[None] * empty]):
        stem = f"{'empty' if category is None else names[category]}-{number}"
        write_image(folder / "images" / f"{stem}.png", BRIGHT if category == 0 else synthetic(16, 16, number))
        (folder / "labels" / f"{stem}.txt").write_text("" if category is None else f"{category} 0.5 0.5 0.5 0.5\n")
    (folder / "classes.txt").write_text("\n".join(names))
    return folder


def data_of(folder, **settings):
    return TuningData(FinetuneSettings(task="detection", data=folder, output="x", **settings), "detection", NETWORK)


def kinds(items):
    return sorted(item.path.stem.partition("-")[0] for item in items)


@pytest.mark.parametrize("settings", [{}, {"use_labels": False}, {"format": "images"}])
def test_the_few_images_with_an_object_are_shared_out(tmp_path, settings):
    write_set(tmp_path, ["person"], [0, 0], empty=28)
    data = data_of(tmp_path / "images" if "format" in settings else tmp_path, **settings)
    assert kinds(data.held_out.items) == ["empty"] * 5 + ["person"]
    assert kinds(data.training) == ["empty"] * 23 + ["person"]


def test_each_class_that_is_named_is_held_out_and_trained_on(tmp_path):
    data = data_of(write_set(tmp_path, ["person", "car", "dog"], [0, 0, 2, 2] + [1] * 8), classes="person,dog")
    assert kinds(data.held_out.items) == ["dog", "person"]
    assert kinds(data.training) == ["car"] * 8 + ["dog", "person"]


def test_a_class_that_no_image_shows(tmp_path):
    write_set(tmp_path, ["person", "car", "dog"], [0, 1, 1])
    with pytest.raises(vcm.VcmError, match="no image is labelled with a class to tune for"):
        data_of(tmp_path, classes="dog")
    unlabelled = data_of(tmp_path / "images", classes="dog", format="images")
    assert "no report" in unlabelled.notes[-1] and unlabelled.report_plan("any") is None


@pytest.mark.parametrize("classes", [[], ["car"]])
def test_unmatched_classes_are_named_until_they_are_mapped(tmp_path, classes):
    write_set(tmp_path, ["worker", "car"], [0, 0, 1, 1])
    assert "no class named worker" in data_of(tmp_path, classes=classes).notes[-1]
    assert "worker" not in str(data_of(tmp_path, classes=classes, class_map={"worker": "person"}).notes)


def test_labels_of_other_classes_are_no_obstacle_if_they_are_not_used(tmp_path):
    write_set(tmp_path, ["worker"], [0, 0, 0])
    with pytest.raises(vcm.VcmError, match=r"worker.*class.map"):
        data_of(tmp_path)
    assert not data_of(tmp_path, use_labels=False).report_plan("any").dataset.labelled


@pytest.mark.parametrize(
    ("settings", "greys"), [({}, [0, 64, 191, 255]), ({"sample_range": (7000, 9550)}, [0, 10, 30, 40])]
)
def test_deep_images_share_one_range(tmp_path, settings, greys):
    for name, level in (("cold", 7000), ("warm", 7300)):
        Image.fromarray(np.tile(np.array([level, level + 100], np.uint16), (16, 8))).save(tmp_path / f"{name}.png")
    data = data_of(tmp_path, **settings)
    assert np.unique([item.read() for item in (*data.training, *data.held_out.items)]).tolist() == greys
    assert "--sample-range 7000" in str(data.notes)


def test_a_labelled_clip_gives_its_frames_with_their_own_boxes(sequence):
    data = data_of(sequence)
    items = sorted([*data.training, *data.held_out.items], key=lambda item: item.name)
    assert np.diff([item.instances[0].bbox[0] for item in items]) == pytest.approx([2] * 8)
    assert (items[3].read() == read_image(sequence / "img1" / "000004.png")).all()


def test_frames_of_a_video_are_held_out_in_runs(tmp_path):
    write_video(tmp_path / "yard.mp4", panning(500))
    data = data_of(tmp_path / "yard.mp4")
    numbers = np.array([int(item.name.split()[-1]) for item in data.held_out.items])
    assert len(data.training) + len(numbers) == 100 and 8 <= len(numbers) <= 20
    assert len({(number - 1) // 40 for number in numbers}) <= 2


def test_the_output_may_not_be_the_networks_weights(tmp_path, photos, cli):
    (weights := tmp_path / "mine.safetensors").write_bytes(b"weeks of training")
    network = f"timm:resnet18,weights={weights}"
    cli("finetune", "--for", "machines", "--network", network, "--data", photos, "-o", weights).refused(2, "overwrite")


def test_the_class_map_reaches_the_report(tmp_path, cli):
    data = write_set(tmp_path / "site", ["worker"], [0, 0], empty=2)
    command = ("finetune", "--task", "detection", "--data", data, "--steps", 1, "-o", tmp_path / "a.safetensors")
    run = cli(*command, "--class-map", "worker = person")
    assert run.status == 0, run.err
    scored = vcm.Results.load(tmp_path / "a-report").dataset
    assert not scored.model_labelled and not scored.unmatched_classes
    cli(*command, "--class-map", "worker").refused(2, "worker=person")
    cli(*command, "--class-map", "worker=persn").refused(2, "did you mean 'person'")
