"""A server and its cameras in one process, on loopback."""

import os
import shutil
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import pytest

import vcm
from live_support import TOKEN, clip, frames, held_port, readings
from vcm.benchmark.measuring import Inputs
from vcm.benchmark.server import server as server_benchmark
from vcm.camera import command, encoder
from vcm.codec.bitstream.clip_container import packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader
from vcm.codec.bitstream.headers import Payload
from vcm.live import link, receiver, sender

pytestmark = [pytest.mark.usefixtures("meter"), pytest.mark.filterwarnings("ignore::vcm.VcmWarning")]


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def losses():
    return []


@pytest.fixture
def serve(stack, losses, tmp_path):
    """Gives a server that records. Iterating over it ends once it is closed, or after five minutes."""

    def served(address="tcp://:0", task="detection", **options):
        deadline = time.monotonic() + 300
        usual = {"network": "meter", "archive": tmp_path / "archive", "on_loss": losses.append}
        return stack.enter_context(
            vcm.Server(address, task, stop=lambda: time.monotonic() > deadline, **usual | options)
        )

    return served


@pytest.fixture
def connect(stack):
    def connected(server, name):
        connection = stack.enter_context(socket.create_connection(link.address_of(server.address)))
        connection.sendall(link.greeting(name))
        link.read_greeting(connection)
        return connection

    return connected


def numbers(findings):
    return [(found.source, found.predictions[0].bbox[1]) for found in findings]


def all_of(server):
    server.close()
    return numbers(server)


def test_stalled_and_broken_cameras_hold_up_no_other(serve, connect, stack, losses):
    server, packets = serve(), clip(4)
    stack.enter_context(socket.create_connection(link.address_of(server.address)))
    connect(server, "silent")
    connect(server, "stalled").sendall(packets[0] + packets[1][:5])
    connect(server, "noise").sendall(bytes(range(256)) * 50)
    connect(server, "good").sendall(b"".join(packets))
    assert numbers(islice(server, 4)) == [("good", n) for n in (1, 2, 3, 4)]
    assert all_of(server) == [] and losses == ["noise: not a .vcm stream"]


def test_a_frame_that_does_not_decode_costs_only_its_period(serve, connect, losses, tmp_path):
    (path := tmp_path / "a.vcm").write_bytes(b"".join(clip(6)))
    with path.open("rb") as file:
        packets = [
            replace(one, data=b"junk") if isinstance(one, Payload) and one.frame == 2 else one
            for one in ClipReader(file)
        ]
    connect(server := serve(), "gate").sendall(b"".join(map(packet_bytes, packets)))
    assert all_of(server) == [("gate", 1), ("gate", 5), ("gate", 6)]
    assert len(losses) == 1 and losses[0].startswith("gate: frame 2 and the rest of its period cannot be decoded")


def test_a_camera_that_cannot_be_served_is_still_recorded(serve, connect, losses, tmp_path, monkeypatch):
    monkeypatch.setattr("vcm.api.server.MOST_PIXELS", 100)
    server = serve()
    connect(server, "large").sendall(b"".join(clip(2)))
    assert all_of(server) == [] and "no room for frames of 48x32" in losses[0]
    assert len(readings(vcm.extract(tmp_path / "archive" / "large"))) == 2


def test_the_error_says_which_layers_would_serve(serve, connect, losses):
    connect(server := serve(), "gate").sendall(b"".join(clip(1, uses="tracking")))
    assert all_of(server) == [] and "`--for machines`" in losses[0]


@pytest.mark.parametrize(("limit", "value"), [("LAG_SECONDS", -1), ("MOST_WAITING_BYTES", 2000)])
def test_an_overloaded_server_skips_to_an_entry_and_records_all(
    serve, connect, losses, tmp_path, monkeypatch, limit, value
):
    monkeypatch.setattr(receiver, limit, value)
    connect(server := serve(), "gate").sendall(b"".join(clip(10)))
    assert all_of(server) == [("gate", 9), ("gate", 10)]
    assert losses == [f"gate: the server is overloaded, and skips the frames from {n} to {n + 3}" for n in (1, 5)]
    assert readings(vcm.extract(tmp_path / "archive" / "gate")) == [(0, n) for n in range(1, 11)]


