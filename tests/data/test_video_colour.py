"""Colour, interlacing and crops. The bundled FFmpeg's zimg makes the samples, so it is the reference."""

import shlex
import struct
from fractions import Fraction

import av
import numpy as np
import pytest

from vcm.core.errors import VcmError
from vcm.data.video.reader import ClipOptions, open_clip
from vcm.data.video.writer import write_clip
from vcm.system.programs import find_ffmpeg, run_program
from video_samples import distance, panning, write_video

COLOURS = np.array([[170, 60, 40], [50, 160, 70], [60, 80, 175], [128, 128, 128], [20, 20, 20], [180, 170, 60]])
BARS = COLOURS.astype(np.uint8).repeat(8, 0)[None].repeat(16, 0)


def ffmpeg(target, options, frames, layout="rgb24"):
    height, width = frames[0].shape[-2:] if layout == "gbrpf32le" else frames[0].shape[:2]
    command = f"-v error -f rawvideo -pix_fmt {layout} -s {width}x{height} -i - {options}"
    run_program([find_ffmpeg("libx265"), *shlex.split(command), str(target)], b"".join(f.tobytes() for f in frames))
    return target


def from_light(folder, light, tags):
    """`light` is linear in BT.709's primaries, and 1 is diffuse white."""
    if "arib" in tags:  # As scene light, which zimg scales by 12 if it is told to be approximate.
        light, tags = light * 0.265, tags + ":npl=1000"
        light = light * (light @ (0.2126, 0.7152, 0.0722))[..., None] ** 0.2
    planes = np.moveaxis(light[..., [1, 2, 0]], -1, 0).astype("<f4")
    convert = f"zscale=tin=linear:pin=bt709:min=gbr:rin=full:npl=203:agamma=0:r=limited:{tags},format=yuv444p12le"
    return ffmpeg(folder / "a.mkv", f"-vf {convert} -c:v ffv1", [planes], "gbrpf32le")


@pytest.mark.parametrize(
    "tags",
    [
        "t=smpte2084:p=bt2020:m=bt2020nc",
        "t=smpte2084:p=bt2020:m=ictcp",
        "t=arib-std-b67:p=bt2020:m=bt2020nc",
        "t=arib-std-b67:p=bt2020:m=ictcp",
        "t=bt470m:p=bt2020:m=bt2020nc",
        "t=bt470m:p=smpte432:m=bt709",
        "t=bt470m:p=bt709:m=ycgco",
    ],
)
def test_the_scenes_colours_come_back(tmp_path, tags):
    clip = open_clip(from_light(tmp_path, (BARS / 255) ** 2.2, tags))
    most = 3 if "arib" in tags else 2  # The sample's way through HLG's display light and back is not exact.
    assert [np.abs(next(clip.frames()).astype(int) - BARS).max() <= most for _ in range(2)] == [True, True]


def test_constant_luminance_gives_the_cameras_signal(tmp_path):
    light = (BARS / 255) ** 2.2
    signal = np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099)
    (frame,) = open_clip(from_light(tmp_path, light, "t=2020_12:p=bt709:m=bt2020c")).frames()
    assert np.abs(frame - 255 * signal).max() <= 2


def test_highlights_are_compressed_and_not_clipped(tmp_path):
    light = np.broadcast_to(np.array([0.18, 1, 2, 4, 20]).repeat(8)[None, :, None], (16, 40, 3))
    grey, white, *brighter = next(open_clip(from_light(tmp_path, light, "t=smpte2084:p=bt2020:m=bt2020nc")).frames())[
        0, 4::8, 1
    ].tolist()
    assert abs(grey - 117) <= 1 and 215 < white < brighter[0] < brighter[1] < brighter[2]


@pytest.mark.parametrize("layout", ["yuv420p", "yuv444p10le"])
@pytest.mark.parametrize(("size", "matrix"), [((1280, 720), "bt709"), ((720, 1280), "bt709"), ((720, 576), "bt601")])
def test_untagged_video_is_read_by_its_size(tmp_path, size, matrix, layout):
    frame = np.full((*size[::-1], 3), COLOURS[0], np.uint8)
    path = ffmpeg(tmp_path / "a.y4m", f"-vf scale=out_color_matrix={matrix} -pix_fmt {layout} -strict -1", [frame])
    assert distance(list(open_clip(path).frames()), frame) < 1.5


def test_raw_test_sequences_are_bt601_at_any_size(tmp_path):
    frame = np.full((720, 1280, 3), COLOURS[0], np.uint8)
    path = ffmpeg(tmp_path / "a_1280x720_60.yuv", "-vf scale=out_color_matrix=bt601 -pix_fmt yuv420p", [frame])
    assert distance(list(open_clip(path).frames()), frame) < 1.5


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.y4m"])
def test_high_definition_output_reads_back(tmp_path, name):
    frame = np.full((16, 1280, 3), COLOURS[0], np.uint8)
    write_clip(tmp_path / name, [(1, frame)], Fraction(25))
    assert distance(list(open_clip(tmp_path / name).frames()), frame) < 1.5


def test_an_unknown_matrix_is_named(tmp_path):
    path = write_video(tmp_path / "a.mkv", panning(1), prepare=lambda track: setattr(track, "colorspace", 11))
    with pytest.raises(VcmError, match=r"a\.mkv: its colour matrix.*--matrix"):
        open_clip(path)
    assert open_clip(path, ClipOptions(matrix="bt601")).count() == 1


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_flagged_video_is_deinterlaced(tmp_path, order):
    fields = [np.zeros((32, 96, 3), np.uint8) for _ in range(12)]
    for number, field in enumerate(fields):
        field[:, 6 * number : 6 * number + 12] = COLOURS[0]
    woven, second = [field.copy() for field in fields[::2]], slice(order == "tff", None, 2)
    for frame, field in zip(woven, fields[1::2], strict=True):
        frame[second] = field[second]
    convert = f"-vf scale=out_color_matrix=bt709,format=yuv444p,setfield={order} -flags +ildct -c:v libx264 -qp 1"
    frames, times = zip(*open_clip(ffmpeg(tmp_path / "a.mkv", convert, woven)).timed_frames(), strict=True)
    assert times == tuple(Fraction(number, 25) for number in range(6))
    assert distance(frames, fields[::2]) < distance(woven, fields[::2]) / 4


def with_clean_aperture(path, *box):
    """Adds the box after the H.264 settings. The index is at the file's end, so no offset moves."""
    data, added = path.read_bytes(), struct.pack(">I4s8i", 40, b"clap", *(n for value in box for n in (value, 1)))
    at = data.rindex(b"avcC") - 4
    data = bytearray(data[:at] + added + data[at:])
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        start = data.rindex(name, 0, at) - 4
        struct.pack_into(">I", data, start, struct.unpack_from(">I", data, start)[0] + len(added))
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_the_containers_crop_is_applied(tmp_path, suffix):
    frames = panning(3)
    path = with_clean_aperture(write_video(tmp_path / "whole.mp4", frames), 80, 40, 2, -4)
    if suffix == ".mkv":
        run_program([find_ffmpeg("libx265"), "-i", str(path), "-c", "copy", str(path := tmp_path / "a.mkv")])
    assert distance(list(open_clip(path).frames()), [frame[8:48, 10:90] for frame in frames]) < 3
    assert av.logging.get_level() is None
