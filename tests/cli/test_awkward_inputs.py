"""Trees of folders, odd images and odd clips, through the commands."""

import json
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import vcm
from support import synthetic
from vcm.data.images import read_image, write_image
from vcm.data.video.reader import open_clip
from vcm.system import programs
from video_samples import distance, packet_places, panning, write_video

STRIP = (128, 16)
"""Quick to code, since the detector keeps the shape."""


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_a_tree_is_mirrored_by_every_command(cli, tmp_path, astronaut):
    source, streams = tmp_path / "in", tmp_path / "in" / "streams"
    for name in ("in/monday/1.jpg", "in/tuesday/late/1.jpg", "in/1.png", "elsewhere/2.png"):
        write_image(tmp_path / name, astronaut[:96])
    (source / "monday" / "1.jpg").rename(source / "monday" / "snapshot")
    (source / "linked").symlink_to(tmp_path / "elsewhere")
    (source / "monday" / "up").symlink_to(tmp_path)
    (source / "notes.txt").write_text("Some words.")
    cli("encode", source, "--for", "detection", "-o", streams).refused(0, "left out 1 file", "notes.txt")
    wanted = ["1.vcm", "linked/2.vcm", "monday/snapshot.vcm", "tuesday/late/1.vcm"]
    assert names(streams) == wanted
    assert cli("infer", streams, "--task", "detection", "-o", tmp_path / "a.json").status == 0
    assert sorted({row["file_name"] for row in json.loads((tmp_path / "a.json").read_text())}) == wanted
    assert cli("decode", streams, "-o", tmp_path / "out").status == 0
    assert names(tmp_path / "out") == [name.replace(".vcm", ".png") for name in wanted]
    for _ in range(2):
        assert cli("extract", streams, "--for", "detection", "-o", streams / "small").status == 0
    assert names(streams / "small") == wanted


@pytest.mark.parametrize("flags", [(), ("--fps", 5)])
def test_clips_in_a_tree(cli, tmp_path, flags):
    for number, frame in enumerate(panning(2, STRIP)):
        for folder in ("MOT.1/img1", "loose"):
            write_image(tmp_path / "in" / folder / f"{number}.png", frame)
    (tmp_path / "in" / "MOT.1" / "seqinfo.ini").write_text("[Sequence]\nframeRate=14\n")
    write_video(tmp_path / "in" / "recording.dat", panning(3, STRIP), "mpegts")
    assert cli("encode", tmp_path / "in", "--for", "detection", *flags, "-o", tmp_path / "out").err == ""
    loose = {"loose.vcm": 2} if flags else {"loose/0.vcm": None, "loose/1.vcm": None}
    found = {name: vcm.info(tmp_path / "out" / name).get("frames") for name in names(tmp_path / "out")}
    assert found == {"MOT.1.vcm": 2, "recording.vcm": 3, **loose}


def test_images_beside_a_clips_frames_are_told(cli, tmp_path):
    for name in ("1.png", "more/1.png"):
        write_image(tmp_path / "in" / name, synthetic(*STRIP))
    cli("encode", tmp_path / "in", "--for", "tracking", "-o", tmp_path / "a.vcm").refused(0, "more/1.png")


def test_an_animation_is_a_clip_for_tracking_and_else_an_image_with_a_warning(cli, tmp_path):
    first, *rest = map(Image.fromarray, panning(3, STRIP))
    first.save(source := tmp_path / "a.webp", save_all=True, append_images=rest, duration=50)
    assert cli("encode", source, "--for", "tracking", "-o", tmp_path / "a.vcm").err == ""
    assert [vcm.info(tmp_path / "a.vcm")[key] for key in ("frames", "fps")] == [3, 20]
    cli("encode", source, "--for", "detection", "-o", tmp_path / "a.vcm").refused(0, "a.webp", "several frames")
    assert "frames" not in vcm.info(tmp_path / "a.vcm")


