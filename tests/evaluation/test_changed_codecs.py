"""The cache never gives the results of an earlier codec or network."""

import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import vcm
from evaluation.spots import scores, spot, write_spots
from vcm.data.images import write_image
from vcm.evaluation import scorer
from vcm_anchors.pillow_codecs import Jpeg


@pytest.fixture
def hidden(plug_ins):
    """Settings of the plug-ins `fickle` that no identity tells of, as if a module of theirs held them."""
    state = SimpleNamespace(quality={5: 5, 80: 80}, dim=1, copies=1)

    class Fickle(Jpeg):
        def __init__(self, table: str = "", gain: int = 0):
            super().__init__((5, 80), (100,))
            self._gain = gain

        def encode(self, image, point):
            return super().encode(image, {**point, "quality": state.quality[point["quality"]] + self._gain})

        def decode(self, data):
            return super().decode(data) // state.dim

    class Finder(vcm.PixelNetwork):
        task, categories = "detection", {0: "spot"}

        def identity(self):
            return {"version": 1}

        def predict_pixels(self, image):
            return spot().predict_pixels(image) * state.copies

    plug_ins["codec"]["fickle"], plug_ins["network"]["fickle"] = Fickle, lambda: Finder()
    return state


@pytest.mark.parametrize("fps", [None, 10])
@pytest.mark.parametrize("change", [{"quality": {5: 5, 80: 30}}, {"dim": 4}, {"copies": 9}])
def test_a_changed_plug_in_is_measured_again(evaluate, hidden, tmp_path, change, fps):
    write_image(tmp_path / "data" / "!blank.png", np.zeros((48, 64, 3), np.uint8))
    settings = {"codecs": ["fickle", "answers:precision=6"], "network": "fickle", "fps": fps, "resamples": 0}
    before = scores(evaluate(**settings))
    vars(hidden).update(change)
    assert before != scores(evaluate(**settings)) == scores(evaluate(cache=tmp_path / "fresh", **settings))


def test_a_flat_first_image_vouches_for_no_codec(evaluate, tmp_path, plug_ins):
    class Padded(Jpeg):
        def encode(self, image, point):
            return super().encode(image, point) + bytes(padding * image.any())

    plug_ins["codec"]["padded"], rates = Padded, []
    write_image(tmp_path / "data" / "!blank.png", np.zeros((48, 64, 3), np.uint8))
    for padding in (0, 512):  # noqa: B007
        rates.append(evaluate(codecs="padded:quality=50,scale=100").curves[0].points[0].bpp)
    assert rates[1] == pytest.approx(rates[0] + 1)


def test_an_unchanged_plug_in_codes_one_image_again(evaluate, hidden, calls):
    assert scores(evaluate(codecs="fickle")) == scores(evaluate(codecs="fickle"))
    assert len(calls.encode) == 6 + 2


def test_new_entries_do_not_vouch_for_older_ones(evaluate, hidden, tmp_path):
    evaluate(codecs="fickle")
    hidden.quality = {5: 20, 80: 30}
    write_spots(tmp_path / "other", [(80, 48)])
    evaluate(codecs="fickle", data=tmp_path / "other")
    shutil.copy(tmp_path / "other" / "0.png", tmp_path / "data" / "!first.png")
    assert scores(evaluate(codecs="fickle")) == scores(evaluate(codecs="fickle", cache=tmp_path / "fresh"))


def test_options_that_an_identity_leaves_out_still_count(evaluate, hidden, calls, tmp_path):
    plain, finer = evaluate(codecs=["fickle", "fickle:gain=15"]).curves
    assert plain.points[1].bpp < finer.points[1].bpp
    for text in ("one", "two"):
        (tmp_path / "table.txt").write_text(text)
        calls.encode.clear()
        evaluate(codecs=f"fickle:table={tmp_path / 'table.txt'}")
        assert len(calls.encode) == 6


def test_our_own_codecs_are_checked_once_after_an_edit(evaluate, calls, monkeypatch):
    before = scores(evaluate())
    monkeypatch.setattr(scorer, "source_digest", lambda: "a comment was edited")
    assert before == scores(evaluate()) == scores(evaluate()) and len(calls.encode) == 6 + 2
    encode = Jpeg.encode
    monkeypatch.setattr(Jpeg, "encode", lambda *given: encode(*given) + b"longer")
    monkeypatch.setattr(scorer, "source_digest", lambda: "the encoder was edited")
    assert [bpp for bpp, _ in scores(evaluate())] == pytest.approx([bpp + 48 / 64 / 48 for bpp, _ in before])


def test_a_module_that_a_command_imports_is_edited(evaluate, tmp_path):
    (tmp_path / "coder.py").write_text(
        "import sys, tail\nopen(sys.argv[2], 'wb').write(open(sys.argv[1], 'rb').read() + bytes(tail.LENGTH))\n"
    )
    command, rates = f"{sys.executable} -BS {tmp_path / 'coder.py'} {{input}} {{output}}", []
    for length in (0, 384):
        (tmp_path / "tail.py").write_text(f"LENGTH = {length}\n")
        results = evaluate(codecs=f"command:encode={command},decode={command},q=1", output=tmp_path / str(length))
        rates.append(results.curves[0].points[0].bpp)
    assert rates[1] == pytest.approx(rates[0] + 1)
    page = vcm.write_report([tmp_path / "0", tmp_path / "384"], tmp_path / "both").read_text()
    assert "command [384]" in page
