"""Interruptions, crashes, shared caches and hostile headers."""

import binascii
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest

import vcm
from support import sliding
from vcm.codec.bitstream.clip_container import Entry, packet_bytes
from vcm.codec.bitstream.headers import LayerHeader
from vcm.codec.layers.table import kind_named
from vcm.core.types import Size
from vcm.system.programs import find_ffmpeg

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and sets limits")


def evaluate(output, **settings):
    return vcm.evaluate(output=output, workers=1, examples=0, progress=False, **settings)


def figures(results):
    return [(point.bpp, point.metrics) for curve in results.curves for point in curve.points]


def evaluation_command(photos, codec, output, workers):
    options = f"-m vcm eval -q --task picture --examples 0 --workers {workers}".split()
    return [sys.executable, *options, "--data", photos, "--codec", codec, "-o", output]


def descendants_mentioning(word):
    def environment(process):
        try:
            return (process / "environ").read_bytes()
        except OSError:
            return b""

    return [process.name for process in Path("/proc").glob("[0-9]*") if word.encode() in environment(process)]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process_and_resumes_to_the_same_results(photos, tmp_path, stop):
    cache, codec = tmp_path / "cache", "vvc:preset=fast,scale=100,qp=27+42"
    command = evaluation_command(photos, codec, tmp_path / "out", 2)
    process = subprocess.Popen(
        command,
        env=os.environ | {"VCM_CACHE": str(cache)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: any(cache.glob("evaluation/*/[!.]*")))
    assert len(descendants_mentioning(str(cache))) > 2
    process.send_signal(stop)
    assert b"Traceback" not in process.communicate()[1]
    wait_until(lambda: not descendants_mentioning(str(cache)), seconds=20)
    assert not (tmp_path / "out" / "results.json").exists()
    settings = {"task": "picture", "data": photos, "codecs": codec}
    assert figures(evaluate(tmp_path / "out", cache=cache / "evaluation", **settings)) == figures(
        evaluate(tmp_path / "fresh", **settings)
    )


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs util-linux")
def test_a_program_dies_with_a_killed_parent(tmp_path):
    script = "from vcm.system.programs import run_program; run_program(['sleep', '600'])"
    process = subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"MARK": str(tmp_path)})
    wait_until(
        lambda: any(Path(f"/proc/{n}/comm").read_text() == "sleep\n" for n in descendants_mentioning(str(tmp_path)))
    )
    process.kill()
    assert process.wait() == -signal.SIGKILL
    wait_until(lambda: not descendants_mentioning(str(tmp_path)), seconds=20)


def test_two_runs_share_one_cache(photos, tmp_path):
    environment = os.environ | {"VCM_CACHE": str(tmp_path / "cache")}
    runs = [subprocess.Popen(evaluation_command(photos, "jpeg", tmp_path / name, 1), env=environment) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    alone = evaluate(tmp_path / "c", task="picture", data=photos, codecs="jpeg", cache=tmp_path / "own")
    assert figures(vcm.Results.load(tmp_path / "a")) == figures(vcm.Results.load(tmp_path / "b")) == figures(alone)


def test_a_crashed_encoder_is_named_and_nothing_is_written(cli, photos, sequence, tmp_path, monkeypatch):
    program = tmp_path / "ffmpeg"
    program.write_text(f'#!/bin/sh\n[ "$2" = -encoders ] && exec {find_ffmpeg("libvvenc")} "$@"\nkill -SEGV $$\n')
    program.chmod(0o755)
    monkeypatch.setenv("VCM_FFMPEG", str(program))
    for source in (photos / "coffee.png", sequence):
        run = cli("encode", source, "--for", "picture", "--picture-codec", "vvc", "-o", tmp_path / "a.vcm")
        run.refused(1, source.name, "status -11")
    assert list(tmp_path.iterdir()) == [program]


def test_abandoning_a_clip_stops_its_encoder(monkeypatch, tmp_path):
    monkeypatch.setenv("MARK", str(tmp_path))
    packets = vcm.encode_clip(sliding(9), "all")
    next(packets), next(packets)
    assert descendants_mentioning(str(tmp_path))
    packets.close()
    assert not descendants_mentioning(str(tmp_path))


def huge_image():
    header = b"\xb6V\x11\xff\xff\xff\xff\x04\0abc\xff\xff\0"
    return header + binascii.crc_hqx(header, 0xFFFF).to_bytes(2, "big")


ENTRY = Entry(Size(64, 64), (LayerHeader(kind_named("objects"), 1.0, b"abc", b"abc"),), 1, Fraction(30), 1)


@pytest.mark.parametrize(
    "data",
    [huge_image(), *map(packet_bytes, [replace(ENTRY, size=Size(65535, 65535)), replace(ENTRY, frame=2**32 - 1)])],
)
def test_a_header_past_the_limits_is_refused_under_a_memory_cap(tmp_path, data):
    (tmp_path / "a.vcm").write_bytes(data)
    capped = ["sh", "-c", 'ulimit -v 2000000 && exec "$@"', "sh", sys.executable, "-m", "vcm"]
    done = subprocess.run(
        [*capped, "decode", tmp_path / "a.vcm", "-o", tmp_path / "out"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "limit" in done.stderr
    assert not (tmp_path / "out").exists()
