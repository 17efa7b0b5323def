import os
import signal
import sys
from types import SimpleNamespace

import pytest

from vcm.core.errors import VcmError
from vcm.system.programs import NoEncoderError, find_ffmpeg, processor_seconds, run_program, split_command


@pytest.mark.parametrize(
    ("platform", "words"), [("win32", [r"C:\bin\x", r"D:\a b", "#1"]), ("linux", ["C:binx", r"D:\a b", "#1"])]
)
def test_a_backslash_is_part_of_a_path_on_windows(monkeypatch, platform, words):
    monkeypatch.setattr(sys, "platform", platform)
    assert split_command(r'C:\bin\x "D:\a b" #1') == words


def test_a_programs_time_is_counted():
    before = processor_seconds()
    run_program([sys.executable, "-c", "import time\nwhile time.process_time() < 0.1: pass"])
    assert processor_seconds() - before > 0.08


def test_a_time_limit():
    with pytest.raises(VcmError, match="did not finish"):
        run_program([sys.executable, "-c", "import time; time.sleep(60)"], timeout=0.1)


def test_the_ffmpeg_of_imageio_has_every_encoder(monkeypatch, tmp_path):
    bundled = pytest.importorskip("imageio_ffmpeg").get_ffmpeg_exe()
    monkeypatch.delenv("VCM_FFMPEG", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert {find_ffmpeg(encoder) for encoder in ("libvvenc", "libx264", "libx265", "libaom-av1")} == {bundled}
    for absent in (None, SimpleNamespace(get_ffmpeg_exe=lambda: str(tmp_path / "gone"))):
        monkeypatch.setitem(sys.modules, "imageio_ffmpeg", absent)
        with pytest.raises(NoEncoderError, match="VCM_FFMPEG"):
            find_ffmpeg("libvvenc")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX process groups")
def test_a_shielded_program_is_out_of_reach_of_the_terminal():
    script = "import os, signal; print(os.getpgrp(), flush=True); os.kill(os.getpid(), signal.SIGINT)"
    assert int(run_program([sys.executable, "-c", script], shielded=True).stdout) != os.getpgrp()
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())
