"""Cameras and a server as processes on loopback."""

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import av
import imageio_ffmpeg
import pytest

import live_support
import vcm
from live_support import frame, held_port, readings, wait_until
from support import ROOT, photo, sliding
from video_samples import write_video

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="holds a port as only Linux lets it")

CAMERA = "import sys; from vcm.camera.command import main; sys.exit(main())"


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VCM_TOKEN", raising=False)
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(stack):
    def started(log, *command, **options):
        with open(log, "w") as file:
            process = subprocess.Popen(
                list(map(str, command)), stdin=subprocess.PIPE, stderr=file, bufsize=0, **options
            )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    return started


def said(log, words):
    return words in Path(log).read_text()


def relay(stack, port, damage):
    """Gives a port that leads to this one. Each time that `damage` is set, it flips a bit on the way there."""
    listener, done = stack.enter_context(socket.create_server(("127.0.0.1", 0))), threading.Event()

    def pass_on(camera, server):
        while not done.is_set():
            for end in select.select([camera, server], [], [], 0.05)[0]:
                if not (data := bytearray(end.recv(2**16))):
                    return
                if end is camera and damage.is_set():
                    data[-1] ^= 1
                    damage.clear()
                (server if end is camera else camera).sendall(data)

    def run():
        listener.settimeout(0.05)
        while not done.is_set():
            with suppress(OSError), listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
                pass_on(near, far)

    (thread := threading.Thread(target=run)).start()
    stack.callback(thread.join)
    stack.callback(done.set)
    return listener.getsockname()[1]


def rows_in(pattern):
    lines = [line for path in sorted(Path().glob(pattern)) for line in path.read_text().splitlines(keepends=True)]
    return [json.loads(line) for line in lines if line.endswith("\n")]


