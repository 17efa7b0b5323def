"""When the frames of a clip are shown, if that is not at the steady rate of its header, and when they were taken."""

from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple

from vcm.core.errors import StreamError
from vcm.system.times import Position, date_of

MICROSECOND = Fraction(1, 10**6)
_LONGEST_INTERVAL = 2**32 - 1
_MOST_PACES = 2**16 + 256
"""One for each frame of two of the longest periods."""


class Moment(NamedTuple):
    """Where a frame stands in its recording."""

    frame: int
    time: Fraction
    """In seconds since the recording's first frame."""
    taken: datetime | None

    def like(self, position: Position) -> Position:
        """This moment in the unit of `position`."""
        if not isinstance(position, datetime):
            return self.frame if isinstance(position, int) else self.time
        if self.taken is None:
            raise StreamError("the clip does not state the time of day; give a frame, or seconds such as 3s")
        return self.taken

    def is_before(self, position: Position | None) -> bool:
        return position is not None and self.like(position) < position  # type: ignore[operator]

    def is_after(self, position: Position | None) -> bool:
        return position is not None and self.like(position) > position  # type: ignore[operator]


@dataclass(frozen=True)
class Pace:
    """From this frame on, frames follow each other at this interval. Both times are in seconds."""

    frame: int
    time: Fraction
    interval: Fraction

    def time_of(self, frame: int) -> Fraction:
        return self.time + (frame - self.frame) * self.interval


class Pacer:
    """The encoder's side: keeps the time that a decoder gives each frame within a tolerance of the true one."""

    def __init__(self, rate: Fraction, tolerance: Fraction) -> None:
        self._pace = self._steady = Pace(1, Fraction(0), 1 / rate)
        self._tolerance = tolerance

    def change_at(self, frame: int, time: Fraction | None, is_entry: bool) -> Pace | None:
        """What must be sent before this frame. An entry repeats the pace, for a reader that joins there."""
        pace, interval = self._pace, self._pace.interval
        if time is not None and frame > pace.frame and abs(time - pace.time_of(frame)) > self._tolerance:
            time = max(time, pace.time_of(frame - 1) + 2 * MICROSECOND)
            interval = (time - pace.time) / (frame - pace.frame)
        elif is_entry and pace is not self._steady:
            time = pace.time_of(frame)
        else:
            return None
        ticks = min(max(1, round(interval / MICROSECOND)), _LONGEST_INTERVAL)
        self._pace = Pace(frame, round(time / MICROSECOND) * MICROSECOND, ticks * MICROSECOND)
        return self._pace


class Timetable:
    """The decoder's side. It remembers two intra periods, since a period's frames can come after its end."""

    def __init__(self, first_frame: int, rate: Fraction) -> None:
        self._first = Pace(first_frame, (first_frame - 1) / rate, 1 / rate)
        self._paces, self._entry, self._rate = [self._first], first_frame, rate
        self.origin: Fraction | None = None
        """The time of day at which the clip's time was 0, in seconds since 1970."""

    def add(self, pace: Pace) -> None:
        self._paces.append(pace)
        del self._paces[:-_MOST_PACES]
        if pace.frame == self._first.frame:
            self._first = pace

    def enter(self, frame: int) -> None:
        kept = max((n for n, pace in enumerate(self._paces) if pace.frame <= self._entry), default=0)
        self._paces, self._entry = self._paces[kept:], frame

    def time_of(self, frame: int) -> Fraction:
        return next((pace for pace in reversed(self._paces) if pace.frame <= frame), self._paces[0]).time_of(frame)

    def moment(self, frame: int) -> Moment:
        time = self.time_of(frame)
        return Moment(frame, time, None if self.origin is None else date_of(self.origin + time))

    def duration(self, last_frame: int) -> Fraction:
        """The last frame lasts as long as the header's rate says."""
        return max(self.time_of(last_frame) - self._first.time, Fraction(0)) + 1 / self._rate
