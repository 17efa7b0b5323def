"""Masks, polygons and boxes that cannot lie in their image are refused when the labels are opened."""

import base64
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from label_samples import BOX, CORNERS, SIZE, coco, cvat_image, labelme, objects, opened, voc, write
from pycocotools import mask as coco_mask

from vcm.core.errors import VcmError
from vcm.data.images import read_index_image
from vcm.data.mask_limits import ShapeError, check_outline
from vcm.data.masks import encode_mask, in_pixels

NAN = float("nan")
SHORT = encode_mask(np.ones((5, 5)))["counts"]


def with_mask(segmentation):
    return {"l.json": coco("a", segmentation=segmentation, area=200)}


def cvat(shape):
    return {"l.xml": f"<annotations>{cvat_image('a', shape)}</annotations>"}


def open_images(counts):
    header, row = "ImageID,LabelName,XMin,XMax,YMin,YMax", "a,dog,0,1,0,1"
    masks = f"{header},ImageWidth,ImageHeight,Mask\n{row},40,20,{base64.b64encode(zlib.compress(counts)).decode()}"
    return {"masks.csv": masks, "bbox.csv": f"{header}\n{row}", "labels.csv": "ImageID,LabelName"}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (with_mask({"size": [20, 40], "counts": [100, 4000]}), "run lengths"),
        (with_mask({"size": [20, 40], "counts": [100, 50]}), "run lengths"),
        (with_mask({"size": [20, 40], "counts": [900, -100]}), "run lengths"),
        (with_mask({"size": [20, 40], "counts": SHORT}), "run lengths"),
        (with_mask({"size": [20, 40], "counts": "ooo"}), "run lengths"),
        (with_mask({"size": [40, 20], "counts": [0, 800]}), "20x40 cannot cover"),
        (with_mask({"size": [30_000, 60_000], "counts": [0, 18 * 10**8]}), "size"),
        (with_mask([[0, 0, 1e8, 0, 1e8, 1e8]]), "coordinate"),
        (with_mask([[0, 0, NAN, 0, 9, 9]]), "coordinate"),
        (with_mask([[0, 0, 1e5, 1e5] * 50]), "edges"),
        (with_mask("mask.png"), "neither"),
        ({"l.json": coco("a", bbox=None, segmentation=[[0, 0, 1e8, 0, 1e8, 1e8]])}, "coordinate"),
        ({"l.json": coco("a", bbox=[0, 0, NAN, 5])}, "coordinate"),
        ({"a.json": labelme("a", {"label": "dog", "points": [[0, 0], [1e8, 0], [5, 5]]})}, "coordinate"),
        ({"a.xml": voc(more="<polygon><x>0</x><y>0</y><x>1e8</x><y>0</y><x>5</x><y>5</y></polygon>")}, "coordinate"),
        (cvat('<polygon label="dog" points="0,0;nan,0;5,5"/>'), "coordinate"),
        (cvat('<mask label="dog" left="0" top="0" width="2" height="2" rle="0, 5"/>'), "run lengths"),
        (cvat('<mask label="dog" left="0" top="0" width="9000" height="9000" rle="0, 81000000"/>'), "cannot lie"),
        (open_images(SHORT.encode()), "run lengths"),
        (open_images(b"0" * 2**23), "run lengths"),
    ],
)
def test_they_are_refused(tmp_path, files, cause):
    with pytest.raises(VcmError, match=f"{next(iter(files))}: .*{cause}"):
        opened(tmp_path, {"a.jpg": None} | files, "segmentation")


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([[-1000, -1000, 1000, -1000, 1000, 10, -1000, 10]], 400),
        (np.reshape(CORNERS, (4, 2)).tolist(), 200),
        ({"size": [10, 20], "counts": [100, 100]}, 400),
    ],
)
def test_what_can_be_read_is(tmp_path, outline, area):
    (item,) = opened(tmp_path, {"a.jpg": None} | with_mask(outline), "segmentation").items
    assert coco_mask.area(in_pixels(item, SIZE, True).instances[0].segmentation) == area


def test_a_box_drawn_backwards_and_a_mask_that_is_not_used(tmp_path):
    labels = coco("a", bbox=[30, 15, -20, -10], area=200, segmentation={"size": [20, 40], "counts": [1]})
    assert objects(opened(tmp_path, {"a.jpg": None, "l.json": labels})) == {"a": [("dog", BOX)]}


def test_a_label_map_with_values_that_are_no_indices(tmp_path):
    write(tmp_path, {"a.tif": np.array([[3, -1, 2**31 - 1]], np.int32)})
    assert read_index_image(tmp_path / "a.tif").tolist() == [[3, 65535, 65535]]


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=60)), st.integers(1, 9))
def test_compressed_runs_fit_their_own_mask_and_no_other(mask, more):
    check_outline(rle := encode_mask(mask))
    with pytest.raises(ShapeError):
        check_outline(rle | {"size": [mask.shape[0] + more, mask.shape[1]]})
