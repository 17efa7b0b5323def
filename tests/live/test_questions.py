"""Asking an archive: `infer`, `search`, and boxes for a person to see."""

import io
import json
import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest

import vcm
from live_support import NOON, clip, frame, frames
from vcm.data.images import read_image, resize, write_image
from video_samples import write_video

pytestmark = pytest.mark.usefixtures("meter")

TASK = "--task", "detection", "--network", "meter"


@pytest.fixture
def archive(tmp_path):
    """Two cameras, each with two segments of four frames."""
    for camera, name in enumerate(("gate", "yard")):
        vcm.record(clip(8, camera, taken=NOON), tmp_path / "archive" / name, 2)
    return tmp_path / "archive"


@pytest.fixture
def ask(cli):
    def rows(*arguments):
        run = cli("infer", *arguments, *TASK)
        assert (run.status, run.err) == (0, "")
        return json.loads(run.out)

    return rows


def test_asking_again_reads_only_what_is_new(ask, archive, meter):
    rows = ask(archive, "--start", "2027-01-02T12:00:02.5Z", "--end", "2027-01-02T12:00:03Z", "--classes", "person")
    assert [(row["file_name"], row["bbox"][:2], row["frame"], row["time"], row["taken"]) for row in rows] == [
        (f"{name}/20270102T120002.000Z.vcm", [camera, number], number, time, f"2027-01-02T12:00:{time:06.3f}Z")
        for camera, name in enumerate(("gate", "yard"))
        for number, time in ((6, 2.5), (7, 3.0))
    ]
    assert meter == [(camera, number) for camera in (0, 1) for number in (5, 6, 7, 8)]
    everything = ask(archive)
    assert len(everything) == 32 and len(meter) == 16 and all(row in everything for row in rows)
    assert ask(archive, "--classes", "car") == everything[1::2] and ask(archive, "--min-score", 0.5) == everything[::2]
    assert len(list(vcm.analyse(archive, "detection", network="meter", start="2s"))) == 8 and len(meter) == 16
    vcm.record(clip(2, 5, taken="2027-01-02T13:00Z"), archive / "gate")
    shutil.copy(min(archive.glob("yard/*")), min(archive.glob("gate/*")))
    assert ask(archive)[0]["bbox"][0] == 1 and meter[16:] == [(1, 1), (1, 2), (1, 3), (1, 4), (5, 1), (5, 2)]
    ask(archive / "yard", "--decoder", "best")
    assert len(meter) == 30


def test_kept_results_tell_of_damage_again_and_outlast_their_own(cli, archive, meter, private_cache):
    data = bytearray((path := min(archive.glob("gate/*"))).read_bytes())
    data[-10] ^= 1
    path.write_bytes(data)
    first, again = (cli("infer", archive / "gate", *TASK) for _ in range(2))
    first.refused(1, path, "frames 4 to 4 are lost")
    assert again == first and len(meter) == 7
    for kept in (private_cache / "findings").iterdir():
        kept.write_bytes(kept.read_bytes()[:-5])
    assert cli("infer", archive / "gate", *TASK) == first and len(meter) == 14


def test_ordinary_images_and_video_beside_streams(ask, cli, tmp_path):
    write_image(tmp_path / "photos" / "a.png", frame(3, 9))
    write_video(tmp_path / "b.mp4", frames(3, 2), rate=4, ticks=[0, 1, 5])
    (tmp_path / "c.vcm").write_bytes(vcm.encode(frame(4, 7), "machines"))
    rows = ask(tmp_path / "photos", tmp_path / "b.mp4", tmp_path / "c.vcm", "--classes", "person")
    assert [(row["file_name"].rpartition("/")[2], *row["bbox"][:2], row.get("time")) for row in rows] == [
        ("a.png", 3, 9, None),
        *[("b.mp4", 2, number, time) for number, time in ((1, 0), (2, 0.25), (3, 1.25))],
        ("c.vcm", 4, 7, None),
    ]
    assert [row["frame"] for row in ask(tmp_path / "b.mp4", "--start", "1s")] == [3, 3]
    cli("infer", tmp_path / "c.vcm", *TASK, "--end", "1s").refused(1, "single image")
    cli("infer", tmp_path / "photos" / "a.png", "--task", "tracking").refused(1, "a.png", "needs a clip")


