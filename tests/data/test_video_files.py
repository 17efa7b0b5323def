"""Video as cameras, phones and recorders write it."""

import io
import pickle
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate

import av
import numpy as np
import pytest
from PIL import Image

from vcm.core.errors import UsageError, VcmError
from vcm.data.video.clip import TimedFrame
from vcm.data.video.decoding import Timeline
from vcm.data.video.detect import content_of, list_videos
from vcm.data.video.reader import ClipOptions, open_clip
from vcm.data.video.writer import write_clip
from video_samples import SIZE, add_track, distance, fill, packet_places, panning, write_video

pytestmark = pytest.mark.filterwarnings("error")

FRAMES = panning(8)
VARYING = list(accumulate([0] + [1] * 4 + [3] * 6 + [20, 1]))


def read(path, **options):
    """The frames, their times, and what was told of them."""
    told = []
    clip = replace(open_clip(path, ClipOptions(**options)), report=told.append)
    frames, times = zip(*clip.timed_frames(), strict=True)
    assert {frame.shape[1::-1] for frame in frames} == {clip.size}
    return list(frames), list(times), told


def jpeg(pixels, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), options.pop("format", "JPEG"), quality=95, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "codec", "kind"),
    [
        ("a.264", "libx264", "h264"),
        ("a.bin", "libx264", "h264"),
        ("a.h265", "libx265", "hevc"),
        ("a.m1v", "mpeg1video", "mpeg1video"),
        ("a.asf", "wmv2", "asf"),
        ("a.3gp", "mpeg4", "3gp"),
        ("a.m2ts", "libx264", "mpegts"),
        ("a.vob", "mpeg2video", "vob"),
        ("a.flv", "flv", "flv"),
        ("no suffix", "libx264", "matroska"),
        ("wrong.png", "libx264", "mp4"),
        ("frames.jpg", "mjpeg", "mjpeg"),
        ("saved.cgi", "mjpeg", "mpjpeg"),
    ],
)
def test_video_is_known_by_content(tmp_path, name, codec, kind):
    path = write_video(tmp_path / name, FRAMES, kind, codec=codec, rate=25 if codec == "mjpeg" else 30)
    frames, _, told = read(path)
    assert (content_of(path), told) == ("video", [])
    assert distance(frames, FRAMES) < 4
    assert open_clip(path).at_true_rate().rate == (25 if codec == "mjpeg" else 30)


@pytest.mark.parametrize("kind", ["png", "ppm"])
def test_one_image_after_another(tmp_path, kind):
    (path := tmp_path / f"a.{kind}").write_bytes(b"".join(jpeg(frame, format=kind) for frame in FRAMES))
    assert content_of(path) == "video" and distance(read(path)[0], FRAMES) == 0


def test_what_is_not_video(tmp_path):
    first, second = map(Image.fromarray, FRAMES[:2])
    exif = Image.Exif()
    exif[0x927C] = jpeg(FRAMES[1])
    images = {
        "motion photo.jpg": jpeg(FRAMES[0]) + write_video(tmp_path / "a.mp4", FRAMES).read_bytes(),
        "preview after.jpg": jpeg(FRAMES[0]) + jpeg(FRAMES[1][:16, :16]),
        "preview inside.jpg": jpeg(FRAMES[0], exif=exif),
        "depth map.jpg": jpeg(FRAMES[0], format="MPO", save_all=True, append_images=[second]),
        "still.mp4": jpeg(FRAMES[0]),
        "still": jpeg(FRAMES[0], format="AVIF"),
        "phone": b"\0\0\0\x18ftypheic",
    }
    others = {"notes.txt": b"Some words.\n" * 400, "a.json": b"[]", "zeros.bin": bytes(4000), "empty": b""}
    for name, data in (images | others).items():
        (tmp_path / name).write_bytes(data)
    first.save(tmp_path / "a.ico")
    assert {name: content_of(tmp_path / name) for name in images} == dict.fromkeys(images, "image")
    assert {name: content_of(tmp_path / name) for name in others} == dict.fromkeys(others)
    assert list_videos(tmp_path) == [tmp_path / "a.mp4"]


