"""`onnx:FILE`, on graphs that are built here and on YOLOX-Nano's own export."""

import sys

import numpy as np
import pytest
import torch
from onnx_graphs import ULTRALYTICS, YOLOV5, constant, fed, linear, table
from PIL import Image
from pycocotools import mask as coco_mask
from torchvision import transforms

import vcm
from support import photo, synthetic
from vcm.core.registry import make_network, make_split_network
from vcm.data.images import size_of
from vcm_tasks.yolox import WEIGHTS

# It is halved into the 64 x 64 input, which has 84 cells. Ultralytics pads 16 rows above it, and YOLOX none.
IMAGE = synthetic(128, 64)
BOX = [44, 20, 40, 16]
CENTRED, CORNERS, AT_TOP = [32, 30, 20, 8], [22, 26, 42, 34], [32, 14, 20, 8]
NEARBY = [32.5, 30, 20, 8]
CELL = 64 + 1 * 4 + 2  # Stride 16, row 1, column 2.
RAW = [0, -0.125, np.log(20 / 16), np.log(8 / 16)]
FRACTIONS = [0.5, 28 / 64, 40 / 128, 16 / 64]
RTDETR = {**ULTRALYTICS, "description": "Ultralytics rtdetr-l model"}


def predict(path, keys=""):
    return make_network(f"onnx:{path}{keys}").predict(IMAGE, size_of(IMAGE))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my model.onnx"


DETECTORS = {
    "yolov8": (table(84, [*CENTRED, 0, 0.72], [*NEARBY, 0, 0.5]).T, ULTRALYTICS),
    "yolov8, no metadata": (table(84, [*CENTRED, 0, 0.72]).T, {}),
    "yolov8, an unusual pyramid": (table(9, [*CENTRED, 0, 0.72]).T, ULTRALYTICS),
    "yolov5": (table(252, [*CENTRED, 0.9, 0, 0.8], [*NEARBY, 0.9, 0, 0.5]), YOLOV5),
    "yolov5, no metadata": (table(252, [*CENTRED, 0.9, 0, 0.8]), {}),
    "yolov5, an unusual pyramid": (table(9, [*CENTRED, 0.9, 0, 0.8]), YOLOV5),
    "constant objectness": (table(84, [*CENTRED, 0, 0, 0.72]) + np.eye(7)[4], {}),
    "yolox": (table(84, [*RAW, 0.9, 0.1, 0.8], at=CELL), {}),
    "yolox-decoded": (table(84, [*AT_TOP, 0.9, 0.1, 0.8]), {}),
    "nms built in": (table(300, [*CORNERS, 0.72, 1]), {**ULTRALYTICS, "args": {"nms": True}}),
    "nms not needed": (table(84, [*CORNERS, 0.72, 1]), {**ULTRALYTICS, "end2end": True}),
    "nms not needed, nor stated": (table(300, [*CORNERS, 0.72, 1]), ULTRALYTICS),
    "rtdetr with scores": (table(300, [*FRACTIONS, 0.1, 0.72]), RTDETR),
    "rtdetr with classes": (table(300, [*FRACTIONS, 0.72, 1]), RTDETR),
}


@pytest.mark.parametrize("kind", DETECTORS)
def test_every_layout_gives_the_same_dog(path, kind):
    output, metadata = DETECTORS[kind]
    assert predict(constant(path, output, metadata=metadata)) == [
        vcm.Prediction(1, "dog" if metadata else "1", 0.72, BOX)
    ]
    assert "ultralytics" not in sys.modules


def test_six_columns_of_one_class_are_not_taken_for_finished_detections(path):
    constant(path, table(252, [*CENTRED, 0.9, 1]), metadata={**YOLOV5, "names": ["cat"]})
    assert predict(path) == [vcm.Prediction(0, "cat", 0.9, BOX)]


@pytest.mark.parametrize(
    ("output", "metadata"),
    [
        (table(84, [*CENTRED, 0, 0.72, 1, -1]).T, {**ULTRALYTICS, "task": "segment"}),
        (table(252, [*CENTRED, 0.9, 0, 0.8, 1, -1]), YOLOV5),
        (table(300, [*CORNERS, 0.72, 1, 1, -1]), {**ULTRALYTICS, "task": "segment", "end2end": True}),
    ],
)
def test_masks_are_sums_of_prototypes_cut_to_their_boxes(path, output, metadata):
    prototypes = np.ones((2, 16, 16))
    prototypes[0, :8, :8] = 3
    prototypes[1] = 2
    (found,) = predict(constant(path, output, prototypes, metadata=metadata))
    logits = torch.from_numpy(prototypes[0] - prototypes[1])[None, None]
    expected = np.zeros((64, 128))
    expected[20:36, 44:84] = (
        torch.nn.functional.interpolate(logits, (128, 128), mode="bilinear")[0, 0, 52:68, 44:84] > 0
    )
    assert found.bbox == BOX and (coco_mask.decode(found.segmentation) == expected).all() and expected.sum() > 200
    assert predict(path, ",task=detection")[0].segmentation is None


