import json

import pytest

from vcm.evaluation import demo


@pytest.mark.parametrize("has_vvc", [True, False])
def test_the_demo_at_toy_size_says_which_anchor_it_has(cli, tmp_path, monkeypatch, has_vvc):
    anchors = ("vvc:preset=faster,scale=25,qp=27+47", "avif:scale=25,quality=10+60,speed=8", "webp")
    ours = {"BASE": "vcm:layer=base,quality=1+4", "CODECS": ("vcm:quality=1+4",)}
    for name, value in {"PHOTOS": ("astronaut.png",), "ANCHORS": anchors, **ours}.items():
        monkeypatch.setattr(demo, name, value)
    if not has_vvc:
        monkeypatch.setattr("vcm.system.programs._has_encoder", lambda *_: False)
    run = cli("demo", "-o", tmp_path)
    assert run.status == 0 and "Model-labelled" in run.out and "bytes an image" in run.out
    assert ("No VVC encoder was found, so the anchor is avif" in run.out) != has_vvc
    sections = json.loads((tmp_path / "summary.json").read_text())
    assert [section["task"] for section in sections] == list(demo.TASKS)
    assert {one["anchor"] for section in sections for one in section["comparisons"]} == {anchors[not has_vvc]}
    assert json.loads((tmp_path / "streams" / "astronaut.json").read_text())["detection"][0]["label"] == "person"
    assert [ours["BASE"] in section["labels"] for section in sections] == [True, False]
    lead = (tmp_path / "report.html").read_text().partition("<h1>Rate and accuracy")[0]
    assert lead.count("<figure>") == 5 and "<span>person " in lead
    for name in ("base", "picture"):
        assert f"{(tmp_path / 'streams' / f'astronaut-{name}.vcm').stat().st_size:,} bytes" in lead


def test_every_photo_of_the_demo_is_installed():
    assert all(len(demo._sample(name)) > 50_000 for name in demo.PHOTOS)
