"""Outputs under failures and signals."""

import os
import signal
import sys
import threading

import pytest

from vcm.core.errors import VcmError
from vcm.system import recording, signals
from vcm.system.commands import run_command
from vcm.system.files import write_atomically
from vcm.system.recording import growing_output, write_packets
from vcm.system.signals import Ending

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, modes and links")

SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@pytest.fixture(autouse=True)
def no_nohup():
    usual = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, usual)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def failing(*packets):
    yield from packets
    raise VcmError("a bad frame")


@pytest.mark.parametrize("is_live", [False, True])
def test_a_clip_grows_under_its_name_and_outlasts_a_failure(tmp_path, is_live):
    def packets():
        yield from (b"header ", b"one")
        assert contents(tmp_path) == {"a.vcm": b"header one"}
        yield from failing(b" two")

    with pytest.raises(VcmError, match="bad frame"):
        write_packets(tmp_path / "a.vcm", packets(), is_live, Ending())
    assert contents(tmp_path) == {"a.vcm": b"header one two"}


@pytest.mark.parametrize(("packets", "left"), [([], {}), ([b"h"], {}), ([b"h", b"1"], {"a.unfinished.vcm": b"h1"})])
def test_an_earlier_stream_outlasts_a_run_that_fails(tmp_path, packets, left):
    (tmp_path / "a.vcm").write_bytes(b"old")
    with pytest.raises(VcmError):
        write_packets(tmp_path / "a.vcm", failing(*packets), False, Ending())
    assert contents(tmp_path) == {"a.vcm": b"old", **left}


def test_a_recording_replaces_nothing(tmp_path, capsys):
    (tmp_path / "a.vcm").touch()
    for packet in (b"1", b"2", b"3"):
        write_packets(tmp_path / "a.vcm", [b"h", packet], True, Ending())
    assert contents(tmp_path) == {"a.vcm": b"h1", "a-2.vcm": b"h2", "a-3.vcm": b"h3"}
    assert "a-3.vcm" in capsys.readouterr().err


@pytest.mark.parametrize(
    "write", [write_atomically, lambda path, data: write_packets(path, [b"", data], False, Ending())]
)
def test_a_replaced_file_keeps_its_mode_and_its_link(tmp_path, write):
    (real := tmp_path / "real").write_bytes(b"old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to("real")
    write(link, b"new")
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert contents(tmp_path) == {"real": b"new", "link": b"new"}


def test_data_reaches_the_disk_before_a_rename_and_while_a_source_is_silent(tmp_path, monkeypatch):
    seen, synced = [], threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: (seen.append(contents(tmp_path)), synced.set()))
    write_atomically(tmp_path / "a", b"new")
    assert "a" not in seen[0] and list(seen[0].values()) == [b"new"]
    monkeypatch.setattr(recording, "SYNC_SECONDS", 0.01)
    with growing_output(tmp_path / "b"):
        synced.clear()
        assert synced.wait(10)


@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize("is_live", [False, True])
def test_a_signal_ends_a_clip_in_good_order(tmp_path, number, is_live):
    (tmp_path / "a.vcm").write_bytes(b"old")
    ending = Ending()

    def packets():
        yield from (b"header", b" one")
        for _ in range(2):
            signal.raise_signal(number)
        yield b" end" if ending.is_asked() else b" more"

    status = run_command("vcm", lambda: write_packets(tmp_path / "a.vcm", packets(), is_live, ending) or 0)
    assert status == (0 if is_live else 128 + number)
    assert contents(tmp_path) == {"a.vcm": b"old", "a-2.vcm" if is_live else "a.unfinished.vcm": b"header one end"}


def test_a_later_signal_does_not_wait(monkeypatch):
    monkeypatch.setattr(signals, "_ECHO_SECONDS", -1)
    with signals.interruptible(), Ending():
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(signals.Interrupted):
            signal.raise_signal(signal.SIGTERM)


def test_nohup_is_honoured():
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with signals.interruptible(), Ending() as ending:
        signal.raise_signal(signal.SIGHUP)
    assert not ending.is_asked()
