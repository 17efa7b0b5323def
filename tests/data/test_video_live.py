"""Sources that break off, fall silent, state no times, or drift."""

import io
import os
import re
import threading
import time
from fractions import Fraction
from itertools import count, pairwise

import av
import numpy as np
import pytest
from PIL import Image

from vcm.data.video import live
from vcm.data.video.clip import Notice, Shot, with_one_range
from vcm.data.video.reader import ClipOptions, open_clip
from video_samples import distance, panning, write_video
from video_servers import read, request, serving

FRAMES = panning(12)

sees_clean_ends = pytest.mark.skipif(
    not av.__version__.startswith("18."), reason="later FFmpegs end a whole chunked answer as they end a broken one"
)


def dropping(footage, is_up=lambda number: True):
    """A camera whose connection always breaks: the closing chunk never comes."""
    numbers = count()

    def answer(file, done):
        request(file)
        if is_up(next(numbers)):
            file.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (len(footage), footage))

    return answer


def jpeg(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=95)
    return file.getvalue()


def motion_jpeg(connections, interval=0):
    """Each connection ends cleanly."""

    def answer(file, done):
        request(file)
        file.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n")
        file.write(b"Content-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        began = time.monotonic()
        for number, data in enumerate(map(jpeg, next(connections)), 1):
            part = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(data), data)
            file.write(b"%x\r\n%s\r\n" % (len(part), part))
            file.flush()
            time.sleep(max(0, began + number * interval - time.monotonic()))
        file.write(b"0\r\n\r\n")

    return answer


@pytest.fixture
def footage(tmp_path):
    return write_video(tmp_path / "a.ts", FRAMES).read_bytes()


@pytest.mark.parametrize("options", [{}, {"fps": 25}])
def test_a_camera_that_drops_is_joined_again_with_a_gap(footage, options):
    with serving(dropping(footage, lambda number: number != 1)) as host:
        frames, told = read(f"http://{host}/a", 20, **options)
    assert distance([frame.pixels for frame in frames], [*FRAMES, *FRAMES[:8]]) < 4
    steps = [after - one for one, after in pairwise([Fraction(11, 25), *(frame.time for frame in frames[12:])])]
    assert steps[0] >= 3 * live.FIRST_PAUSE_SECONDS and set(steps[1:]) == {Fraction(1, 25)}
    assert all(notice.is_loss for notice in told)
    assert "breaks off after frame 12" in told[0].text and "before frame 13" in told[1].text


@sees_clean_ends
def test_a_chunked_answer_that_is_whole_ends_the_clip(footage):
    def answer(file, done):
        dropping(footage)(file, done)
        file.write(b"0\r\n\r\n")

    with serving(answer) as host:
        frames, told = read(f"http://{host}/a", 20)
    assert (len(frames), told) == (12, [])


@sees_clean_ends
def test_a_source_that_closes_cleanly_and_goes_on_is_joined_again(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "DOUBT_SECONDS", 1)
    parts = [write_video(tmp_path / f"{start}.ts", FRAMES[start : start + 6]).read_bytes() for start in (0, 6)]

    def answer(file, done):
        if parts:
            dropping(parts.pop(0))(file, done)
            file.write(b"0\r\n\r\n")

    with serving(answer) as host:
        frames, (told,) = read(f"http://{host}/a")
    assert distance([frame.pixels for frame in frames], FRAMES) < 4 and "before frame 7" in told.text


def test_a_file_that_is_served_with_no_length_is_read_once(footage):
    with serving(lambda file, _: (request(file), file.write(b"HTTP/1.0 200 OK\r\n\r\n" + footage))) as host:
        assert len(read(f"http://{host}/a")[0]) == 12


def test_the_pauses_double_up_to_a_limit():
    class Waits(list):
        wait = list.append

    for _ in zip(range(8), live._attempts(pauses := Waits(), 1000), strict=False):
        pass
    assert pauses == [0.25, 0.5, 1, 2, 4, 8, 15, 15]


@pytest.mark.parametrize("by", ["stop", "reconnect"])
def test_the_wait_for_a_camera_can_be_ended(footage, by):
    asked_again = threading.Event()
    options = {"stop": asked_again.is_set} if by == "stop" else {"reconnect": 0.3}
    with serving(dropping(footage, lambda number: not number or asked_again.set())) as host:
        frames, (told,) = read(f"http://{host}/a", **options)
    assert len(frames) == 12 and told.is_loss and asked_again.is_set()


@sees_clean_ends
@pytest.mark.parametrize(("second", "wanted"), [(FRAMES[6:], 12), (FRAMES[:6], 6)])
def test_a_clean_end_is_a_cameras_restart_unless_the_same_footage_follows(second, wanted):
    with serving(motion_jpeg(iter([FRAMES[:6], second, second]))) as host:
        frames, told = read(f"http://{host}/a")
    assert distance([frame.pixels for frame in frames], FRAMES[:wanted]) < 4 and len(told) == (wanted == 12)


def test_a_camera_with_no_times_is_timed_on_arrival_though_the_reader_is_busy():
    with serving(motion_jpeg(iter([panning(20)]), 0.1)) as host:
        clip = open_clip(f"http://{host}/a", ClipOptions(reconnect=0))
        time.sleep(1)
        times = [frame.time for frame in clip.timed_frames()]
    assert 7 < clip.rate < 14 and times == pytest.approx(np.arange(20) / 10, abs=0.4)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_file_that_is_poured_into_a_pipe_is_not(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[b"".join(map(jpeg, FRAMES))]).start()
    frames, _ = read(pipe)
    assert len(frames) == 12 and {frame.time for frame in frames} <= {None, *(Fraction(n, 25) for n in range(12))}


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize(("name", "codec", "rate"), [("a.y4m", "rawvideo", 25), ("a.mjpeg", None, 10)])
def test_a_slow_pipe_is_timed_on_arrival_only_if_it_states_no_rate(tmp_path, name, codec, rate):
    def feed():
        with pipe.open("wb", buffering=0) as file:
            for part in parts:
                file.write(part)
                time.sleep(0.1)

    frames = panning(30)
    parts = (
        re.split(b"(?=FRAME)", write_video(tmp_path / name, frames, codec=codec).read_bytes())
        if codec
        else map(jpeg, frames)
    )
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=feed).start()
    clip = open_clip(pipe)
    assert clip.count() == 30 and clip.rate == pytest.approx(rate, rel=0.3)


def mapped(frames):
    shots = list(with_one_range(lambda: (Shot(frame.view) for frame in frames), "camera", None, True))
    return [shot() for shot in shots if isinstance(shot, Shot)], [shot for shot in shots if isinstance(shot, Notice)]


def test_a_live_range_follows_a_scene_that_warms_up_and_recovers_from_a_flash():
    scene = 7000 + np.arange(256, dtype=np.uint16).reshape(16, 16)
    flash = np.where(scene > 7200, scene + 9000, scene)
    frames, told = mapped([scene, scene + 3, *[scene + 600] * 3, flash, *[scene] * 101])
    assert np.abs(frames[1].astype(int) - frames[0] - 3)[:15].max() == 0
    assert (frames[4] == 255).mean() < 0.02 and frames[4].std() > 20
    assert (frames[-1] == frames[0]).all() and len(told) == 2
