"""The tutorials' commands, as they are written, on small images."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import vcm
from support import ROOT, synthetic
from tasks.onnx_graphs import ULTRALYTICS, constant, table
from vcm.data.images import write_image
from vcm_anchors import vvc


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Saves a page's files and runs its commands, with VVC cut down to four points."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vvc.Vvenc, "points", lambda _: [{"scale": 50, "qp": qp} for qp in (32, 37, 42, 47)])

    def run(name):
        page = (ROOT / "docs" / name).read_text()
        for file, content in re.findall(r"Save this as `(.*?)`.*?```\w+\n(.*?)```", page, re.DOTALL):
            Path(file).write_text(content)
        for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
            arguments = shlex.split(line)[1:]
            done = cli(*arguments, *["--limit", 1] * (arguments[0] == "eval"))
            assert done.status == 0, (line, done.err)
        return page

    return run


def test_evaluating_a_task(follow, photos, tmp_path):
    write_image(tmp_path / "photos" / "other.png", synthetic(64, 48))
    shutil.copy(photos / "astronaut.png", tmp_path / "photos")
    constant(tmp_path / "best.onnx", table(84, [32, 32, 20, 10, 0, 0.9]).T, metadata=ULTRALYTICS)
    follow("tutorial-evaluate.md")
    assert "Agreement by class" in Path("results/report.html").read_text()
    assert [one.name for one in vcm.Results.load("own-results").classes] == ["dog"]
    assert len(list(Path("streams").glob("*.vcm"))) == 2


def test_publishing_a_report(follow, labelled, tmp_path):
    shutil.copytree(labelled, tmp_path / "dataset")
    named = re.findall(r"`((?:report|runs)/.*?)`", follow("tutorial-report.md"))
    assert len(named) == 7 and all(Path(name).exists() for name in named)
    page = Path("report/report.html").read_text()
    assert "paper was imported" in page and "BD-rate against vvc" in page and str(tmp_path) not in page
