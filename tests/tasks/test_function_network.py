"""A network that is only a function, registered as the example plug-in registers it."""

import json
import runpy
from importlib.metadata import EntryPoint

import numpy as np
import pytest
import torch
from pycocotools import mask as coco_mask

import vcm
from support import ROOT, photo, synthetic
from vcm.core import registry
from vcm.data.images import write_image

EXAMPLE = ROOT / "examples" / "plugin" / "vcm_faces.py"
IMAGE, SIZE = synthetic(40, 20), vcm.Size(40, 20)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    monkeypatch.setitem(registry._registered("network"), "faces", EntryPoint("faces", "vcm_faces:faces", ""))


def test_the_example_of_ten_lines_is_enough_for_an_evaluation(registered, tmp_path):
    assert len([line for line in EXAMPLE.read_text().splitlines() if line]) <= 10
    assert EXAMPLE.read_text() in (ROOT / "docs" / "plugins.md").read_text()
    write_image(tmp_path / "photos" / "astronaut.png", photo("astronaut.png", 256))
    settings = {"task": "detection", "data": tmp_path / "photos", "output": tmp_path / "out", "workers": 1}
    results = vcm.evaluate(network="faces", codecs="jpeg:quality=95,scale=100+3", progress=False, **settings)
    assert [point.metrics["agreement50"] for point in results.curves[0].points] == [pytest.approx(100), 0]


def test_options_and_the_contents_of_files_key_the_cache(registered, tmp_path):
    assert (
        registry.make_network("faces:smallest=30").identity() != registry.make_network("faces:smallest=31").identity()
    )
    identities = []
    for name, content in (("a", "old"), ("a", "new"), ("b", "new")):
        (tmp_path / name).write_text(content)
        identities.append(vcm.FunctionNetwork(len, "detection", ["x"], depends_on=[tmp_path / name]).identity())
    assert identities[0] != identities[1] == identities[2]


def test_so_does_the_functions_source(tmp_path):
    identities = []
    for score in (0.1, 0.2):
        (tmp_path / "own.py").write_text(f"def find(image): return {score}")
        find = runpy.run_path(tmp_path / "own.py")["find"]
        identities.append(vcm.FunctionNetwork(find, "detection", ["x"]).identity())
    assert identities[0] != identities[1]


def test_predictions_are_ranked_and_made_plain_and_the_image_is_safe():
    def find(image):
        image[:] = 1
        mask = coco_mask.encode(np.asfortranarray(image[..., 0]))
        return [vcm.Prediction(np.int64(0), "x", score, torch.ones(4), mask) for score in torch.tensor([0.25, 0.5])]

    network, image = vcm.FunctionNetwork(find, "segmentation", ["x"], long_side=10), IMAGE.copy()
    rows = json.loads(json.dumps([one.to_row() for one in network.predict(image, SIZE)]))
    assert [row["score"] for row in rows] == [0.5, 0.25] and (image == IMAGE).all()
    assert coco_mask.area(network.predict(image[::2, ::2], SIZE)[0].segmentation) == SIZE.pixels
    assert network.seen_size(SIZE) == (10, 5) and network.serves("tracking") and not network.serves("pose")
    with pytest.raises(vcm.UsageError, match="only pictures"):
        network.predict({"features": torch.zeros(1)}, SIZE)


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"score": 1}, "gave a dict"),
        (vcm.Prediction(0, "x", 1), "no bbox"),
        (vcm.Prediction(7, "x", 1, [0, 0, 1, 1]), "category 7"),
        (vcm.Prediction(0, "x", 1, [0, 0, 1]), "x, y, width, height"),
        (vcm.Prediction(0, "x", np.nan, [0, 0, 1, 1]), "not finite"),
        (vcm.Prediction(0, "x", 1, [0, 0, 1, 1], np.ones((20, 40))), "COCO RLE"),
    ],
)
def test_wrong_predictions_are_explained(found, words):
    with pytest.raises(vcm.VcmError, match=words):
        vcm.FunctionNetwork(lambda image: [found], "detection", ["x"]).predict(IMAGE, SIZE)