def test_the_task_outlasts_an_archive_that_cannot_be_written(serve, connect, losses, tmp_path):
    server, packets, folder = serve(), clip(12), tmp_path / "archive" / "gate"
    folder.touch()
    (camera := connect(server, "gate")).sendall(b"".join(packets[:10]))
    assert len(list(islice(server, 8))) == 8
    folder.unlink()
    camera.sendall(b"".join(packets[10:]))
    assert len(all_of(server)) == 4 and len(losses) == 1 and "is not recorded" in losses[0]
    assert readings(vcm.extract(folder)) == [(0, n) for n in range(9, 13)]


def test_a_camera_that_comes_back_gets_new_tracks(serve, connect):
    server, tracks = serve(task="tracking"), []
    for _ in range(2):
        connect(server, "gate").sendall(b"".join(clip(2)))
        tracks += [found.predictions[0].track_id for found in islice(server, 2)]
    assert tracks == [1, 1, 2, 2]


@pytest.mark.parametrize("name", ["../up", "", ".", "Gate", "nul"])
def test_a_name_that_is_no_plain_folder_is_refused(serve, connect, tmp_path, name):
    with pytest.raises(ConnectionError):
        connect(serve(), name)
    with pytest.raises(vcm.UsageError, match="lower-case"):
        sender.Sender("tcp://:0", name, None, None, print)
    assert [path.name for path in tmp_path.rglob("*")] == ["archive"]


def test_frames_wait_for_the_server_and_the_oldest_make_room(serve, stack, monkeypatch):
    monkeypatch.setattr(sender, "MOST_BYTES", 2 * len(b"".join(clip(4))) + 12 * 64)
    address, dropped, coded = f"tcp://:{stack.enter_context(held_port())}", [], threading.Event()

    def source():
        yield from frames(18)
        coded.set()

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(vcm.send, source(), address, name="gate", fps=2, intra_period=4, on_loss=dropped.append)
        assert coded.wait(300)
        server = serve(address)
        sending.result(300)
    got = [number for _, number in all_of(server)]
    assert dropped and got == list(range(1 + 4 * len(dropped), 19)) and len(got) > 4


def test_a_camera_that_is_stopped_keeps_what_it_could_not_send(stack, tmp_path, monkeypatch, losses):
    monkeypatch.setattr(sender, "LINGER_SECONDS", 0.1)
    address = f"tcp://:{stack.enter_context(held_port())}"
    vcm.send(frames(3), address, unsent=tmp_path / "unsent.vcm", stop=lambda: True, on_loss=losses.append)
    assert readings(tmp_path / "unsent.vcm") == [(0, 1), (0, 2), (0, 3)] and "3 frame(s) were not sent" in losses[0]


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
@pytest.mark.parametrize(("flags", "times"), [([], [0, 0.2, 0.4, 3, 3.2]), (["--fps", "10"], [0, 0.1, 0.2, 0.3, 0.4])])
def test_a_pipe_is_timed_on_arrival_unless_it_is_given_a_rate(tmp_path, monkeypatch, flags, times):
    now = time.monotonic()
    monkeypatch.setattr(encoder, "time", SimpleNamespace(monotonic=(now + t for t in (0, 0.2, 0.4, 3, 3.2)).__next__))
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[b"".join(map(bytes, frames(5)))], daemon=True).start()
    began = time.time() - (time.monotonic() - now)
    assert command.main([str(pipe), "--size", "48x32", "-o", str(tmp_path / "a.vcm"), *flags]) == 0
    decoded = list(vcm.decode_clip(tmp_path / "a.vcm"))
    assert [one.time for one in decoded] == pytest.approx(times, abs=0.01)
    assert [one.taken.timestamp() - began for one in decoded] == pytest.approx(times, abs=0.5)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl to make certificates")
    folder = tmp_path_factory.mktemp("certificates")
    for name, host in {"ours": "IP:127.0.0.1", "other": "IP:127.0.0.1", "named": "DNS:server.invalid"}.items():
        line = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name}"
        line += f" -keyout {name}.key -out {name}.pem -addext subjectAltName={host}"
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return lambda name: {"certificate": folder / f"{name}.pem", "key": folder / f"{name}.key"}


@pytest.fixture
def as_if_remote(monkeypatch):
    """The rules for other addresses then hold on loopback."""
    monkeypatch.setattr(link.Address, "is_loopback", False)


def test_tls_and_a_token(serve, certificates, as_if_remote, monkeypatch, losses):
    monkeypatch.setenv("VCM_TOKEN", f"{TOKEN}\r\n")
    server, trusted = serve(**certificates("ours"), token=TOKEN), certificates("ours")["certificate"]
    vcm.send(frames(2), server.address, name="gate", certificate=trusted, on_loss=losses.append)
    assert all_of(server) == [("gate", 1), ("gate", 2)] and not losses


