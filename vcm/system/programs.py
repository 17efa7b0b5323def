"""Running outside programs, FFmpeg above all. They only ever run as subprocesses."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

from vcm.core.errors import VcmError


class ProgramError(VcmError):
    """A program that ran and failed."""

    log = ""
    """All that it said."""


class NoEncoderError(VcmError):
    """No FFmpeg on this machine has the encoder."""


_ended_on_windows = 0.0


def processor_seconds() -> float:
    """Of this process, and of the programs that it has run to their end."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system + _ended_on_windows


def _count_time(process: "subprocess.Popen[bytes]") -> None:
    """Windows keeps no sum of children's times, but tells an ended process's own while its handle is open."""
    if sys.platform == "win32":
        import ctypes

        global _ended_on_windows
        _, _, kernel, user = times = [ctypes.c_uint64() for _ in range(4)]
        if ctypes.windll.kernel32.GetProcessTimes(ctypes.c_void_p(int(process._handle)), *map(ctypes.byref, times)):
            _ended_on_windows += (kernel.value + user.value) / 1e7


def split_command(command: str) -> list[str]:
    """Split at spaces outside quotes. On Windows a backslash is part of a path, and escapes nothing."""
    return shlex.split(command) if sys.platform != "win32" else _split_without_escapes(command)


def _split_without_escapes(command: str) -> list[str]:
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    return list(words)


def _environment() -> dict[str, str]:
    # Huge pages save an encoder about a third of its start-up time with glibc, and change no output.
    return {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1", **os.environ}


@cache
def _tie() -> list[str]:
    """Where util-linux is installed, a prefix that makes a program die with us, even if we are killed outright."""
    prefix = [shutil.which("setpriv") or "", "--pdeathsig", "KILL", "--"]
    works = prefix[0] and subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode == 0
    return prefix if works else []


def _tied(command: Sequence[str]) -> list[str]:
    return [*_tie(), *command] if shutil.which(command[0]) else list(command)


def _failure(program: str, status: int, output: bytes) -> ProgramError:
    log = output.decode(errors="replace").strip()
    error = ProgramError(f"{program}: failed with status {status}: {log.splitlines()[0] if log else 'no message'}")
    error.log = log
    return error


@contextmanager
def _shield(wanted: bool) -> Iterator[dict[str, Any]]:
    """Gives Popen's options for a process group of its own, which the terminal's Ctrl-C does not reach."""
    if not wanted:
        yield {}
    elif sys.platform == "win32":
        yield {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    else:
        # A child is in our group for a moment after the fork, so it inherits the signal blocked.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield {"process_group": 0}
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start(command: Sequence[str], shielded: bool, **options: Any) -> "subprocess.Popen[bytes]":
    try:
        with _shield(shielded) as group:
            return subprocess.Popen(_tied(command), stdin=subprocess.PIPE, env=_environment(), **options, **group)
    except OSError as error:
        raise VcmError(f"{command[0]}: cannot run: {error.strerror}") from error


def run_program(
    command: Sequence[str], stdin: bytes = b"", timeout: float | None = None, shielded: bool = False
) -> subprocess.CompletedProcess[bytes]:
    """A `shielded` program outlasts the Ctrl-C that ends a recording. It is still killed if that interrupts us."""
    with _start(command, shielded, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            stdout, stderr = process.communicate(stdin, timeout)
        except subprocess.TimeoutExpired as error:
            raise VcmError(f"{command[0]}: did not finish in {timeout:g} seconds") from error
        finally:
            process.kill()
    _count_time(process)
    if process.returncode != 0:
        raise _failure(command[0], process.returncode, stderr or stdout)
    return subprocess.CompletedProcess(command, 0, stdout, stderr)


class FedProgram(ExitStack):
    """A program whose input comes in pieces. Leaving the `with` block stops it."""

    def __init__(self, command: Sequence[str]) -> None:
        super().__init__()
        self._program = command[0]
        self._output, self._log = (self.enter_context(tempfile.TemporaryFile()) for _ in range(2))  # noqa: SIM115
        # In a group of its own, it outlasts the Ctrl-C that ends a recording, and can finish its work.
        self._process = _start(command, shielded=True, stdout=self._output, stderr=self._log)
        self.callback(_count_time, self._process)
        self.callback(self._process.communicate)
        self.callback(self._process.kill)

    def feed(self, data: bytes) -> None:
        assert self._process.stdin is not None
        try:
            self._process.stdin.write(data)
            self._process.stdin.flush()
        except OSError as error:  # A broken pipe, which Windows calls an invalid argument.
            self.finish()
            raise VcmError(f"{self._program}: stopped before the end of its input") from error

    def finish(self) -> bytes:
        """Wait for the end, and give the output."""
        if self._process.returncode is None:
            self._process.communicate()
        self._process.stdin = None
        for file in (self._output, self._log):
            file.seek(0)
        if self._process.returncode != 0:
            raise _failure(self._program, self._process.returncode, self._log.read())
        return self._output.read()


def find_ffmpeg(encoder: str, named: str | None = None) -> str:
    """Find an FFmpeg with this encoder: the one named, else `VCM_FFMPEG`, else the bundled one, else the PATH's."""
    named = named or os.environ.get("VCM_FFMPEG")
    if named:
        if not _has_encoder(named, encoder):
            raise VcmError(f"{named}: this FFmpeg was built without {encoder}")
        return named
    for candidate in _installed_ffmpegs():
        with suppress(VcmError):  # One that cannot run here must not hide the next.
            if _has_encoder(candidate, encoder):
                return candidate
    raise NoEncoderError(f"found no FFmpeg with {encoder}; install one and set VCM_FFMPEG to its path")


def _installed_ffmpegs() -> Iterator[str]:
    """imageio-ffmpeg is installed with vcm on Linux and on macOS arm64."""
    with suppress(ImportError, RuntimeError):
        yield import_module("imageio_ffmpeg").get_ffmpeg_exe()
    if on_path := shutil.which("ffmpeg"):
        yield on_path


@cache
def _has_encoder(ffmpeg: str, encoder: str) -> bool:
    return encoder.encode() in run_program([ffmpeg, "-hide_banner", "-encoders"], shielded=True).stdout.split()
