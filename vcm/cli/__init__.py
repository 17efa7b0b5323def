"""The `vcm` command. Each subcommand imports what it needs when it runs, so `--help` is instant."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from vcm.cli.messages import complain
from vcm.cli.parser import make_parser
from vcm.core.errors import UsageError, VcmError, VcmWarning


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 on bad input and 2 on bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale's encoding.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", VcmWarning)
            warnings.showwarning = _show_warning
            arguments = make_parser().parse_args(argv)
            module, function = arguments.handler
            return int(getattr(import_module(f"vcm.cli.{module}"), function)(arguments) or 0)
    except VcmError as error:
        complain(error)
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        sys.stdout = None
        return 1
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except MemoryError:
        complain("out of memory")
        return 1
    except KeyboardInterrupt:
        complain("interrupted; an evaluation or a training resumes when run again")
        return 128 + signal.SIGINT