@pytest.mark.parametrize(
    ("output", "metadata", "keys", "scores"),
    [
        (table(84, [*CENTRED, 0.72, 30, 28, 0.5, 40, 90, 0.25]).T, {"kpt_shape": [2, 3]}, "", (0.5, 0.25)),
        (table(84, [*CENTRED, 0.72, 30, 28, 40, 90]).T, {}, ",keypoints=2x2", (1, 1)),
        (table(300, [*CORNERS, 0.72, 0, 30, 28, 0.5, 40, 90, 0.25]), {"kpt_shape": [2, 3]}, "", (0.5, 0.25)),
    ],
)
def test_keypoints_come_back_to_the_image(path, output, metadata, keys, scores):
    (found,) = predict(constant(path, output, metadata=metadata), keys)
    assert (found.label, found.bbox, found.keypoints) == ("person", BOX, [60, 24, scores[0], 80, 64, scores[1]])


def test_finding_nothing_is_no_error(path):
    for task, outputs in {"pose": [np.zeros((56, 84))], "segment": [np.zeros((8, 84)), np.ones((2, 16, 16))]}.items():
        assert predict(constant(path, *outputs), f",task={task}") == []
    assert predict(constant(path, np.zeros((0, 6)), metadata=ULTRALYTICS)) == []


def test_keys_override_the_metadata_and_change_the_identity(path, tmp_path):
    constant(path, DETECTORS["yolov8"][0], metadata={**ULTRALYTICS, "imgsz": [64, 96]}, shape=("n", 3, "h", "w"))
    (tmp_path / "names.txt").write_text("chat\nchien\n")
    assert make_network(f"onnx:{path}").seen_size(vcm.Size(960, 100)) == (96, 10)
    assert predict(path, f",size=64,classes={tmp_path / 'names.txt'}") == [vcm.Prediction(1, "chien", 0.72, BOX)]
    assert [len(predict(path, keys)) for keys in ("", ",iou=0.99", ",iou=0.99,score=0.6")] == [1, 2, 1]
    keys = ["", ",size=64x96", ",iou=0.5", ",score=0.5", ",mean=0.5+0.4+0.5", ",std=2", ",bgr=true"]
    assert len({str(make_network(f"onnx:{path}{key}").identity()) for key in keys}) == len(keys)


@pytest.mark.parametrize(("kind", "top", "scale"), [("yolov8", 16, 255), ("yolox", 0, 1)])
def test_detectors_are_fed_as_their_libraries_feed_them(path, monkeypatch, kind, top, scale):
    output, metadata = DETECTORS[kind]
    given = fed(make_network(f"onnx:{constant(path, output, metadata=metadata)}"), IMAGE, monkeypatch)
    expected = np.full((64, 64, 3), 114.0)
    expected[top : top + 32] = IMAGE.reshape(32, 2, 64, 2, 3).mean((1, 3))[..., :: -1 if kind == "yolox" else 1]
    assert np.abs(given[0].transpose(1, 2, 0) * scale - expected).max() <= 1


@pytest.mark.parametrize(
    ("metadata", "scaled", "standardise"),
    [({}, 18, True), ({"stride": 32}, 16, True), ({"stride": 1, "task": "classify"}, 16, False)],
)
def test_classifiers_are_fed_as_torchvision_would_feed_them(path, metadata, scaled, standardise):
    weights = np.random.default_rng(0).normal(0, 0.05, (3 * 16 * 16, 7))
    steps = [transforms.Resize(scaled), transforms.CenterCrop(16), transforms.ToTensor()]
    steps += [transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))] * standardise
    logits = transforms.Compose(steps)(Image.fromarray(IMAGE)).flatten().double() @ torch.from_numpy(weights)
    found, best = predict(linear(path, weights, (1, 3, 16, 16), metadata=metadata)), logits.softmax(0).topk(5)
    assert [one.category_id for one in found] == best.indices.tolist()
    assert [one.score for one in found] == pytest.approx(best.values.tolist(), abs=1e-5)
    assert make_network(f"onnx:{path}").multiply_adds(IMAGE) == weights.size


