import io
import json

import numpy as np
import pytest
from PIL import Image

from vcm.core.registry import DEFAULT_NETWORKS, make_network
from vcm.data.images import size_of
from vcm.evaluation import demo
from vcm.evaluation.scorer import MODEL_LABEL_SCORE


@pytest.mark.parametrize("has_vvc", [True, False])
def test_the_demo_at_toy_size_says_which_anchor_it_has(cli, tmp_path, monkeypatch, has_vvc):
    anchors = ("vvc:preset=faster,scale=25,qp=27+47", "avif:scale=25,quality=10+60,speed=8", "webp")
    ours = {"BASE": "vcm:layer=base,quality=1+4", "CODECS": ("vcm:quality=1+4",)}
    for name, value in {"PHOTOS": demo.PHOTOS[:1], "ANCHORS": anchors, **ours}.items():
        monkeypatch.setattr(demo, name, value)
    if not has_vvc:
        monkeypatch.setattr("vcm.system.programs._has_encoder", lambda *_: False)
    run = cli("demo", "-o", tmp_path)
    assert run.status == 0 and "Model-labelled" in run.out and "bytes an image" in run.out
    assert ("No VVC encoder was found, so the anchor is avif" in run.out) != has_vvc
    sections = json.loads((tmp_path / "summary.json").read_text())
    assert [section["task"] for section in sections] == list(demo.TASKS)
    used = [{one["anchor"] for one in section["comparisons"]} for section in sections]
    assert used == [{anchors[not has_vvc]}, {anchors[not has_vvc].replace("scale=25", "scale=100")}]
    found = json.loads((tmp_path / "streams" / "coffee.json").read_text())
    assert [rows[0]["label"] for rows in found.values()] == ["espresso", "cup", "cup"]
    assert list(sections[0]["labels"].values())[:2] == ["vcm base", "vcm objects"]
    assert sections[1]["labels"]["vcm:quality=1+4"] == "vcm picture"
    assert [ours["BASE"] in section["labels"] for section in sections] == [True, False]
    lead = (tmp_path / "report.html").read_text().partition("<h1>Rate and accuracy")[0]
    assert lead.count("<figure>") == 5 and "<span>cup " in lead
    for name in ("base", "picture"):
        assert f"{(tmp_path / 'streams' / f'coffee-{name}.vcm').stat().st_size:,} bytes" in lead


def test_the_stock_detector_is_right_about_every_photo():
    network, found = make_network(DEFAULT_NETWORKS["detection"]), []
    for name in demo.PHOTOS:
        image = np.array(Image.open(io.BytesIO(demo._sample(name))).convert("RGB"))
        found.append([one.label for one in network.predict(image, size_of(image)) if one.score >= MODEL_LABEL_SCORE])
    assert found == [["cup", "dining table"], ["person"], ["person"], ["cat"], ["person", "tie"]]