@pytest.mark.parametrize("name", ["a.gif", "a.webp", "a.png", "a.avif", "a.tif"])
def test_animations(tmp_path, name):
    first, *rest = map(Image.fromarray, FRAMES[:4])
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=[40, 40, 200, 40], lossless=True)
    frames, times, told = read(tmp_path / name)
    assert (content_of(tmp_path / name), told) == ("animation", [])
    assert distance(frames, FRAMES[:4]) < 4
    assert times == ([None] * 4 if name == "a.tif" else [Fraction(n, 25) for n in (0, 1, 2, 7)])


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_the_real_track_is_read(tmp_path, suffix):
    with av.open(str(path := tmp_path / f"a{suffix}"), "w") as output:
        clips = [panning(1, (128, 128)), panning(8, (32, 32)), FRAMES]
        tracks = [add_track(output, frames[0].shape[1::-1]) for frames in clips]
        for track, frames in zip(tracks, clips, strict=True):
            fill(output, track, frames)
    frames, _, (told,) = read(path)
    assert distance(frames, FRAMES) < 4 and "track 3 of its 3" in told.text
    frames, _, told = read(path, track=2)
    assert (frames[0].shape, told) == ((32, 32, 3), [])
    with pytest.raises(UsageError, match="no track 4"):
        open_clip(path, ClipOptions(track=4))


def test_a_cover_is_no_video(tmp_path):
    with av.open(str(path := tmp_path / "a.mp4"), "w") as output:
        cover = add_track(output, codec="mjpeg")
        cover.disposition = av.stream.Disposition.attached_pic
        sound = output.add_stream("aac", 8000, layout="mono")
        fill(output, cover, FRAMES[:1])
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 4096), np.float32), "fltp", "mono")
        silence.sample_rate = 8000
        output.mux([*sound.encode(silence), *sound.encode(None)])
    with pytest.raises(VcmError, match=r"a\.mp4: holds no video"):
        open_clip(path)


def test_a_tag_in_a_legacy_code_page(tmp_path):
    path = write_video(tmp_path / "a.mkv", FRAMES, prepare=lambda track: track.metadata.update(title="cam#ra"))
    path.write_bytes(path.read_bytes().replace(b"cam#ra", "caméra".encode("cp1252")))
    assert open_clip(path).count() == 8


@pytest.mark.parametrize(("name", "reordered"), [("a.mp4", 0), ("a.mp4", 2), ("a.mkv", 2), ("a.ts", 2), ("a.avi", 0)])
def test_a_varying_rate(tmp_path, name, reordered):
    path = write_video(tmp_path / name, panning(13), ticks=VARYING, bf=str(reordered))
    assert read(path)[1] == [Fraction(tick, 25) for tick in VARYING]
    clip = pickle.loads(pickle.dumps(open_clip(path)))
    assert float(13 / clip.at_true_rate().rate) == pytest.approx(VARYING[-1] / 25 + 1 / clip.rate)
    assert open_clip(path, ClipOptions(fps=10)).at_true_rate().rate == 10


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
def test_reordered_frames_keep_a_steady_rate(tmp_path, name):
    path = write_video(tmp_path / name, panning(13), bf="2", g="30")
    assert read(path)[1] == [Fraction(tick, 25) for tick in range(13)]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_times_are_written(tmp_path, name):
    times = [Fraction(tick, 25) for tick in VARYING]
    write_clip(tmp_path / name, enumerate(map(TimedFrame, panning(13), times), 1), Fraction(10))
    assert read(tmp_path / name)[1] == times
    with av.open(str(tmp_path / name)) as container:
        assert container.duration / av.time_base == pytest.approx(times[-1] + 0.1)
    with pytest.warns(UserWarning, match="Y4M"):
        write_clip(tmp_path / "a.y4m", enumerate(map(TimedFrame, panning(13), times), 1), Fraction(10))
    assert (open_clip(tmp_path / "a.y4m").rate, open_clip(tmp_path / "a.y4m").count()) == (10, 13)


@pytest.mark.parametrize(
    ("stamps", "has_seams", "times"),
    [
        ([7, 8, None, 10], False, [0, 1, 2, 3]),
        ([None, None, 5, 7], False, [0, 1, 2, 4]),
        ([0, 1, 1, 3], False, [0, 1, 1.125, 3]),
        ([8, 9, 0, 2], True, [0, 1, 2, 4]),
        ([0, 1, 99, 100], True, [0, 1, 2, 3]),
        ([0, 1, 99, 100], False, [0, 1, 99, 100]),
    ],
)
def test_times_always_rise(stamps, has_seams, times):
    assert list(map(Timeline(Fraction(1), has_seams).time, stamps)) == times


