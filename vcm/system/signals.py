"""Ctrl-C, SIGTERM and SIGHUP: ending in good order, with the work so far kept."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

_ENDING = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_ECHO_SECONDS = 1
"""A closing terminal and `timeout` both send their signal twice."""


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as stack:
        for number in _ENDING if threading.current_thread() is threading.main_thread() else ():
            usual = signal.getsignal(number)
            is_nohup = number.name == "SIGHUP" and usual == signal.SIG_IGN
            if usual is not None and not is_nohup:
                stack.callback(signal.signal, number, usual)
                signal.signal(number, handler)
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Each of the signals unwinds the program as Ctrl-C does."""

    def interrupt(number: int, _: object) -> NoReturn:
        raise Interrupted(number)

    with _handled_by(interrupt):
        yield


class Ending(ExitStack):
    """Within its block, the first signal only asks for the end. A later one acts as usual.

    Only the main thread gets signals. It asks the others for the end through `cancelled`.
    """

    def __init__(self, cancelled: threading.Event | None = None) -> None:
        super().__init__()
        self._cancelled = cancelled or threading.Event()
        self._number: int | None = None

    def __enter__(self) -> "Ending":
        self.enter_context(_handled_by(self._ask))
        return self

    def _ask(self, number: int, _: object) -> None:
        if self._number is None:
            self._number, self._asked_at = number, time.monotonic()
        elif time.monotonic() - self._asked_at > _ECHO_SECONDS:
            self.pass_on()

    def is_asked(self) -> bool:
        return self._number is not None or self._cancelled.is_set()

    def pass_on(self) -> None:
        """Let the signal, if there was one, do what it would have done."""
        self.close()
        if self._number is not None:
            signal.raise_signal(self._number)
        if self.is_asked():  # The usual handler let it pass, but the work is not whole.
            raise Interrupted(self._number or signal.SIGINT)
