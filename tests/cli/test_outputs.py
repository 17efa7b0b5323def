"""What the commands leave in the places that they write to."""

import json
import os
import signal
import sys
import threading
from fractions import Fraction

import pytest

import vcm
from support import synthetic
from vcm.api.search import SearchIndex
from vcm.data.images import write_image
from vcm.data.video.reader import open_clip
from vcm.data.video.writer import write_clip
from video_samples import panning, write_video

FRAMES = panning(4, (64, 32))

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and named pipes")


@pytest.fixture(scope="module")
def clip():
    return b"".join(vcm.encode_clip(FRAMES, "machines", quality=1))


@pytest.fixture(scope="module")
def image():
    return vcm.encode(FRAMES[0], "machines", quality=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_decoding_beside_the_originals_replaces_only_its_own_files(cli, tmp_path, image, clip):
    write_image(tmp_path / "cat.png", synthetic(8, 8))
    write_video(tmp_path / "walk.mp4", FRAMES)
    for name, data in {"cat": image, "walk": clip, "dog": image, "run": clip}.items():
        (tmp_path / f"{name}.vcm").write_bytes(data)
    before = contents(tmp_path)
    for _ in range(2):
        run = cli("decode", tmp_path, "-o", tmp_path)
        first, second = run.err.splitlines()
        assert run.status == 1 and "cat.png is in the way" in first and "walk.mp4 is in the way" in second
    cli("decode", tmp_path / "cat.vcm", "-o", tmp_path).refused(1, "cat.png")
    after = contents(tmp_path)
    assert before.items() <= after.items() and after.keys() - before.keys() == {"dog.png", "run.mp4"}


def test_a_folder_of_frames_keeps_no_stale_one_and_loses_no_other_file(cli, tmp_path, clip):
    folder = tmp_path / "frames"
    write_clip(folder, enumerate(panning(9), 1), Fraction(25))
    (folder / "notes.txt").write_text("Some words.")
    (tmp_path / "a.vcm").write_bytes(clip)
    assert cli("decode", tmp_path / "a.vcm", "-o", folder).status == 0
    assert sorted(contents(folder)) == [*(f"00000{number}.png" for number in range(1, 5)), "notes.txt"]
    write_image(folder / "000003.png", synthetic(8, 8))
    before = contents(folder)
    cli("decode", tmp_path / "a.vcm", "-o", folder).refused(1, "000003.png")
    assert contents(folder) == before


def test_a_stream_replaces_neither_another_programs_file_nor_another_input(cli, tmp_path, image):
    write_image(tmp_path / "a.png", FRAMES[0])
    (tmp_path / "a.vcm").write_text("Some words.")
    cli("encode", tmp_path, "--for", "machines", "-o", tmp_path).refused(1, "a.vcm is in the way")
    assert (tmp_path / "a.vcm").read_text() == "Some words."
    (tmp_path / "in" / "in").mkdir(parents=True)
    for name in ("in/b.vcm", "in/in/b.vcm"):
        (tmp_path / name).write_bytes(image)
    cli("extract", tmp_path / "in", "--for", "machines", "-o", tmp_path).refused(2, "overwrite")


def test_the_frames_before_a_bad_one_are_kept(cli, tmp_path):
    for number, frame in enumerate(FRAMES):
        write_image(tmp_path / "in" / f"{number}.png", frame)
    (tmp_path / "in" / "3.png").write_bytes(b"nothing")
    cli("encode", tmp_path / "in", "--for", "machines", "--quality", 1, "-o", tmp_path / "a.vcm").refused(1, "3.png")
    assert vcm.info(tmp_path / "a.vcm")["frames"] == 3


@pytest.mark.parametrize("command", [["info"], ["decode", "-o", "a.png"], ["encode", "a.png", "-o"], ["nonsense"]])
def test_no_command_repeats_a_password(cli, command):
    run = cli(*command, "rtsp://user:secret@127.0.0.1:9/secret?key=secret")
    assert run.status == 2 and "secret" not in run.err


def test_nor_is_one_repeated_from_a_mistyped_address(cli, tmp_path):
    run = cli("encode", "user:secret@127.0.0.1:9/a", "-o", tmp_path / "a.vcm")
    assert run.status == 1 and "rtsp://" in run.err and "secret" not in run.err


def test_a_subfolder_that_cannot_be_read_is_a_failure(cli, tmp_path, image, monkeypatch):
    def scandir(folder, usual=os.scandir):
        if str(folder).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return usual(folder)

    (tmp_path / "in" / "locked").mkdir(parents=True)
    (tmp_path / "in" / "a.vcm").write_bytes(image)
    monkeypatch.setattr(os, "scandir", scandir)
    cli("extract", tmp_path / "in", "-o", tmp_path / "out").refused(1, "locked", "left out")
    assert contents(tmp_path / "out") == {"a.vcm": image}


def test_extract_keeps_the_footage_before_a_truncation_and_says_so(cli, tmp_path, clip):
    (tmp_path / "a.vcm").write_bytes(clip[:-12])
    cli("extract", tmp_path / "a.vcm", "-o", tmp_path / "b.vcm").refused(1, "a.vcm", "truncated")
    assert cli("info", tmp_path / "b.vcm").status == 0 and vcm.info(tmp_path / "b.vcm")["frames"] == 3


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.y4m", "frames"])
def test_a_live_clip_plays_while_it_is_written_and_replaces_nothing(tmp_path, name):
    def frames():
        yield from enumerate(panning(30), 1)
        assert open_clip(tmp_path / name).count() >= 20

    write_clip(tmp_path / name, frames(), Fraction(5), is_live=True)
    write_clip(tmp_path / name, enumerate(FRAMES, 1), Fraction(5), is_live=True)
    assert sorted(open_clip(path).count() for path in tmp_path.iterdir()) == [4, 30]


@posix
def test_rows_from_a_pipe_outlast_a_signal(cli, tmp_path, clip, monkeypatch):
    def predictions(*_, **__):
        yield vcm.Findings("pipe", [vcm.Prediction(1, "person", 0.5, frame=1)], 1, 0)
        assert b"person" in (tmp_path / "a.json").read_bytes()
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("vcm.api.analysis.findings_in", predictions)
    os.mkfifo(tmp_path / "pipe")
    cli("infer", tmp_path / "pipe", "--task", "detection", "-o", tmp_path / "a.json").refused(143, "interrupted")
    assert [row["label"] for row in json.loads((tmp_path / "a.json").read_text())] == ["person"]


@posix
def test_a_signal_ends_a_recording_from_a_silent_pipe(cli, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    data, done, target = (
        write_video(tmp_path / "a.y4m", FRAMES, codec="rawvideo").read_bytes(),
        threading.Event(),
        tmp_path / "a.vcm",
    )

    def feed():
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            pipe.write(data)
            while not done.wait(0.05):
                if target.exists() and target.stat().st_size and vcm.info(target)["frames"] == 4:
                    os.kill(os.getpid(), signal.SIGTERM)
                    done.wait()

    threading.Thread(target=feed, daemon=True).start()
    run = cli("encode", tmp_path / "pipe", "--for", "machines", "--quality", 1, "-o", target)
    done.set()
    assert (run.status, run.err, vcm.info(target)["layers"][0]["damage"]) == (0, "", None)


@posix
def test_the_search_index_outlasts_sigterm(tmp_path, image, monkeypatch):
    class Embedder:
        serves, identity = staticmethod(lambda _: True), staticmethod(str)

    def embedded(_, path):
        read.append(path.name)
        if len(read) == 2:
            signal.raise_signal(signal.SIGTERM)
        return FRAMES[0][0, 0]

    read = []
    monkeypatch.setattr(vcm.Model, "network", lambda *_: Embedder)
    monkeypatch.setattr(SearchIndex, "_embedded", embedded)
    for name in "abc":
        (tmp_path / f"{name}.vcm").write_bytes(image)
    usual = signal.signal(signal.SIGTERM, lambda *_: read.append("passed on"))
    try:
        with pytest.raises(KeyboardInterrupt):
            SearchIndex(tmp_path)
    finally:
        signal.signal(signal.SIGTERM, usual)
    SearchIndex(tmp_path)
    assert read == ["a.vcm", "b.vcm", "passed on", "c.vcm"]