@pytest.mark.filterwarnings("ignore:footage is missing")
def test_eight_cameras_outlast_kills_and_damage(stack, start):
    port, damage, began = stack.enter_context(held_port()), threading.Event(), datetime.now(UTC)
    ports = [port] * 7 + [relay(stack, port, damage)]

    def server(run):
        flags = f"--task detection --network meter --classes person --archive archive --segment 2 -o {run}.jsonl"
        process = start(f"{run}.log", sys.executable, live_support.__file__, "infer", f"tcp://:{port}", *flags.split())
        wait_until(lambda: said(f"{run}.log", "listening on tcp://127.0.0.1") or process.poll())
        return process

    def camera(number):
        flags = f"- --size 48x32 --fps 2 --intra-period 4 --name cam{number} -o tcp://localhost:{ports[number]}"
        return start(f"cam{number}.log", sys.executable, "-c", CAMERA, *flags.split())

    def show(*numbers, lost_to=None):
        """It waits for each frame's rows, so that a slow machine does not overload the server."""
        for number in numbers:
            for which, process in enumerate(cameras):
                process.stdin.write(frame(which, number).tobytes())
            wait_until(lambda n=number: sum(row["bbox"][1] == n for row in rows_in("*.jsonl")) == 8 - bool(lost_to))

    live_support.clip(2)  # So that the kernels are compiled once, and not by each camera.
    first, cameras = server("first"), [camera(number) for number in range(8)]
    show(*range(1, 7))
    cameras[0].kill()
    wait_until(lambda: said("first.log", "cam0: the clip is truncated"))
    cameras[0] = camera(0)
    damage.set()
    show(7, 8, lost_to="cam7")
    show(9, 10)
    first.kill()
    wait_until(lambda: all(said(f"cam{number}.log", "tried again") for number in range(8)))
    for which, process in enumerate(cameras):
        process.stdin.write(frame(which, 11).tobytes() + frame(which, 12).tobytes())
    second = server("second")
    wait_until(lambda: len(rows_in("second.jsonl")) == 16)
    show(13, 14, 15, 16)
    for process in cameras:
        process.stdin.close()
    assert [process.wait(60) for process in cameras] == [1] * 8  # Each has told of the break.
    second.send_signal(signal.SIGTERM)
    assert second.wait(60) == 0, Path("second.log").read_text()

    assert re.findall(r"(\w+): the base layer is damaged: (.*)", Path("first.log").read_text()) == [
        ("cam7", "frames 7 to 8 are lost")
    ]
    for which in range(8):
        sent = [(which, number) for number in range(1, 17) if which != 7 or number not in (7, 8)]
        segments = list(Path(f"archive/cam{which}").iterdir())
        assert len(segments) > 3 and sorted(one for path in segments for one in readings(path)) == sent
        rows = [row for row in rows_in("*.jsonl") if row["source"] == f"cam{which}"]
        assert [tuple(row["bbox"][:2]) for row in rows] == sent
        assert all(datetime.fromisoformat(row["taken"]) > began for row in rows)
        if which:
            assert [(row["frame"], row["time"]) for row in rows] == [(n, (n - 1) / 2) for _, n in sent]
            assert readings(vcm.extract(f"archive/cam{which}", on_loss=id)) == sent


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_the_page_goes_from_a_camera_to_an_event(stack, start, tmp_path):
    """The commands run in a shell as they are written, but on loopback, and with a file for the camera's device."""
    screen = re.search(r"```sh\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text(), re.DOTALL)[1]
    assert len(screen.splitlines()) <= 24
    write_video(tmp_path / "street.mp4", list(sliding(10, 416, 128, photo("astronaut.png", 128))), rate=5)
    for written, used in {
        "0.0.0.0": "127.0.0.1",
        "server.example": "localhost",
        ":9000": f":{stack.enter_context(held_port())}",
        "-i /dev/video0": "-v error -re -i street.mp4",
        "960x540": "416x128",
        "pip install": "pip install -q --no-deps --no-build-isolation --no-index --target site",
    }.items():
        assert written in screen
        screen = screen.replace(written, used)
    on_the_server, on_the_camera, asking = screen.split("\n\n")
    programs = f'vcm() {{ {sys.executable} -m vcm "$@"; }}; pip() {{ {sys.executable} -m pip "$@"; }}\n'
    programs += f'ffmpeg() {{ {imageio_ffmpeg.get_ffmpeg_exe()} -nostdin "$@"; }}\n'
    paths = {
        name: f"{tmp_path / 'site' / end}:{os.environ.get(name, '')}"
        for name, end in (("PATH", "bin"), ("PYTHONPATH", ""))
    }

    def shell(log, commands):
        process = start(
            log, "bash", "-eo", "pipefail", "-c", programs + commands, env=os.environ | paths, process_group=0
        )
        stack.callback(end, process, signal.SIGKILL)
        return process

    def end(process, how):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, how)

    server = shell("server.log", on_the_server)
    wait_until(lambda: said("server.log", "listening") or server.poll())
    assert shell("camera.log", on_the_camera).wait(300) == 0, Path("camera.log").read_text()
    wait_until(lambda: any(row["frame"] == 10 for row in rows_in("live.jsonl")))
    end(server, signal.SIGTERM)
    row = rows_in("live.jsonl")[0]
    assert (row["source"], row["label"], row["track_id"]) == ("gate", "person", 1)

    shift = datetime.fromisoformat(row["taken"]) - datetime(2027, 1, 2, 14, 30, tzinfo=UTC)
    asking = re.sub(r"2027\S+", lambda when: (datetime.fromisoformat(when[0]) + shift).isoformat(), asking)
    assert shell("asking.log", asking).wait(300) == 0, Path("asking.log").read_text()
    found = rows_in("people.jsonl")[0]
    assert found["file_name"].startswith("gate/") and found["taken"] == row["taken"]
    assert abs(datetime.now(UTC) - datetime.fromisoformat(row["taken"])) < timedelta(minutes=20)
    with av.open("event.mp4") as video:
        assert len(list(video.decode(video=0))) == vcm.info("event.vcm")["frames"]
