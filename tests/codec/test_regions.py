"""Regions: where they come from, and what they do to a toy base."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcm
from vcm.codec.layers.base.regions import OUTSIDE, steered
from vcm.core.registry import make_codec
from vcm.data.images import write_image
from vcm.metrics.picture import psnr

FACE = [70, 20, 90, 100]


@pytest.fixture(scope="module")
def model(toy_base):
    return vcm.Model(toy_base.output)


def written(tmp_path, content):
    (path := tmp_path / "boxes.json").write_text(json.dumps(content))
    return path


def test_they_save_bits_and_keep_what_is_inside(model, astronaut):
    plain, kept = (vcm.encode(astronaut, "machines", quality=5, regions=one, model=model) for one in (None, [FACE]))
    face = np.s_[20:120, 70:160]
    before, after = (psnr(astronaut[face], vcm.decode(one, model=model).pixels[face]) for one in (plain, kept))
    assert len(kept) < 0.7 * len(plain) and after > before - 1
    assert vcm.encode(astronaut, "machines", quality=5, regions=[[-5, -5, 999, 999]], model=model) == plain


@given(st.floats(-50, 300), st.floats(-50, 300), st.floats(0, 1e12), st.integers(0, 2))
def test_every_level_is_open_over_a_box_and_nothing_else_changes(x, y, side, halvings):
    gates = steered(
        [np.ones((1, 3, 128 >> level, 128 >> level), np.float32) for level in range(6)], [(x, y, side, side)], halvings
    )
    for level, gate in enumerate(gates):
        assert np.isin(gate, np.float32([OUTSIDE, 1])).all()
        row, column = (int(start // 2 ** (level + 1 + halvings)) for start in (y, x))
        assert min(row, column) < 0 or max(row, column) >= gate.shape[2] or gate[0, :, row, column].min() == 1


def test_a_detector_finds_them_for_the_classes_asked_for(astronaut):
    people, kites = (vcm.Regions("yolox-nano", name).finder()(astronaut) for name in ("Person", "giraffe"))
    assert people and not kites
    with pytest.raises(vcm.UsageError, match="did you mean 'person'"):
        vcm.Regions("yolox-nano", "persn")
    with pytest.raises(vcm.UsageError, match="gives no regions"):
        vcm.Regions("efficientnet-lite0")


@pytest.mark.parametrize(
    "content",
    [
        [FACE],
        [{"bbox": FACE}, {"bbox": [0, 0, 5, 5], "score": 0.001}],
        [{"file_name": "day/a.vcm", "bbox": FACE}, {"file_name": "a.vcm", "bbox": [1, 1, 1, 1]}],
        [{"file_name": "day\\a.png", "bbox": FACE}, {"file_name": "night/a.png", "bbox": [1, 1, 1, 1]}],
        {"images": [{"id": 7, "file_name": "a.jpg"}], "annotations": [{"image_id": 7, "bbox": FACE}]},
    ],
)
def test_each_kind_of_file(tmp_path, astronaut, content):
    assert vcm.Regions(written(tmp_path, content)).finder("/photos/day/a.png")(astronaut) == [tuple(FACE)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (7, "not a list"),
        ({"boxes": []}, "neither a list"),
        (FACE, "entry 1: a box is"),
        ([FACE, [1, 2, 3]], "entry 2: a box is"),
        ([[1, 2, -3, 4]], "a box is"),
        (["1234"], "a box is"),
        ([[1, 2, float("nan"), 4]], "a box is"),
        ([{"label": "cat"}], "a box is"),
        ([{"bbox": FACE, "score": "high"}], "a score is"),
        ([{"bbox": FACE, "score": float("nan")}], "a score is"),
        ([{"bbox": FACE, "image_id": 3}], "no file_name"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    with pytest.raises(vcm.VcmError, match=rf"boxes\.json: .*{cause}"):
        vcm.Regions(written(tmp_path, content))


def test_a_folder_takes_each_image_s_own_boxes(toy_base, model, cli, astronaut, tmp_path):
    for name in "ab":
        write_image(tmp_path / "in" / f"{name}.png", astronaut)
    rows = [
        {"file_name": "a.vcm", "bbox": box, "label": label}
        for box, label in ((FACE, "person"), ([0, 150, 99, 99], "flag"))
    ]
    command = ("encode", tmp_path / "in", "--for", "machines", "-o", tmp_path / "out", "--model", toy_base.output)
    run = cli(*command, "--regions", written(tmp_path, rows), "--classes", "person")
    assert run.status == 0 and "b.png" in run.err and "no box" in run.err and "a.png" not in run.err
    for name, boxes in (("a", [FACE]), ("b", None)):
        assert (tmp_path / "out" / f"{name}.vcm").read_bytes() == vcm.encode(
            astronaut, "machines", regions=boxes, model=model
        )
    cli(*command, "--regions", tmp_path / "boxes.json", "--classes", "dog").refused(2, "unknown class")
    cli(*command, "--regions", tmp_path / "none.json").refused(1, "none.json", "cannot read")
    cli(*command, "--classes", "dog").refused(2, "needs --regions")
    with pytest.raises(vcm.UsageError, match="as a path"):
        vcm.encode(astronaut, "machines", regions=tmp_path / "boxes.json", model=model)


def test_an_evaluation_keys_its_streams_by_the_regions(toy_base, astronaut):
    options = ("", ",regions=yolox-nano", ",regions=yolox-nano,classes=giraffe")
    codecs = [make_codec(f"vcm:layer=base,model={toy_base.output}{more}") for more in options]
    for codec in codecs:
        codec.prepare("picture", None)
    assert len({json.dumps(codec.identity()) for codec in codecs}) == 3
    assert len(codecs[2].encode(astronaut, {"quality": 4})) < 0.6 * len(codecs[0].encode(astronaut, {"quality": 4}))
