import json
import shlex
from fractions import Fraction

import numpy as np
import pytest

from support import SHARED, needs_shared, sliding, synthetic
from vcm.core.errors import VcmError
from vcm.data.images import write_image
from vcm.data.labels.formats import open_dataset
from vcm.data.video.reader import ClipOptions, open_clip
from vcm.data.video.writer import write_clip
from vcm.system.programs import find_ffmpeg, run_program

COLOUR = np.array([200, 60, 30], np.uint8)


def ffmpeg(options, target, frames):
    size = f"{frames[0].shape[1]}x{frames[0].shape[0]}"
    command = f"-v error -f rawvideo -pix_fmt rgb24 -s {size} -r 50 -i - {options}"
    run_program([find_ffmpeg("libx265"), *shlex.split(command), f"file:{target}"], b"".join(map(bytes, frames)))
    return target


def error(clip, frames):
    return np.abs(np.array(list(clip.frames()), int) - frames).mean()


@pytest.mark.parametrize("name", ["a.mp4", "-b: %d é.mkv", "c.y4m", "frames"])
@pytest.mark.parametrize("size", [(64, 48), (33, 17)])
def test_what_is_written_reads_back(tmp_path, name, size):
    frames = [np.full((size[1], size[0], 3), COLOUR // n) for n in (1, 2, 3)]
    write_clip(tmp_path / name, enumerate(frames, 1), Fraction(30))
    clip = open_clip(tmp_path / name)
    assert (clip.size, clip.rate, clip.count()) == (size, 30, 3)
    assert error(clip, frames) < 2.5


@pytest.mark.parametrize("matrix", ["bt709", "bt601"])
@pytest.mark.parametrize("extent", ["tv", "pc"])
def test_colour_tags_are_honoured(tmp_path, matrix, extent):
    frames = [np.full((32, 32, 3), COLOUR)]
    options = f"-vf scale=out_color_matrix={matrix}:out_range={extent} -color_range {extent} -pix_fmt yuv420p -c:v ffv1"
    clip = ffmpeg(options, tmp_path / "a.mkv", frames)
    assert error(open_clip(clip), frames) < 1.5
    assert error(open_clip(clip, ClipOptions(matrix="bt601" if matrix == "bt709" else "bt709")), frames) > 4
    assert error(open_clip(clip, ClipOptions(colour_range="full" if extent == "tv" else "limited")), frames) > 4


def test_rotation_is_honoured(tmp_path):
    frames = [synthetic(64, 32)]
    plain, turned = ffmpeg("-c:v png", tmp_path / "a.mov", frames), tmp_path / "b.mov"
    run_program([find_ffmpeg("libx265"), "-display_rotation", "90", "-i", str(plain), "-c", "copy", str(turned)])
    assert open_clip(turned).size == (32, 64)
    assert error(open_clip(turned), [np.rot90(frames[0])]) == 0


@pytest.mark.parametrize(
    ("name", "layout", "options"),
    [
        ("BasketballPass_128x48_50.yuv", "yuv420p", ClipOptions()),
        ("Campfire_128x48_50fps_10bit_420.yuv", "yuv420p10le", ClipOptions()),
        ("plain.yuv", "yuv420p10le", ClipOptions(50, (128, 48), 10)),
    ],
)
def test_raw_yuv(tmp_path, name, layout, options):
    frames = [np.full((48, 128, 3), COLOUR // n) for n in (1, 2, 3)]
    clip = open_clip(ffmpeg(f"-pix_fmt {layout} -f rawvideo", tmp_path / name, frames), options)
    assert (clip.size, clip.rate) == ((128, 48), 50)
    assert error(clip, frames) < 1.5


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.yuv", bytes(96), "--size"),
        ("a_8x8_25.yuv", bytes(100), "whole number"),
        ("a_8x8_25_444.yuv", bytes(192), "4:2:0"),
        ("a.mp4", b"no video", "not a readable video"),
        ("a.mp4", b"ffconcat version 1.0\nfile other.y4m\n", "not a readable video"),
    ],
)
def test_bad_video_is_named(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.chdir(tmp_path)
    write_clip(tmp_path / "other.y4m", enumerate(sliding(1)), Fraction(30))
    (tmp_path / name).write_bytes(content)
    with pytest.raises(VcmError, match=f"{name}.*{cause}"):
        open_clip(tmp_path / name)


def test_frames_are_in_counting_order_and_of_one_size(tmp_path):
    for number in (2, 10, 1):
        write_image(tmp_path / f"f{number}.png", np.full((4, 4, 3), number, np.uint8))
    assert [frame[0, 0, 0] for frame in open_clip(tmp_path).frames()] == [1, 2, 10]
    write_image(tmp_path / "f11.png", synthetic(5, 4))
    with pytest.raises(VcmError, match=r"f11\.png.*first frame"):
        list(open_clip(tmp_path).frames())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_seqinfo_as_windows_saves_it(tmp_path, encoding):
    write_image(tmp_path / "FRAMES" / "1.png", synthetic(4, 4))
    (tmp_path / "SeqInfo.INI").write_text("[Sequence]\r\nname=café\r\nimDir = 'frames'\r\nframeRate=12,5\r\n", encoding)
    assert (open_clip(tmp_path).rate, open_clip(tmp_path).count()) == (12.5, 1)


@needs_shared
def test_the_sfu_hw_layout(tmp_path):
    labels = SHARED / "mpeg-labels" / "BasketballPass_416x240_50_val.json"
    for image in json.loads(labels.read_text())["images"]:
        write_image(tmp_path / "images" / image["file_name"], np.zeros((240, 416, 3), np.uint8))
    (tmp_path / "annotations").mkdir()
    (tmp_path / "annotations" / labels.name).write_bytes(labels.read_bytes())
    (tmp_path / "seqinfo.ini").write_bytes(labels.with_suffix(".seqinfo.ini").read_bytes())
    dataset = open_dataset(tmp_path, "detection")
    (item,) = dataset.items
    assert (item.clip.rate, len(item.instances), item.instances[-1].frame) == (50, 571, 97)
    assert set(dataset.categories.values()) == {"person", "sports ball", "chair"}


@needs_shared
@pytest.mark.parametrize("folder", ["mot", "mot/ADL-Rundle-6"])
def test_the_mot_sequence(folder):
    (item,) = open_dataset(SHARED / folder, "tracking").items
    assert (item.name, item.clip.size, item.clip.count(), len(item.instances)) == ("ADL-Rundle-6", (960, 540), 120, 764)