@pytest.mark.parametrize(("shape", "size"), [("16/11", (140, 64)), ("8/9", (96, 72)), ("1281/1280", SIZE)])
@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_pixels_become_square(tmp_path, name, shape, size):
    def prepare(track):
        track.codec_context.sample_aspect_ratio = Fraction(shape)

    frames, _, told = read(write_video(tmp_path / name, FRAMES, prepare=prepare))
    assert distance(frames[-1], Image.fromarray(FRAMES[-1]).resize(size)) < 4
    assert ["not square" in notice.text for notice in told] == [True] * (size != SIZE)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270, 30])
def test_the_whole_display_matrix(tmp_path, degrees, mirrored):
    def prepare(track):
        track.set_display_rotation(degrees, hflip=mirrored)

    path = write_video(tmp_path / "a.mov", FRAMES[:2], prepare=prepare, codec="png", layout="rgb24")
    turned = np.asarray(Image.fromarray(FRAMES[1]).rotate(degrees, Image.Resampling.BICUBIC, expand=True))
    assert distance(read(path)[0][1], turned[:, ::-1] if mirrored else turned) < 0.1


def test_a_change_of_size_keeps_the_shape_and_is_told(tmp_path):
    wide = panning(6, (192, 64))
    parts = write_video(tmp_path / "a.h264", FRAMES), write_video(tmp_path / "b.h264", wide)
    (tmp_path / "c.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    frames, _, (told,) = read(tmp_path / "c.h264")
    assert len(frames) == 14 and "from 96x64 to 192x64 at frame 9" in told.text
    assert distance(frames[-1][16:48], Image.fromarray(wide[-1]).resize((96, 32))) < 4
    assert not frames[-1][:16].any() and not frames[-1][48:].any()


@pytest.mark.parametrize(
    ("name", "codec", "spoil"),
    [
        ("a.ts", "libx264", lambda data, at, size: data[: at + 188] + data[at + 376 :]),
        ("a.ts", "libx264", lambda data, at, size: data[:at] + data[at + 188 * (size // 184 + 1) :]),
        ("a.ts", "mpeg2video", lambda data, at, size: data[: at + 100] + data[at + 300 :]),
        ("a.mp4", "libx264", lambda data, at, size: data[:at] + bytes(size) + data[at + size :]),
        ("a.avi", "mjpeg", lambda data, at, size: data[: at + 8] + bytes(size - 8) + data[at + size :]),
    ],
)
def test_damage_is_told_and_the_rest_is_kept(tmp_path, name, codec, spoil):
    originals = panning(24)
    path = write_video(tmp_path / name, originals, codec=codec)
    path.write_bytes(spoil(path.read_bytes(), *packet_places(path)[8]))
    frames, times, told = read(path)
    assert told and all(notice.is_loss and name in notice.text for notice in told)
    assert len(frames) >= 20 and times[-1] == Fraction(23, 25)
    assert distance(frames[-12:], originals[-12:]) < 4


@pytest.mark.parametrize("within", [0, 20])
@pytest.mark.parametrize(("name", "muxer"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", None)])
def test_a_truncated_file_is_told(tmp_path, name, muxer, within):
    path = write_video(tmp_path / name, panning(24), muxer=muxer)
    path.write_bytes(path.read_bytes()[: packet_places(path)[14][0] + within])
    frames, _, (told,) = read(path)
    assert len(frames) in (14, 15) and told.is_loss


def test_a_recording_that_starts_between_key_frames(tmp_path):
    path = write_video(tmp_path / "a.ts", panning(18))
    places, data = packet_places(path), path.read_bytes()
    path.write_bytes(data[: places[0][0]] + data[places[2][0] :])
    frames, _, (told,) = read(path)
    assert (len(frames), told.is_loss) == (12, False) and "first 4 frames" in told.text


def test_a_notice_is_a_warning_and_comes_once(tmp_path):
    path = write_video(tmp_path / "a.mkv", panning(24))
    path.write_bytes(path.read_bytes()[: packet_places(path)[14][0]])
    with pytest.warns(UserWarning, match="truncated after frame 14"):
        clip = open_clip(path).at_true_rate()
    assert clip.count() == 14
