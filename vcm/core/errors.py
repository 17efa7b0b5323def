"""Errors that are the user's to fix. The command line prints them as one line."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class VcmError(Exception):
    """Bad input: a file, a config or a missing dependency."""


class UsageError(VcmError):
    """A bad argument."""


class StreamError(VcmError):
    """A stream that is damaged, foreign, or made for another decoder."""


class VcmWarning(UserWarning):
    """The work was done, but not quite as asked."""


def warn(message: str) -> None:
    warnings.warn(message, VcmWarning, stacklevel=2)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Describe a mistyped name, with the nearest valid one."""
    choices = sorted(known)
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from: {', '.join(choices) or 'none'}"
    return f"unknown {kind} {name!r}; {hint}"


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name in front of errors raised by code that only saw its contents."""
    try:
        yield
    except VcmError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error
