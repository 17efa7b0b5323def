"""A folder's files on several threads, and what the commands load and pass on."""

import signal
import subprocess
import sys
import threading
import warnings
from argparse import Namespace

import pytest

import vcm
from support import synthetic
from vcm.cli.jobs import for_each
from vcm.data.images import write_image
from vcm.system.signals import Ending, interruptible
from video_samples import panning, write_video

ARGUMENTS = Namespace(quiet=True, handler=("", "test"))


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


def test_jobs_run_together_and_end_in_order_with_their_own_messages(capsys):
    together, begun, ended = threading.Barrier(3, timeout=30), [], []

    def work(job):
        begun.append(number := int(job.source))
        assert number - len(ended) <= 12
        if 1 <= number <= 3:
            together.wait()
        warnings.warn(f"word {number}", vcm.VcmWarning, stacklevel=1)
        if number == 2:
            raise vcm.VcmError("bad")
        return lambda: ended.append(number)

    ended.append(None)  # For the one that fails.
    with warnings.catch_warnings(action="always"):
        assert for_each(ARGUMENTS, map(str, range(40)), work, in_parallel=True)
    assert ended[1:] == [number for number in range(40) if number != 2]
    lines = [f"vcm: {number}: word {number}" for number in range(40)]
    assert capsys.readouterr().err.splitlines() == [*lines[:3], "vcm: 2: bad", *lines[3:]]


def test_one_thread_is_honoured(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    threads = set()
    for_each(ARGUMENTS, "abcd", lambda _: threads.add(threading.current_thread()), in_parallel=True)
    assert threads == {threading.main_thread()}


def test_a_signal_reaches_the_jobs_that_run_and_starts_no_more():
    asked, running = [], threading.Barrier(3, timeout=30)

    def work(job):
        if job.source != "a":
            if running.wait() == 0:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            job.cancelled.wait(30)
            asked.append(Ending(job.cancelled).is_asked())

    with pytest.raises(KeyboardInterrupt), interruptible():
        for_each(ARGUMENTS, "abcdefghij", work, in_parallel=True)
    assert asked == [True] * 3


def test_threads_give_the_same_files(cli, tmp_path, monkeypatch):
    for number in range(4):
        write_image(tmp_path / "in" / f"{number}.png", synthetic(64 + 16 * number, 48, number))
    write_video(tmp_path / "in" / "2a.mp4", panning(3, (64, 32)))
    outputs = []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        out = tmp_path / threads
        assert cli("encode", tmp_path / "in", "--for", "machines", "-o", out).status == 0
        assert cli("decode", out, "-o", out).status == 0
        assert cli("infer", out, "--task", "detection", "-o", out / "rows.json").status == 0
        outputs.append({path.name: path.read_bytes() for path in out.iterdir()})
    assert len(outputs[0]) == 11 and outputs[0] == outputs[1]


def test_the_network_says_what_size_to_keep(cli, tmp_path):
    write_image(image := tmp_path / "a.png", synthetic(900, 32))
    command = ("encode", image, "--for", "machines", "-o", stream := tmp_path / "a.vcm", "--network", "yolox-nano")
    assert cli(*command).status == 0
    assert stream.read_bytes() == vcm.encode(image, "machines", view=416) != vcm.encode(image, "machines")
    cli(*command, "--view", 100).refused(2, "not allowed with")


@pytest.mark.parametrize(
    "command", ["decode a.vcm -o a.png", "infer a.vcm --task pose -o a.json", "search . --like a.vcm"]
)
def test_the_decoder_is_passed_on(cli, tmp_path, monkeypatch, command):
    def options(decoder, **_):
        raise vcm.VcmError(f"asked for {decoder}")

    (tmp_path / "a.vcm").write_bytes(vcm.encode(synthetic(16, 16), "machines"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vcm.api.images.decoder_options", options)
    monkeypatch.setattr("vcm.api.search.decoder_options", options)
    monkeypatch.setattr(vcm.Model, "network", lambda *_: Namespace(serves=bool))
    cli(*command.split(), "--decoder", "fast").refused(1, "asked for fast")


def test_the_light_commands_load_nothing_heavy(tmp_path):
    write_image(tmp_path / "a.png", synthetic(64, 48))
    script = (
        "import sys, vcm.cli\n"
        "assert not any(vcm.cli.main(one.split()) for one in sys.argv[1:])\n"
        "sys.exit(sorted({'av', 'torch', 'pydantic', 'scipy.linalg', 'tqdm'} & set(sys.modules)) or 0)"
    )
    commands = ["encode a.png --for machines -o a.vcm", "extract a.vcm -o b.vcm", "info b.vcm"]
    vcm.encode(tmp_path / "a.png", "machines")  # Compiling takes SciPy, and loading what was compiled does not.
    for some, heavy in ((commands, script), (commands[1:], script.replace("'av'", "'av', 'numba', 'yaml'"))):
        run = subprocess.run([sys.executable, "-c", heavy, *some], cwd=tmp_path, capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forked_workers_give_the_same_files_and_their_messages_in_order(tmp_path):
    for number in range(9):
        write_image(tmp_path / "in" / f"{number}.png", synthetic(64 + 16 * number, 48, number))
    for number in (3, 6):
        (tmp_path / "in" / f"{number}.png").write_bytes(b"\x89PNG\r\n\x1a\n broken")
    script = (
        "import os, sys, vcm.cli\n"
        "os.register_at_fork(after_in_parent=lambda: print('forked', flush=True))\n"
        "sys.exit(vcm.cli.main('encode in --for machines -q -o out'.split()))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stdout.split()) == (1, ["forked"] * 3)
    assert [line.split(": ")[1] for line in run.stderr.splitlines()] == ["in/3.png", "in/6.png"]
    written = {path.stem: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert written == {name: vcm.encode(tmp_path / "in" / f"{name}.png", "machines") for name in "0124578"}
