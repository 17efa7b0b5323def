"""An archive: a folder of segments, each a clip of its own, whose names sort by time."""

import os
import re
import time
from bisect import bisect_left
from contextlib import ExitStack, suppress
from datetime import datetime
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import IO

from vcm.codec.bitstream.clip_container import BY_PERIOD, Clock, Date, End, Entry, Packet, packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.clip_timing import Moment
from vcm.codec.bitstream.headers import Payload
from vcm.core.errors import UsageError, VcmError
from vcm.system.files import stamp_of, writing_errors
from vcm.system.recording import growing_output
from vcm.system.times import Position, iso, seconds_of

SEGMENT_NAME = re.compile(r"(?:\d{8}T\d{6}\.\d{3}Z|frame-\d{10})(?:-\d+)?\.vcm")

_CLOCK_SLACK_SECONDS = 2
_GROWING_SECONDS = 10
_ROUNDING_SECONDS = 1e-4


def check_segment(seconds: float) -> None:
    if not seconds > 0:
        raise UsageError(f"a segment must last more than 0 seconds, not {seconds}")


def segment_name(moment: Moment) -> str:
    return (re.sub("[-:]", "", iso(moment.taken)) if moment.taken else f"frame-{moment.frame:010}") + ".vcm"


class Recorder(ExitStack):
    """Writes a reader's packets as segments. A segment ends at the first entry after so many seconds.

    No file is replaced: a name that is taken is an error, unless the segment `may_rename`. Leaving closes the last one.
    """

    def __init__(self, reader: ClipReader, folder: Path, seconds: float, may_rename: bool = False) -> None:
        super().__init__()
        self._reader, self._folder, self._seconds, self._may_rename = reader, folder, seconds, may_rename
        self._opening, self._last, self._began = dict[type, Packet](), 0, Fraction(0)
        self.file: IO[bytes] | None = None

    def _write(self, *packets: Packet) -> None:
        if self.file:
            with writing_errors(self._folder):
                self.file.write(b"".join(map(packet_bytes, packets)))
                self.file.flush()

    def _enter(self, moment: Moment) -> None:
        if self.file and moment.time - self._began < self._seconds - _ROUNDING_SECONDS:
            return
        self._last = moment.frame - self._reader.header.frame_step
        self.close()
        self._began, path = moment.time, self._folder / segment_name(moment)
        if not self._may_rename and path.exists():
            raise VcmError(f"{path} is in the way; give another folder for these segments")
        self.file = self.enter_context(growing_output(path))
        self.callback(lambda: self._write(End(self._last)))

    def _add_payload(self, payload: Payload) -> None:
        opening, self._opening = self._opening, {}
        if Entry in opening:
            self._enter(self._reader.times.moment(opening[Entry].frame))
        self._write(*opening.values(), payload)
        is_alone = payload.layer.kind.name == BY_PERIOD and len(self._reader.header.layers) == 1
        self._last = max(self._last, payload.frame + (payload.count - 1 if is_alone else 0))

    def add(self, packet: Packet | Loss) -> None:
        """After an error, it goes on at the next entry, in a new segment."""
        if isinstance(packet, Entry):
            self._opening = {Entry: packet}
        elif isinstance(packet, Date | Clock) and self._opening:
            self._opening[type(packet)] = packet
        elif isinstance(packet, End):
            self._last = packet.frame
        elif not isinstance(packet, Loss):
            try:
                self._add_payload(packet) if isinstance(packet, Payload) else self._write(packet)
            except VcmError:
                self.file = None
                with self:  # So that a segment with nothing in it is removed.
                    raise


def is_growing(path: Path) -> bool:
    """Whether it is a segment that has just been written to, and so is not missing its end."""
    return bool(SEGMENT_NAME.fullmatch(path.name)) and abs(time.time() - stamp_of(path)[1] / 1e9) < _GROWING_SECONDS


def _beginning(path: Path) -> Moment | None:
    with suppress(OSError, VcmError), path.open("rb") as file:
        for packet in (reader := ClipReader(file)):
            if isinstance(packet, Payload):
                return reader.moment(reader.header.frame)
    return None


def _are_one_recording(first: Moment, last: Moment) -> bool:
    if first.taken is None or last.taken is None:
        return first.taken == last.taken
    return abs(seconds_of(last.taken) - seconds_of(first.taken) - last.time + first.time) < _CLOCK_SLACK_SECONDS


def segments(
    folder: Path, start: Position | None = None, end: Position | None = None, with_next: bool = False
) -> list[Path]:
    """Those of a folder that may hold this span, in order. It is found by bisection, so few files are opened.

    `with_next` adds the one after it, which tells a gap in the footage from its end.
    """
    try:
        names = sorted(filter(SEGMENT_NAME.fullmatch, os.listdir(folder)))
    except OSError as error:
        raise VcmError(f"{folder}: cannot read: {error.strerror}") from error

    @cache
    def beginning(number: int, direction: int = 1) -> Moment | None:
        """One that cannot be read takes its neighbour's."""
        near = range(number, len(names) if direction > 0 else -1, direction)
        return next(filter(None, (_beginning(folder / names[one]) for one in near)), None)

    def first_after(place: Position) -> int:
        return bisect_left(
            range(len(names)), True, key=lambda n: (found := beginning(n)) is None or found.is_after(place)
        )

    if any(place is not None and not isinstance(place, datetime) for place in (start, end)):
        first, last = beginning(0), beginning(len(names) - 1, -1)
        if first and last and not _are_one_recording(first, last):
            raise UsageError(f"{folder}: holds several recordings, each with its own count; give the time of day")
    low = 0 if start is None else max(0, first_after(start) - 1)
    high = len(names) if end is None else max(low + 1, first_after(end))
    high += with_next and high < len(names) and _beginning(folder / names[high]) is not None
    # An empty one is just being made, or was when the power failed.
    return [folder / name for name in names[low:high] if stamp_of(folder / name)[0]]


def within(paths: list[Path], start: Position | None, end: Position | None) -> list[Path]:
    """These streams, without the segments that lie outside the span."""
    homes = {path.parent for path in paths if SEGMENT_NAME.fullmatch(path.name)}
    wanted = {path for home in homes for path in segments(home, start, end)}
    return [path for path in paths if path in wanted or not SEGMENT_NAME.fullmatch(path.name)]
