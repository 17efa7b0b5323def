"""An evaluation leaks no secret, loses no file of the user's, and maps all deep images alike."""

import json
import shlex
import shutil
import sys

import numpy as np
import pytest
from PIL import Image

import vcm
from evaluation.spots import JPEG, spot
from support import ROOT
from vcm.report.folder import MANIFEST
from vcm.report.privacy import redact, shown_spec
from vcm_anchors.pillow_codecs import Jpeg

SECRET = "s3cretword"


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def leaks(folder, *words):
    return [(name, word) for name, data in contents(folder).items() for word in words if str(word).encode() in data]


class Remote(Jpeg):
    """Puts all its options in its identity, and repeats them when it fails."""

    def __init__(self, url: str, api_key: str, table: str = ""):
        super().__init__((5, 80), (100,))
        self._given = {"server": url, "header": f"Bearer {api_key}", "table": table}

    def identity(self):
        return self._given

    def encode(self, image, point):
        if point["quality"] == 5:
            raise OSError(f"refused {self._given}")
        return super().encode(image, point)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("vvc:preset=faster,qp=22+27", None),
        ("hf:facebook/detr-resnet-50,precision=bfloat16", None),
        ("vcm:model=reports/weights/a.safetensors", None),
        ("vcm:model=/home/a b/x.safetensors+/srv/y.safetensors", "vcm:model=x.safetensors+y.safetensors"),
        (r"onnx:C:\Users\ann\best.onnx,classes=/data/names.txt", "onnx:best.onnx,classes=names.txt"),
        ("mine:token=abc,keyint=4,url=https://ann:pw@host/key", "mine:token=***,keyint=4,url=https://***@host/***"),
        ("command:mine,encode=/bin/sh '/a b/e.sh' -k abc,q=1", "command:mine,encode=sh e.sh ***,q=1"),
        ("command:encode=KEY=abc enc {input},level=abc", "command:encode=***,level=***"),
    ],
)
def test_specs_as_they_are_published(spec, expected):
    assert shown_spec(spec) == (expected or spec) == shown_spec(shown_spec(spec))