@pytest.mark.parametrize(
    ("served", "trusted", "token", "words"),
    [
        ("ours", "ours", f"not {TOKEN}", "refused the token"),
        ("ours", "other", TOKEN, "certificate is not trusted"),
        ("ours", None, TOKEN, "certificate is not trusted"),
        ("named", "named", TOKEN, "certificate is not trusted"),
    ],
)
def test_a_refused_camera_sends_nothing(serve, certificates, as_if_remote, tmp_path, served, trusted, token, words):
    server = serve(**certificates(served), token=TOKEN)
    with pytest.raises(vcm.VcmError, match=words) as refusal:
        vcm.send(frames(2), server.address, certificate=trusted and certificates(trusted)["certificate"], token=token)
    assert TOKEN not in str(refusal.value) and all_of(server) == [] and not any((tmp_path / "archive").iterdir())


def test_a_token_holds_on_loopback_too_and_tls_is_not_optional(serve, certificates, connect):
    with pytest.raises(vcm.VcmError, match="refused the token"):
        vcm.send(frames(1), serve(token=TOKEN).address)
    server = serve(**certificates("ours"))
    with pytest.warns(vcm.VcmWarning, match="TLS failed.*--certificate") as heard:
        for _ in range(4):
            with pytest.raises(OSError, match="both ends --certificate"):
                connect(server, "gate")
        server.close()
    assert len(heard) < 3  # A minute may turn.


def test_any_other_address_needs_both(cli, certificates, as_if_remote, monkeypatch):
    listen, (certificate, key) = ("infer", "tcp://:0", "--task", "detection"), certificates("ours").values()
    cli(*listen).refused(2, "needs TLS")
    for token in ("", "short"):
        monkeypatch.setenv("VCM_TOKEN", token)
        cli(*listen, "--certificate", certificate, "--key", key).refused(2, "VCM_TOKEN")
        with pytest.raises(vcm.UsageError, match="VCM_TOKEN"):
            sender.Sender("tcp://:0", "gate", None, None, print)
    cli(*listen, "--certificate", certificate, "--key", certificates("other")["key"]).refused(1, certificate, "match")


def test_which_addresses_are_loopback():
    """They are only parsed."""
    assert all(link.address_of(f"tcp://{host}:1").is_loopback for host in ("", "LocalHost", "127.0.0.1", "[::1]"))
    assert not any(link.address_of(f"tcp://{host}:1").is_loopback for host in ("0.0.0.0", "[::]", "localhost.invalid"))
    for text in ("tcp://localhost", "udp://:1", "tcp://:secret@localhost:1", "tcp://:1?token=secret", "tcp://:99999"):
        with pytest.raises(vcm.UsageError, match="tcp://HOST:PORT") as refusal:
            link.address_of(text)
        assert "secret" not in str(refusal.value)


def test_bad_usage(cli, serve, tmp_path):
    listen = "infer", "tcp://:0", "--task", "detection"
    cli(*listen, "--segment", 5).refused(2, "--archive")
    cli(*listen, "-o", tmp_path / "a.json").refused(2, "JSON Lines")
    cli(*listen, "--start", "3s").refused(2, "--start")
    cli(*listen[:-1], "classification").refused(2, "task for a clip")
    cli("infer", tmp_path, "--task", "detection", "--archive", tmp_path).refused(2, "is for a server")
    cli("infer", serve().address, "--task", "detection").refused(1, "cannot listen")


def test_a_cameras_mistakes_get_one_line(serve, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.rgb").touch()
    address = serve(archive=None).address
    for output, status, words in ((address.removeprefix("tcp://"), 2, "tcp://"), (address, 1, "at least one frame")):
        assert command.main(["empty.rgb", "--size", "48x32", "-o", output]) == status
        (line,) = capsys.readouterr().err.splitlines()
        assert words in line and os.listdir() == ["empty.rgb"]


def test_the_benchmark(monkeypatch, sequence):
    loads = []

    def measured(work, model, period, *load):
        work(model, period, *load)
        loads.append(load)
        return None, 500 + 3 * load[0]

    monkeypatch.setitem(server_benchmark.__globals__, "with_peak_memory", measured)
    monkeypatch.setitem(server_benchmark.__globals__, "_PERIOD", 1)
    camera, duration = server_benchmark(Inputs(vcm.Model(), [], sequence), periods=1)
    assert loads == [(1, 1), (8, 1), (1, 10)] and (camera.ours, duration.ratio) == (3, 1)