def test_probabilities_are_kept_and_imagenets_background_is_dropped(path):
    found = predict(constant(path, [0.25, 0.75], metadata={**ULTRALYTICS, "task": "classify"}))
    assert found == [vcm.Prediction(1, "dog", 0.75), vcm.Prediction(0, "cat", 0.25)]
    for metadata in ({}, {"names": ["background", "tench", "goldfish", *map(str, range(998))]}):
        assert predict(constant(path, np.eye(1001)[2], metadata=metadata))[0] == vcm.Prediction(1, "goldfish", 1.0)


@pytest.mark.parametrize(
    ("shape", "dtype", "pixel"),
    [
        ((1, 8, 8, 3), np.uint8, [255, 51, 0]),
        ((4, 3, 8, 8), np.float16, [1, 0.2, 0]),
        ((1, 1, 8, 8), np.float32, [106 / 255]),
        ((1, 3, 8, 12), np.float32, [1, 0.2, 0]),
    ],
)
def test_inputs_of_other_kinds(path, monkeypatch, shape, dtype, pixel):
    linear(path, np.ones((np.prod(shape[1:]), 2)), shape, dtype=dtype)
    given = fed(make_network(f"onnx:{path},mean=0,std=1"), np.full((20, 30, 3), (255, 51, 0), np.uint8), monkeypatch)
    assert (given.shape, given.dtype) == (shape, dtype)
    assert (given[-1, 0, 0] if shape[3] == 3 else given[-1, :, 0, 0]) == pytest.approx(pixel, abs=1e-3)


def test_weights_beside_the_file_count_towards_its_identity(tmp_path):
    identities = []
    for value in (1, 2):
        (tmp_path / str(value)).mkdir()
        options = {"save_as_external_data": True, "location": "w.data"}
        linear(tmp_path / str(value) / "m.onnx", np.full((192, 2), value), (1, 3, 8, 8), **options)
        identities.append(make_network(f"onnx:{tmp_path / str(value) / 'm.onnx'}").identity())
    assert identities[0] != identities[1]


@pytest.mark.parametrize(
    ("outputs", "metadata", "keys", "words"),
    [
        ([np.ones((11, 13))], {}, "", r"unknown layout: images \[1, 3, 64, 64\] gives output0 \[1, 11, 13\]"),
        ([np.ones((9, 4)), np.ones((9, 2))], {}, "", r"output0 \[1, 9, 4\], output1 \[1, 9, 2\]"),
        ([np.ones((3, 8, 8))], {}, "", "unknown layout"),
        ([np.full((56, 84), 30)], {}, "", "columns are not those of yolov8"),
        ([np.zeros((9, 7))], {}, ",layout=yolox", "columns are not those of yolox"),
        ([np.zeros((7, 84))], ULTRALYTICS, "", "2 classes are named, but as yolov8 it has 3"),
        ([np.zeros((7, 84))], {**ULTRALYTICS, "task": "obb"}, "", "cannot use the task in its metadata, 'obb'"),
        ([np.zeros((6, 84))], {"names": "__import__('os')"}, "", "cannot use the names"),
        ([np.zeros((6, 84))], ULTRALYTICS, ",task=segmentation", "no outputs for segmentation"),
        ([np.zeros((6, 84))], ULTRALYTICS, ",size=32", "fixed at 64x64"),
        ([np.zeros((300, 6))], {}, "", "classes=FILE"),
        ([np.zeros(3)], {**ULTRALYTICS, "task": "classify"}, "", "names 2 classes, but these weights give 3"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_reason(path, outputs, metadata, keys, words):
    with pytest.raises(vcm.VcmError, match=rf"my model\.onnx: .*{words}"):
        make_network(f"onnx:{constant(path, *outputs, metadata=metadata)}{keys}")


def test_damaged_files_get_one_line(path, cli, photos, tmp_path):
    whole = constant(path, np.zeros((6, 84))).read_bytes()
    with pytest.raises(vcm.VcmError, match="too few layers"):
        make_split_network(f"onnx:{path}")
    for content in (b"", b"PK\3\4 a checkpoint", whole[:-40], None):
        path.unlink() if content is None else path.write_bytes(content)
        arguments = ["--task", "detection", "--data", photos, "--codec", "jpeg", "-o", tmp_path / "out"]
        cli("eval", *arguments, "--network", f"onnx:{path}").refused(1, path)


def test_yolox_nanos_export_agrees_with_our_copy_of_it(path):
    path.write_bytes(WEIGHTS.load())
    image, exported, own = photo("astronaut.png", 416), make_network(f"onnx:{path}"), make_network("yolox-nano")
    theirs, ours = (network.predict(image, size_of(image)) for network in (exported, own))
    assert [one.label for one in theirs] == [one.label for one in ours] and ours[0].label == "person"
    assert np.allclose(*([[one.score, *one.bbox] for one in found] for found in (theirs, ours)), atol=0.05)
    assert exported.multiply_adds(image) == own.multiply_adds(image)
