"""Video from addresses, against servers that the tests start on loopback."""

import os
import re
import signal
import struct
import subprocess
import sys
from fractions import Fraction
from itertools import count

import pytest

import vcm
from vcm.data.video import network
from vcm.data.video.reader import open_clip
from video_samples import distance, panning, write_video
from video_servers import http, read, request, serving

FRAMES = panning(12)


def rtsp(bitstream, endless=False):
    """A camera that sends H.264 at 25 frames a second, one NAL unit a packet, inside the control connection."""
    units = [unit.rstrip(b"\0") for unit in bitstream.split(b"\0\0\1")[1:]]
    description = "v=0\r\ns=camera\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"

    def answer(file, done):
        while (asked := request(file)) and not done.is_set():
            body = description * asked.startswith("DESCRIBE")
            lines = [
                *("RTSP/1.0 200 OK", re.search(r"CSeq: \d+", asked)[0], "Session: 1"),
                *("Transport: RTP/AVP/TCP;unicast;interleaved=0-1", f"Content-Length: {len(body)}", "", body),
            ]
            file.write("\r\n".join(lines).encode())
            file.flush()
            if asked.startswith("PLAY"):
                break
        frame = 0
        for number in count() if endless else range(len(units)):
            unit = units[number % len(units)]
            is_picture = unit[0] & 31 in (1, 5)
            header = struct.pack(">BBHII", 128, 96 | is_picture << 7, number % 2**16, 3600 * frame, 1)
            file.write(struct.pack(">cBH", b"$", 0, len(header + unit)) + header + unit)
            file.flush()
            frame += is_picture
            if done.is_set():
                return

    return answer


@pytest.fixture
def bitstream(tmp_path):
    return write_video(tmp_path / "a.h264", FRAMES).read_bytes()


def test_rtsp(bitstream):
    with serving(rtsp(bitstream)) as host:
        frames, told = read(f"rtsp://{host}/camera")
    assert distance([frame.pixels for frame in frames], FRAMES) < 4 and not told
    assert [frame.time for frame in frames] == [Fraction(number, 25) for number in range(12)]


@pytest.mark.parametrize("page", ["/a.ts?token=1", "/a.m3u8"])
def test_http_and_hls(tmp_path, page):
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:0.48,\na.ts\n#EXT-X-ENDLIST\n"
    with serving(http({"/a.ts": write_video(tmp_path / "a.ts", FRAMES).read_bytes(), "/a.m3u8": playlist})) as host:
        frames, told = read(f"http://{host}{page}")
    assert distance([frame.pixels for frame in frames], FRAMES) < 4 and not told


def test_a_file_address(tmp_path):
    assert open_clip(write_video(tmp_path / "a b.mp4", FRAMES).as_uri()).count() == 12


def test_a_playlist_cannot_name_a_local_file(tmp_path):
    segment = write_video(tmp_path / "a.ts", FRAMES).as_uri()
    playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:0.48,\n{segment}\n#EXT-X-ENDLIST\n".encode()
    with serving(http({"/a.m3u8": playlist})) as host, pytest.raises(vcm.VcmError, match="this address"):
        open_clip(f"http://{host}/a.m3u8")


@pytest.mark.parametrize("then_wait", [False, True])
def test_a_connection_that_breaks_or_stalls_keeps_its_frames(tmp_path, monkeypatch, then_wait):
    monkeypatch.setattr(network, "TIMEOUT_SECONDS", 1.0)
    data = write_video(tmp_path / "a.ts", panning(24)).read_bytes()
    with serving(http({"/a.ts": data}, len(data) * 3 // 4, then_wait)) as host:
        frames, told = read(f"http://{host}/a.ts")
    assert 12 < len(frames) < 24 and told[-1].is_loss


def test_a_failure_is_one_line_without_the_password(cli, tmp_path):
    with serving(http({})) as host:
        run = cli("encode", f"http://admin:secret@{host}/a?token=secret", "--for", "tracking", "-o", tmp_path / "a.vcm")
    run.refused(1, f"http://***@{host}/***", "address", "404")
    assert "secret" not in run.err and not list(tmp_path.iterdir())


def test_an_endless_camera_ends_after_some_frames(cli, tmp_path, bitstream):
    with serving(rtsp(bitstream, endless=True)) as host:
        run = cli("encode", f"rtsp://{host}/x", "--for", "tracking", "--frames", 3, "-o", tmp_path / "a.vcm")
    assert (run.status, run.err, vcm.info(tmp_path / "a.vcm")["frames"]) == (0, "", 3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_recording_and_keeps_it(bitstream):
    with serving(rtsp(bitstream, endless=True)) as host:
        command = [
            sys.executable,
            "-m",
            "vcm",
            "encode",
            f"rtsp://{host}/x",
            "--for",
            "all",
            "--quality",
            "1",
            "-q",
            "-o",
            "-",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, process_group=0) as recorder:
            data = recorder.stdout.read(27)
            os.killpg(recorder.pid, signal.SIGINT)  # As a terminal does, to the whole group.
            data += recorder.stdout.read()
    assert recorder.returncode == 0
    assert [layer["damage"] for layer in vcm.info(data)["layers"]] == [None, None, None]
