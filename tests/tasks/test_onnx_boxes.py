"""ONNX detectors whose boxes are not what their shapes and metadata suggest."""

import numpy as np
import pytest
from onnx_graphs import ULTRALYTICS, YOLOV5, constant, fed, table

import vcm
from support import synthetic
from vcm.core.registry import make_network

SIDE = 128
IMAGE = synthetic(2 * SIDE, SIDE)
CENTRED, BOX = [80, 60, 40, 16], [120, 40, 80, 32]  # The image is halved, under 32 rows of padding.
CELLS = [
    (x, y, 3 * stride, 3 * stride)
    for stride in (8, 16, 32)
    for y in range(stride // 2, SIDE, stride)
    for x in range(stride // 2, SIDE, stride)
]
NAMES = {"names": ULTRALYTICS["names"]}


def dense(*rest, anchors=1, box=CENTRED):
    """A box at every cell, of which one is the dog."""
    rows = np.hstack([CELLS * anchors, np.zeros((len(CELLS) * anchors, len(rest)))])
    rows[100] = [*box, *rest]
    return rows


def fractions(rows):
    return np.hstack([rows[:, :4] / SIDE, rows[:, 4:]])


def corners(rows):
    return np.hstack([rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2, rows[:, 4:]])


def network(tmp_path, output, metadata, keys=""):
    path = constant(tmp_path / "best.onnx", output, metadata=metadata, shape=(1, 3, SIDE, SIDE))
    return make_network(f"onnx:{path}{keys}")


ON_RTDETR_DATA = {**ULTRALYTICS, "description": "Ultralytics YOLO11n model trained on /data/rt-detr/data.yaml"}
STRETCHED = [80, 56, 40, 32]
EXPORTS = {
    "yolov8 in fractions": (fractions(dense(0, 0.5)).T, ULTRALYTICS),
    "yolov8 with corners": (corners(dense(0, 0.5)).T, ULTRALYTICS),
    "yolov8 with both": (fractions(corners(dense(0, 0.5))).T, {}),
    "yolov8, transposed": (dense(0, 0.5), ULTRALYTICS),
    "yolov8 for COCO, transposed and bare": (dense(0, 0.5, *[0] * 78), {}),
    "yolov5 in fractions": (fractions(dense(1, 0, 0.5, anchors=3)), YOLOV5),
    "decoded yolox in fractions": (fractions(dense(1, 0, 0.5, box=[80, 28, 40, 16])), NAMES),
    "a list in fractions": (fractions(corners(table(300, [*CENTRED, 0.5, 1]))), ULTRALYTICS),
    "yolov8 beside RT-DETR's data": (dense(0, 0.5).T, ON_RTDETR_DATA),
    "a list beside RT-DETR's data": (corners(table(300, [*CENTRED, 0.5, 1])), ON_RTDETR_DATA),
    "yolov8 named after RT-DETR": (dense(0, 0.5).T, {**ULTRALYTICS, "description": "Ultralytics beats-rtdetr model"}),
    "rtdetr, not named": (fractions(table(300, [*STRETCHED, 0, 0.5])), ULTRALYTICS),
    "rtdetr with classes, not named": (fractions(table(300, [*STRETCHED, 0.5, 1])), ULTRALYTICS),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_each_gives_the_same_box(tmp_path, kind):
    (found,) = network(tmp_path, *EXPORTS[kind]).predict_pixels(IMAGE)
    assert (found.category_id, found.score, found.bbox) == (1, 0.5, BOX)


@pytest.mark.parametrize("unit", [1, SIDE])
def test_keypoints_beside_boxes_in_fractions(tmp_path, unit):
    output = fractions(dense(0.5, 80 / unit, 64 / unit, 0.25)).T
    assert network(tmp_path, output, {"kpt_shape": [1, 3]}).predict_pixels(IMAGE)[0].keypoints == [160, 64, 0.25]


def test_a_list_of_centres_is_not_read_as_corners(tmp_path):
    output = table(300, [*CENTRED, 0.5, 1])
    with pytest.raises(vcm.VcmError, match=r"best\.onnx: .*not corners; add boxes="):
        network(tmp_path, output, ULTRALYTICS).predict_pixels(IMAGE)
    told = network(tmp_path, output, ULTRALYTICS, ",boxes=cxcywh")
    assert told.predict_pixels(IMAGE)[0].bbox == BOX
    assert told.identity() != network(tmp_path, output, ULTRALYTICS).identity()


def test_boxes_that_are_still_offsets_are_refused(tmp_path):
    output = dense(0, 0.5)
    output[:, :4] = np.random.default_rng(0).uniform(0, 15, (len(output), 4))
    with pytest.raises(vcm.VcmError, match="boxes do not lie over the input"):
        network(tmp_path, output.T, ULTRALYTICS)


@pytest.mark.parametrize("size", [(300, 170), (1000, 750), (90, 45)])
def test_yolov5_is_fed_as_opencv_scales_for_it(tmp_path, monkeypatch, size):
    cv2 = pytest.importorskip("cv2")
    image = np.random.default_rng(0).integers(0, 256, (*size[::-1], 3), np.uint8)
    detector = network(tmp_path, dense(1, 0, 0.5, anchors=3), YOLOV5)
    seen = detector.seen_size(vcm.Size(*size))
    expected = cv2.resize(image, seen, interpolation=cv2.INTER_AREA if size[0] > SIDE else cv2.INTER_LINEAR)
    given = fed(detector, image, monkeypatch)[0].transpose(1, 2, 0)[(SIDE - seen.height) // 2 :][: seen.height]
    assert np.abs(255 * given - expected).max() < 1.01


def test_a_crowd_keeps_all_its_sure_boxes(tmp_path):
    places = [(x, y) for x in range(2, SIDE, 4) for y in range(34, 96, 4)]
    rows = [[x - 1, y - 1, x + 1, y + 1, 0.9 if number < 400 else 0.1, 1] for number, (x, y) in enumerate(places)]
    found = network(tmp_path, table(600, *rows), ULTRALYTICS | {"end2end": True}).predict_pixels(IMAGE)
    assert len(found) == 400