def test_no_secret_or_absolute_path_reaches_a_results_folder(evaluate, plug_ins, tmp_path):
    plug_ins["codec"]["remote"], plug_ins["network"]["keyed"] = Remote, lambda token, weights: spot()
    data = shutil.copytree(tmp_path / "data", tmp_path / "Ann Smith" / "data")
    (data / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    (script := data.with_name("copier.py")).write_text("import shutil, sys\nshutil.copy(*sys.argv[1:3])\n")
    copy = f"{sys.executable} -S {shlex.quote(str(script))} {{input}} {{output}} -H 'Bearer: {SECRET}'"
    command = f"command:encode={copy} {{q}},decode={copy},q={tmp_path}/fine.cfg"
    remote = f"remote:url=https://ann:{SECRET}1@127.0.0.1/{SECRET}2?k={SECRET}3,api_key={SECRET}4,table={script}"
    network = f"keyed:token={SECRET}5,weights={script}"
    results = evaluate(data=data, codecs=[command, remote], anchor=remote, network=network, examples=1)
    assert not leaks(tmp_path / "out", SECRET, tmp_path, "Smith", sys.prefix)
    assert "refused" in results.failures[0] and results.dataset.unreadable[0].startswith("data/broken.jpg: ")
    stored = vcm.Results.load(tmp_path / "out")
    assert redact(stored).model_dump() == vcm.Results.load(tmp_path / "out").model_dump()
    again = evaluate(data=data, codecs=[remote, JPEG], network=network, include=tmp_path / "out", output=tmp_path / "b")
    assert [curve.name for curve in again.curves] == ["remote", "jpeg", "command"]


@pytest.mark.parametrize(
    "spec",
    [
        "command:encode=python -c 'import sys; sys.exit(sys.argv[3])' {input} {output} --key=KEY,decode=GOOD,q=1",
        "command:encode=enc --key=KEY {input} {output},decode=GOOD",
        "command:encode=enc --key=KEY {input} {output},encode=GOOD",
        "command:encode=enc {input} {output} --options a=1,pin=KEY,decode=GOOD,q=1",
        "command encode=enc --key=KEY",
        "jpeg:enc --key KEY",
        "comand:encode=enc --key=KEY",
    ],
)
def test_no_secret_reaches_a_message(cli, evaluate, tmp_path, spec):
    spec = spec.replace("KEY", SECRET).replace("GOOD", "cp {input} {output}").replace("python", sys.executable)
    run = cli("eval", "--task", "picture", "--data", tmp_path / "data", "--codec", spec, "--workers", 1, "-o", tmp_path)
    assert run.status and len(run.err.splitlines()) == 1 and SECRET not in run.err + run.out


def test_results_that_were_stored_with_a_secret_make_a_report_without_it(evaluate, tmp_path):
    results, words = evaluate(), ["/opt/enc", f"--key={SECRET}", "{input}", "{output}"]
    spec = f"command:encode={' '.join(words)},q=1"
    results.settings["codecs"], results.curves[0].spec, results.curves[0].identity = [spec], spec, {"encode": words}
    results.save(tmp_path / "old")
    vcm.write_report(tmp_path / "old", tmp_path / "new", anchor=spec)
    assert leaks(tmp_path / "old", SECRET) and not leaks(tmp_path / "new", SECRET, "/opt")


def test_published_results_have_nothing_to_hide():
    for path in ROOT.glob("reports/*/results.json"):
        stored = vcm.Results.load(path)
        curves = [(curve.spec, curve.identity) for curve in stored.curves]
        assert [(curve.spec, curve.identity) for curve in redact(stored).curves] == curves


def test_specs_that_differ_only_in_a_secret_stay_apart(evaluate, plug_ins, tmp_path):
    plug_ins["codec"]["remote"] = Remote
    specs = [f"remote:url=a,api_key={SECRET}{number}" for number in range(2)]
    first, second = evaluate(codecs=specs, anchor=specs[1]).curves
    assert first.spec != second.spec and first.identity != second.identity
    (section,) = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert {one["anchor"] for one in section["comparisons"]} == {second.spec}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_second_run_removes_its_stale_files_and_none_of_the_users(evaluate, tmp_path, has_manifest):
    out = tmp_path / "out"
    evaluate(network=["spot", "spot:level=20"], codecs=[JPEG, "webp:quality=50,scale=100"])
    own = {"notes.txt": b"mine", "figures/detection-spot-map-paper.svg": b"mine", "mpeg/vtm.csv": b"mine"}
    if has_manifest:
        own["figures/detection-spot-agreement.svg"] = b"edited"
    else:
        (out / MANIFEST).unlink()
    for name, content in own.items():
        (out / name).write_bytes(content)
    evaluate()
    evaluate(output=tmp_path / "fresh")
    assert contents(out).keys() == contents(tmp_path / "fresh").keys() | own.keys()
    assert own.items() <= contents(out).items()


@pytest.mark.parametrize("name", ["results.json", "results.csv", "report.html", "summary.json", "samples.npz"])
def test_a_file_of_the_users_stops_the_run_before_any_work(evaluate, calls, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text('[{"epoch": 1}]')
    with pytest.raises(vcm.UsageError, match=f"{name}: vcm did not write this file"):
        evaluate()
    assert contents(tmp_path / "out") == {name: b'[{"epoch": 1}]'} and not calls.encode


def test_an_edited_figure_is_not_drawn_over(evaluate, tmp_path):
    evaluate()
    (tmp_path / "out" / "figures" / "detection-agreement.svg").write_text("edited")
    before = contents(tmp_path / "out")
    for again in (lambda: vcm.write_report(tmp_path / "out", tmp_path / "out"), lambda: evaluate(limit=2)):
        with pytest.raises(vcm.UsageError, match="edited since"):
            again()
        assert contents(tmp_path / "out") == before


def test_deep_images_share_one_range(evaluate, tmp_path, monkeypatch):
    (tmp_path / "deep").mkdir()
    for name, warmest in (("cool", 7500), ("warm", 9000)):
        ramp = np.tile(np.linspace(7000, warmest, 64), (48, 1))
        Image.fromarray(ramp.astype(np.uint16)).save(tmp_path / "deep" / f"{name}.png")
    brightest, encode = [], Jpeg.encode
    monkeypatch.setattr(Jpeg, "encode", lambda *given: brightest.append(given[1].max()) or encode(*given))
    results = evaluate(data=tmp_path / "deep", codecs="jpeg:quality=50,scale=100")
    assert brightest == [64, 255] and "from 7000 to 9000" in results.dataset.notes[-1]
    assert "from 7000 to 9000" in (tmp_path / "out" / "report.html").read_text()
