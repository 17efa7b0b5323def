"""Cutting clips down to some of their layers and frames, and joining them into one. Nothing is decoded."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

from vcm.codec.bitstream.clip_container import BY_PERIOD, Clock, Date, End, Entry, Packet, packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader, Loss, LossHandler
from vcm.codec.bitstream.clip_timing import Moment, Timetable
from vcm.codec.bitstream.headers import Payload
from vcm.core.errors import StreamError, VcmWarning
from vcm.system.times import Position, described

_SEAM_SECONDS = Fraction(1, 100)


class _Joiner:
    """Makes one clip of several. A clip that does not go on where the last one ended is renumbered and retimed."""

    def __init__(self, entry: Entry, times: Timetable) -> None:
        self._entry, self._times, self._rate = entry, times, entry.rate
        self._shift, self._delay, self._is_retimed = 0, Fraction(0), False
        self.last = 0
        """The last frame that was given."""
        self.end = 0
        """The last that a layer gave by itself. In a segment, a VVC picture may go on to the end of a frame step."""

    def turn_to(self, entry: Entry, times: Timetable) -> None:
        if replace(entry, frame=self._entry.frame, rate=self._entry.rate) != self._entry:
            moment = times.moment(entry.frame)
            place = described(moment.taken or moment.time)
            raise StreamError(f"the size, layers or quality change at {place}; cut before it, or from there on")
        before, last, start = self._times, self.last - self._shift, times.time_of(entry.frame)
        goes_on = last < entry.frame <= last + entry.frame_step
        gap = start - before.time_of(entry.frame) if goes_on else Fraction(0)
        due = before.time_of(entry.frame if goes_on else last + 1)
        if times.origin is not None and before.origin is not None:
            gap = times.origin + start - before.origin - due
        is_same = goes_on and entry.rate == self._rate and abs(due + gap - start) < _SEAM_SECONDS
        if not is_same:
            if gap > 1 / entry.rate or entry.frame > last + entry.frame_step:
                moment = times.moment(entry.frame)
                message = f"footage is missing before {described(moment.taken or moment.time)}"
                warnings.warn(message, VcmWarning, stacklevel=2)
            self._shift += 0 if goes_on else last + 1 - entry.frame
            self._delay, self._is_retimed = self._delay + due + max(gap, Fraction(0)) - start, True
        self._times, self._rate = times, entry.rate

    def moved(self, packet: Packet) -> Iterator[Packet]:
        own, packet = packet, replace(packet, frame=packet.frame + self._shift)
        if isinstance(packet, Entry):
            yield replace(packet, rate=self._entry.rate)
            if self._is_retimed:  # A clock of its own comes later, and so overrules this one.
                yield Clock(packet.frame, max(Fraction(0), (own.frame - 1) / self._rate + self._delay), 1 / self._rate)
        elif isinstance(packet, Clock):
            yield replace(packet, time=max(Fraction(0), packet.time + self._delay))
        elif isinstance(packet, Date):
            yield replace(packet, origin=packet.origin - self._delay)
        elif isinstance(packet, End):
            self.end = packet.frame
        else:
            self.last = max(self.last, packet.frame + packet.count - 1)
            is_by_frame = packet.layer.kind.name != BY_PERIOD or len(self._entry.layers) == 1
            if is_by_frame or self.last - self.end >= self._entry.frame_step:
                self.end = self.last
            yield packet


def _chosen(
    clips: Iterable[ClipReader], uses: Iterable[str], start: Position | None, end: Position | None
) -> Iterator[tuple[Packet | Loss, Timetable]]:
    """From the entry on which `start` depends, to `end`, or with a VVC picture to the end of that period."""
    begun = False
    last: Moment | None = None
    held, opening = list[tuple[Packet | Loss, Timetable]](), list[tuple[Packet | Loss, Timetable]]()
    for reader in clips:
        kept, times = reader.header.layers_for(uses), reader.times
        by_period, step = any(layer.kind.name == BY_PERIOD for layer in kept), reader.header.frame_step
        for packet in reader:
            if isinstance(packet, Payload | Loss) and packet.layer not in kept:
                continue
            if isinstance(packet, End):
                if begun:
                    has_entry = any(isinstance(one, Entry) for one, _ in opening)
                    yield from (item for item in opening if isinstance(item[0], Loss) or not has_entry)
                    yield packet, times
                    opening = []
            elif isinstance(packet, Loss):
                is_early = packet.last is not None and not begun and times.moment(packet.last).is_before(start)
                if not is_early and not (begun and times.moment(packet.first).is_after(end)):
                    opening.append((packet, times))
            elif not isinstance(packet, Payload):
                opening.append((replace(packet, layers=kept) if isinstance(packet, Entry) else packet, times))
            else:
                first, is_entry = times.moment(packet.frame), any(isinstance(one, Entry) for one, _ in opening)
                # The start may lie between two coded frames, and then belongs to the earlier one.
                was_held = last is not None and 0 < first.frame - last.frame <= step and first.is_after(start)
                if first.is_after(end) and (is_entry or not by_period):
                    if not begun and was_held:
                        yield from held
                    elif not begun:
                        raise StreamError(f"nothing was recorded then; the next is {described(first.like(end or 0))}")
                    yield from (item for item in opening if isinstance(item[0], Loss))
                    return
                if is_entry and not begun and not was_held:
                    held = []
                    if not first.is_after(start):  # What broke off before is not missed.
                        opening = [item for item in opening if item[1] is times]
                held += [*opening, (packet, times)]
                opening, last = [], times.moment(packet.frame + packet.count - 1)
                if begun := begun or not last.is_before(start):
                    yield from held
                    held = []
    if not begun:
        place = described(last.like(start or 0)) if last else "none"
        wanted = f", so it cannot be cut at {described(start)}" if start is not None else ""
        raise StreamError(f"the clip's last intact frame is {place.removeprefix('frame ')}{wanted}")
    yield from (item for item in opening if isinstance(item[0], Loss))


def cut(
    clips: Iterable[ClipReader], uses: Iterable[str], start: Position | None, end: Position | None, on_loss: LossHandler
) -> Iterator[bytes]:
    """One clip with all that is intact of the layers for these uses. An entry that no frame follows is left out."""
    joiner, current = None, None
    entry: Entry | None = None
    waiting = list[Packet]()
    for packet, times in _chosen(clips, uses, start, end):
        if isinstance(packet, Loss):
            on_loss(packet)
            continue
        if isinstance(packet, Entry):
            # The clocks of the frames that were skipped before it stay.
            entry, waiting = packet, waiting if times is current and entry not in waiting else []
        waiting.append(packet)
        if entry and (isinstance(packet, Payload) or (isinstance(packet, End) and times is current)):
            if joiner and times is not current:
                joiner.turn_to(entry, times)
            joiner, current = joiner or _Joiner(entry, times), times
            yield from (packet_bytes(moved) for one in waiting for moved in joiner.moved(one))
            waiting = []
    assert joiner
    yield packet_bytes(End(joiner.end))
