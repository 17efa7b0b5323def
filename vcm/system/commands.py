"""What `vcm` and `vcm-camera` share as programs: one-line messages, and exit statuses."""

import argparse
import atexit
import gc
import io
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from vcm.core.errors import UsageError, VcmError, VcmWarning
from vcm.system.addresses import is_address, scrubbed, shown
from vcm.system.files import LeftOutWarning
from vcm.system.signals import Interrupted, interruptible

_CLEAR_LINE = "\r\x1b[K"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def size_argument(text: str) -> tuple[int, int]:
    width, _, height = text.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 416x240")
    return int(width), int(height)


def path_argument(text: str) -> Path:
    if is_address(text):
        raise argparse.ArgumentTypeError(f"{shown(text)} is an address, where a file or a folder is needed")
    return Path(text)


def place_argument(text: str) -> Path | str:
    """Only an address stays a `str`."""
    return text if is_address(text) else Path(text)


def complain(message: object, program: str = "vcm") -> None:
    """Addresses lose their secrets. Control characters, which a file name can hold, are shown escaped."""
    text = "".join(one if one.isprintable() else repr(one)[1:-1] for one in scrubbed(str(message)))
    with suppress(OSError):  # A closed terminal or a full log must not end a recording.
        # In a terminal, the line takes the place of any progress bar, which is then drawn again.
        print(f"{_CLEAR_LINE * sys.stderr.isatty()}{program}: {text}", file=sys.stderr)


def _skip_last_collection() -> None:
    """It takes as long as a short command. Without it, Triton prints a page about leaks."""
    if "triton" not in sys.modules:
        gc.freeze()


def run_command(program: str, work: Callable[[], int], when_interrupted: str = "interrupted") -> int:
    """The status is 0 on success, 1 on bad input and 2 on bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale's encoding.
    atexit.register(_skip_last_collection)
    heard = set[type[Warning]]()

    def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
        heard.add(category)
        complain(f"warning: {message}", program)

    try:
        with interruptible(), warnings.catch_warnings():
            warnings.simplefilter("always", VcmWarning)
            warnings.showwarning = show
            return work() or int(LeftOutWarning in heard)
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
    except KeyboardInterrupt as interruption:
        complain(when_interrupted, program)
        return 128 + (interruption.number if isinstance(interruption, Interrupted) else signal.SIGINT)
