import json

import pytest

from vcm.evaluation import demo


@pytest.mark.parametrize("has_vvc", [True, False])
def test_the_demo_at_toy_size_says_which_anchor_it_has(cli, tmp_path, monkeypatch, has_vvc):
    anchors = ("vvc:preset=faster,scale=25,qp=27+47", "avif:scale=25,quality=10+60,speed=8", "webp")
    for name, value in {"PHOTOS": ("chelsea.png",), "CODECS": ("vcm:quality=1+4",), "ANCHORS": anchors}.items():
        monkeypatch.setattr(demo, name, value)
    if not has_vvc:
        monkeypatch.setattr("vcm.system.programs._has_encoder", lambda *_: False)
    run = cli("demo", "-o", tmp_path)
    assert run.status == 0 and "Model-labelled" in run.out and "bytes an image" in run.out
    assert ("No VVC encoder was found, so the anchor is avif" in run.out) != has_vvc
    sections = json.loads((tmp_path / "summary.json").read_text())
    assert [section["task"] for section in sections] == list(demo.TASKS)
    assert {one["anchor"] for section in sections for one in section["comparisons"]} == {anchors[not has_vvc]}
    assert json.loads((tmp_path / "streams" / "chelsea.json").read_text())["detection"][0]["label"] == "cat"


def test_every_photo_of_the_demo_is_installed():
    assert all(len(demo._sample(name)) > 50_000 for name in demo.PHOTOS)
