"""An evaluation that costs next to nothing: three tiny images, and plug-ins that need no weights."""

from types import SimpleNamespace

import pytest

import vcm
from evaluation.spots import JPEG, PLUG_INS, write_spots
from vcm.core import registry
from vcm.report import write
from vcm_anchors.pillow_codecs import Jpeg


@pytest.fixture
def plug_ins(monkeypatch):
    """By kind and name. A test may add its own."""
    real, added = registry._registered, {kind: dict(own) for kind, own in PLUG_INS.items()}

    def registered(kind):
        return real(kind) | {name: SimpleNamespace(load=lambda x=x: x) for name, x in added.get(kind, {}).items()}

    monkeypatch.setattr(registry, "_registered", registered)
    return added


@pytest.fixture
def calls(monkeypatch):
    """The points that JPEG encoded, and the streams that it decoded."""
    seen, encode, decode = SimpleNamespace(encode=[], decode=[]), Jpeg.encode, Jpeg.decode
    monkeypatch.setattr(
        Jpeg, "encode", lambda own, image, point: seen.encode.append(point) or encode(own, image, point)
    )
    monkeypatch.setattr(Jpeg, "decode", lambda own, data: seen.decode.append(data) or decode(own, data))
    return seen


@pytest.fixture
def evaluate(tmp_path, plug_ins, monkeypatch):
    """Drawing would take most of the time, and tests/report covers it."""
    monkeypatch.setattr(write, "render_figure", lambda chart: dict.fromkeys(("svg", "pdf"), repr(chart).encode()))
    write_spots(tmp_path / "data", [(64, 48)] * 3)
    places = {"data": tmp_path / "data", "output": tmp_path / "out", "cache": tmp_path / "cache"}
    quick = {"task": "detection", "network": "spot", "codecs": JPEG, "workers": 1, "examples": 0, "progress": False}
    return lambda **settings: vcm.evaluate(**places | quick | settings)
