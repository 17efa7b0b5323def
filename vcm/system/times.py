"""Times of day, and the ways to say where in a recording something is."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from numbers import Integral
from typing import TypeAlias

from vcm.core.errors import UsageError

Position: TypeAlias = int | Fraction | datetime
"""A frame, seconds since the first frame, or a time of day."""
PositionLike: TypeAlias = int | str | timedelta | datetime

_EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)


def date_of(seconds: Fraction) -> datetime | None:
    """To the millisecond, as it is written, so that a row's time finds its frame. None if no calendar has it."""
    with suppress(OverflowError):
        return _EPOCH + timedelta(milliseconds=round(1000 * seconds))
    return None


def seconds_of(date: datetime) -> Fraction:
    return Fraction((date - _EPOCH) // _MICROSECOND, 10**6)


def iso(date: datetime) -> str:
    return date.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def time_of_day(value: str | datetime) -> datetime:
    """One that names no zone is local."""
    with suppress(ValueError, OverflowError, OSError):
        date = (datetime.fromisoformat(value.strip().upper()) if isinstance(value, str) else value).astimezone(UTC)
        if date >= _EPOCH:
            return date
    raise UsageError(f"{str(value)!r} is not a time of day since 1970, such as 2027-01-02T14:30:00")


def position(value: PositionLike) -> Position:
    """Takes 120, "120", "3.5s", "2027-01-02T14:30", a timedelta or a datetime."""
    if isinstance(value, timedelta):
        return Fraction(value // _MICROSECOND, 10**6)
    if isinstance(value, Integral) or re.fullmatch(r"-?\d{1,18}", text := str(value).strip().lower()):
        return int(value)  # type: ignore[arg-type]
    if found := re.fullmatch(r"(\d{1,18}(?:[.,]\d{0,18})?|\.\d{1,18}) ?s", text):
        return Fraction(found[1].replace(",", "."))
    with suppress(UsageError):
        return time_of_day(value if isinstance(value, datetime) else text)
    raise UsageError(f"{text!r} is not a frame, seconds such as 3s, or a time of day such as 2027-01-02T14:30:00")


def described(place: Position) -> str:
    if isinstance(place, datetime):
        return iso(place)
    return f"frame {place}" if isinstance(place, int) else f"{float(place):.10g}s"


def span(start: PositionLike | None, end: PositionLike | None) -> tuple[Position | None, Position | None]:
    """Both ends belong to it. Frame 1 is the beginning of anything, so it sets no limit."""
    first, last = (None if value is None else position(value) for value in (start, end))
    if first is not None and type(first) is type(last) and first > last:  # type: ignore[operator]
        raise UsageError(f"the start, {described(first)}, is after the end")
    return None if isinstance(first, int) and first <= 1 else first, last


def origin_at(instant: float) -> Callable[[], Fraction]:
    """The time of day of a reading of the monotonic clock. It is found anew each time, as the clock may be set."""
    return lambda: Fraction(time.time() - (time.monotonic() - instant))