@pytest.mark.parametrize("has_an_end", [True, False])
def test_clips_that_follow_each_other_on_a_pipe_go_on(has_an_end):
    first, losses = clip(3), []
    pipe = b"".join([*(first if has_an_end else first[:-1]), *clip(2, 1, quality=6)])
    found = list(vcm.infer_clip(io.BytesIO(pipe), "tracking", network="meter", on_loss=losses.append))
    assert [(number, tracks[0].track_id) for number, tracks in found] == [(1, 1), (2, 1), (3, 1), (4, 2), (5, 2)]
    assert [one.time for one in vcm.decode_clip(pipe, on_loss=id)] == [0, 0.5, 1, 1.5, 2]
    assert len(losses) == (not has_an_end)


def test_the_error_says_which_for_would_serve(cli, tmp_path):
    (stream := tmp_path / "a.vcm").write_bytes(vcm.encode(frame(0, 1), "classification"))
    cli("infer", stream, *TASK).refused(2, "`--for machines`")
    cli("infer", stream, "--task", "detection").refused(1, "`--for machines`", "`--for detection`")


def test_search_gives_the_times_of_its_matches(cli, archive, tmp_path, monkeypatch):
    def thumbnail(image):
        seen.append(1)
        return [vcm.Prediction(0, "embedding", 1, embedding=[*resize(image, vcm.Size(4, 1)).ravel() - 50.0, 100])]

    seen, flags = [], ("--network", "thumbnail", "--skip-head")
    monkeypatch.setattr("vcm.core.registry.make_network", lambda *_: vcm.FunctionNetwork(thumbnail, "retrieval", ["e"]))
    write_image(like := tmp_path / "like.png", frame(1, 7))
    (archive / "still.vcm").write_bytes(vcm.encode(frame(6, 1), "machines"))
    run = cli("search", archive, "--like", like, *flags, "--json")
    best, *others = json.loads(run.out)
    assert best.pop("score") > 0.999 and len(seen) == 8 + 1 + 1
    assert best == {
        "file_name": "yard/20270102T120002.000Z.vcm",
        "frame": 7,
        "time": 3,
        "taken": "2027-01-02T12:00:03.000Z",
    }
    assert [set(row) for row in others if row["file_name"] == "still.vcm"] == [{"file_name", "score"}]
    assert len(others) == 4  # One for each other file, since a second that its neighbour beats is no match.
    (match,) = vcm.SearchIndex(archive, network="thumbnail", skip_head=True).search(like, 1)
    assert match.taken == datetime.fromisoformat(NOON) + timedelta(seconds=3) and len(seen) == 11
    assert "3.000s  2027-01-02T12:00:03.000Z" in cli("search", archive, "--like", like, *flags).out


def test_decode_draws_the_boxes(cli, tmp_path):
    wide = [np.pad(frame(2, number), ((0, 64), (0, 0), (0, 0)), "edge") for number in (14, 18)]
    (stream := tmp_path / "a.vcm").write_bytes(b"".join(vcm.encode_clip(wide, "machines")))
    assert cli("decode", stream, "--boxes", "detection", "--network", "meter", "-o", tmp_path / "out").status == 0
    for path, top in zip(sorted(tmp_path.glob("out/*.png")), (14, 18), strict=True):
        is_coloured = np.ptp(read_image(path), axis=2) > 100
        assert np.flatnonzero(is_coloured[:, 10])[-1] == top + 12
    assert (
        cli(
            "decode", stream, "--boxes", "tracking", "--network", "meter", "--classes", "car", "-o", tmp_path / "out"
        ).status
        == 0
    )
    assert all(np.ptp(read_image(path), axis=2).max() < 100 for path in tmp_path.glob("out/*.png"))
    cli("decode", stream, "--classes", "car", "-o", tmp_path / "a.mp4").refused(2, "needs --boxes")