def test_the_sample_range(cli, tmp_path):
    scene = synthetic(48, 32)[..., :1]
    Image.fromarray(scene[..., 0] / np.float32(10) - 10).save(source := tmp_path / "celsius.tif")
    command = ("encode", source, "--for", "picture", "--quality", 5, "-o", tmp_path / "a.vcm")
    cli(*command).refused(0, "celsius.tif", "--sample-range")
    assert cli(*command, "--sample-range", -10, 41).err == ""
    cli("decode", tmp_path / "a.vcm", "-o", tmp_path / "a.png")
    assert distance(read_image(tmp_path / "a.png"), scene / 2) < 3
    cli(*command, "--sample-range", 1, "nan").refused(2, "sample range")


def test_deep_frames_from_a_program_share_one_mapping():
    levels = synthetic(*STRIP)[..., 0]
    levels[0, :2] = 0, 255
    frames = [0 * levels, levels, levels // 2]
    wanted = list(vcm.encode_clip(frames, "tracking"))
    deep = [np.where(frame.any(), 7000 + 2 * frame.astype(np.uint16), 0) for frame in frames]
    with pytest.warns(vcm.VcmWarning, match="7000 to 7510"):
        assert list(vcm.encode_clip(deep, "tracking")) == wanted
    assert list(vcm.encode_clip(deep, "tracking", sample_range=(7000, 7510))) == wanted


def test_a_varying_rate_survives_every_command(cli, tmp_path):
    ticks, whole, small = [0, 1, 2, 5, 8, 11, 12], tmp_path / "a.vcm", tmp_path / "b.vcm"
    source = write_video(tmp_path / "a.mkv", panning(7, STRIP), ticks=ticks)
    assert cli("encode", source, "--quality", 1, "--intra-period", 4, "--frame-step", 2, "-o", whole).err == ""
    assert cli("extract", whole, "--for", "tracking", "-o", small).status == 0
    for stream in (whole, small):
        assert cli("decode", stream, "-o", tmp_path / "b.mp4").status == 0
        times = [frame.time for frame in open_clip(tmp_path / "b.mp4").timed_frames()]
        assert times == pytest.approx([Fraction(tick, 25) for tick in ticks], abs=0.01)
        with av.open(str(tmp_path / "b.mp4")) as container:
            assert container.duration / av.time_base == pytest.approx(0.52, abs=0.01)
        assert vcm.info(stream)["kbps"] == pytest.approx(stream.stat().st_size * 8 / 520, rel=0.02)
    assert vcm.info(vcm.extract(small, "tracking", start=5))["fps"] == pytest.approx(3 / 0.2, rel=0.05)


def test_a_damaged_source_is_coded_and_is_status_1(cli, tmp_path):
    source = write_video(tmp_path / "a.mp4", panning(9, STRIP))
    data, (at, size) = source.read_bytes(), packet_places(source)[5]
    source.write_bytes(data[:at] + bytes(size) + data[at + size :])
    cli("encode", source, "--for", "tracking", "-o", tmp_path / "a.vcm").refused(1, "a.mp4", "damaged", "frame 6")
    assert vcm.info(tmp_path / "a.vcm")["frames"] == 8


def test_a_clip_is_coded_with_no_vvc_encoder(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("VCM_FFMPEG", raising=False)
    monkeypatch.setattr(programs, "_installed_ffmpegs", list)
    source = write_video(tmp_path / "a.mp4", panning(2, STRIP))
    assert cli("encode", source, "--for", "all", "-o", tmp_path / "learned.vcm").status == 0
    assert [frame.is_preview for frame in vcm.decode_clip(tmp_path / "learned.vcm")] == [False, False]
    cli("encode", source, "--picture-codec", "vvc", "-o", tmp_path / "b.vcm").refused(1, "libvvenc")
    choices = vcm.Model.choices
    monkeypatch.setattr(vcm.Model, "choices", lambda *asked: [] if asked[1] == "refinement" else choices(*asked))
    cli("encode", source, "--for", "all", "-o", tmp_path / "a.vcm").refused(0, "no picture layer", "no VVC encoder")
    assert [frame.is_preview for frame in vcm.decode_clip(tmp_path / "a.vcm")] == [True, True]
    cli("encode", source, "--for", "picture", "-o", tmp_path / "b.vcm").refused(1, "libvvenc")
