"""What `vcm` and `vcm-camera` share as programs: one-line messages, and exit statuses."""

import argparse
import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.system.addresses import scrubbed


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def size_argument(text: str) -> tuple[int, int]:
    width, _, height = text.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 416x240")
    return int(width), int(height)


def complain(message: object, program: str = "vcm") -> None:
    """Addresses lose their secrets. Control characters, which a file name can hold, are shown escaped."""
    text = "".join(one if one.isprintable() else repr(one)[1:-1] for one in scrubbed(str(message)))
    print(f"{program}: {text}", file=sys.stderr)


@contextmanager
def ended_by_signal(ended: threading.Event, is_wanted: bool) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM only asks for the end, so that a recording is kept. A second acts as usual."""
    can_listen = is_wanted and threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if can_listen}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask(*_: object) -> None:
        ended.set()
        restore()

    for number in usual:
        signal.signal(number, ask)
    try:
        yield
    finally:
        restore()


def run_command(program: str, work: Callable[[], int], when_interrupted: str = "interrupted") -> int:
    """The status is 0 on success, 1 on bad input and 2 on bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale's encoding.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", VcmWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}", program)
            return work()
    except VcmError as error:
        complain(error, program)
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        sys.stdout = None
        return 1
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error, program)
        return 1
    except MemoryError:
        complain("out of memory", program)
        return 1
    except KeyboardInterrupt:
        complain(when_interrupted, program)
        return 128 + signal.SIGINT
