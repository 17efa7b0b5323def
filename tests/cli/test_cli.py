import errno
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

import vcm
from support import synthetic
from vcm.data.images import read_image, write_image
from vcm.metrics.picture import psnr


def test_help_does_not_import_torch():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "vcm", "--help"], capture_output=True, text=True, check=True
    )
    assert "encode" in imports.stdout and "vcm.cli" in imports.stderr
    assert "torch" not in imports.stderr


def test_one_image_through_every_command(cli, tmp_path, astronaut):
    image, stream, small = tmp_path / "a.png", tmp_path / "a.vcm", tmp_path / "small.vcm"
    write_image(image, astronaut)
    assert cli("encode", image, "-o", stream, "--for", "all", "--quality", 3.5).status == 0
    facts = json.loads(cli("info", stream, "--json").out)
    assert facts["bytes"] == stream.stat().st_size
    assert [(layer["name"], layer["quality"]) for layer in facts["layers"]] == [
        ("scene", 3.5),
        ("objects", 3.5),
        ("base", 3.5),
        ("refinement", 3.5),
    ]
    assert cli("decode", stream, "-o", tmp_path / "b.png").err == ""
    assert psnr(astronaut, read_image(tmp_path / "b.png")) > 30
    cli("extract", stream, "--for", "detection", "-o", small)
    assert "serves: detection, segmentation, tracking" in cli("info", small).out
    cli("decode", small, "-o", tmp_path / "c.png").refused(0, "preview")
    cli("infer", small, "--task", "classification", "-o", tmp_path / "no.json").refused(
        1, small, "no layer for classification"
    )
    assert not (tmp_path / "no.json").exists()
    for task, extra in {"classification": [], "detection": ["bbox"], "segmentation": ["bbox", "segmentation"]}.items():
        cli("infer", stream, "--task", task, "-o", tmp_path / "rows.json")
        rows = json.loads((tmp_path / "rows.json").read_text())
        assert list(rows[0]) == ["file_name", "category_id", "label", "score", *extra]
        assert (
            len(rows) == 1 if task == "classification" else (rows[0]["label"], rows[0]["category_id"]) == ("person", 1)
        )


def test_a_folder_with_awkward_names_and_one_bad_file(cli, tmp_path):
    names = ["a.jpg", "a.png", "-é %d: x.PNG"]
    for seed, name in enumerate(names):
        write_image(tmp_path / "in" / name, synthetic(24, 16, seed))
    for name in ("bad\nname.jpg", "._a.jpg", "Thumbs.db"):
        (tmp_path / "in" / name).write_bytes(b"nothing")
    cli("encode", tmp_path / "in", "-o", tmp_path / "streams", "--for", "picture", "--picture-codec", "vvc").refused(
        1, "name.jpg"
    )
    assert cli("decode", tmp_path / "streams", "-o", tmp_path / "out").status == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"a.jpg.png", "a.png.png", "-é %d: x.png"}


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-9],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: data[:9],
        lambda data: b"",
        lambda data: b"GIF89a",
    ],
)
def test_a_bad_stream_is_one_line_and_no_output(cli, tmp_path, whole_stream, damage):
    (tmp_path / "bad.vcm").write_bytes(damage(whole_stream))
    cli("decode", tmp_path / "bad.vcm", "-o", tmp_path / "out.png").refused(1, "bad.vcm")
    cli("info", tmp_path / "bad.vcm").refused(1, "bad.vcm")
    assert [path.name for path in tmp_path.iterdir()] == ["bad.vcm"]


def test_a_damaged_picture_layer_still_serves_the_heads(whole_stream):
    assert vcm.infer(whole_stream[:-100], "detection") == vcm.infer(whole_stream, "detection")
    assert vcm.extract(whole_stream[:-100], "machines") == vcm.extract(whole_stream, "machines")


@pytest.mark.parametrize(
    "arguments",
    [
        ["encode"],
        ["frobnicate"],
        ["encode", "x", "-o", "y", "--quality", "7"],
        ["encode", "x", "-o", "y", "--for", "fun"],
        ["eval", "--task", "picture"],
    ],
)
def test_bad_usage_is_status_2(cli, arguments):
    cli(*arguments).refused(2)


def test_missing_input_is_status_1(cli, tmp_path):
    cli("encode", tmp_path / "gone.png", "-o", tmp_path / "a.vcm").refused(1, "gone.png")
    cli("eval", "--task", "picture", "--data", tmp_path / "gone", "--codec", "jpeg", "-o", tmp_path).refused(1, "gone")


@pytest.mark.parametrize("command", [["extract", "--for", "detection"], ["infer", "--task", "detection"], ["decode"]])
def test_no_command_overwrites_its_input(cli, tmp_path, whole_stream, command):
    (tmp_path / "a.vcm").write_bytes(whole_stream)
    cli(*command, tmp_path / "a.vcm", "-o", tmp_path / "." / "a.vcm").refused(2, "overwrite")
    assert (tmp_path / "a.vcm").read_bytes() == whole_stream


def test_a_full_disk_keeps_the_old_output(cli, tmp_path, whole_stream, monkeypatch):
    (tmp_path / "a.vcm").write_bytes(whole_stream)
    (tmp_path / "b.vcm").write_bytes(b"old")

    class Full(io.FileIO):
        def write(self, data):
            super().write(data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "open", lambda path, mode="r", **_: Full(path, mode))
    cli("extract", tmp_path / "a.vcm", "--for", "all", "-o", tmp_path / "b.vcm").refused(1, "b.vcm", "No space")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.vcm": whole_stream, "b.vcm": b"old"}


def test_bench_counts_multiply_adds(cli):
    rows = json.loads(cli("bench", "--only", "compute", "--json").out)
    assert [round(row["other"]) for row in rows] == [402, 385]
    assert all(0.5 < row["ratio"] < 1 for row in rows)
