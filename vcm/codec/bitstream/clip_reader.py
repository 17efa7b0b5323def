"""Reading a clip's packets from a file or a pipe, past any damage. See docs/bitstream.md."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol

from vcm.codec.bitstream.clip_container import (
    BY_PERIOD,
    CLOCK,
    DATE,
    END,
    FIELDS,
    LONG_TAG,
    MAX_FRAME_STEP,
    MAX_FRAMES,
    PERIOD,
    VERSION,
    Clock,
    Date,
    End,
    Entry,
    Packet,
    note_time,
    packet_bytes,
    read_entry,
    tag_of,
)
from vcm.codec.bitstream.clip_timing import MICROSECOND, Moment, Timetable
from vcm.codec.bitstream.headers import (
    CLIP_MAGIC,
    IMAGE_MAGIC,
    MAX_LENGTH_BYTES,
    LayerHeader,
    Payload,
    checksum,
    read_length,
)
from vcm.core.errors import StreamError

_MOST_PACKET_BYTES = 2**30
_CHUNK = 2**16


@dataclass(frozen=True)
class Loss:
    layer: LayerHeader
    first: int
    last: int | None
    """None if the clip breaks off."""

    def __str__(self) -> str:
        if self.last is None:
            return f"the clip is truncated: its {self.layer.kind.name} layer breaks off at frame {self.first}"
        return f"the {self.layer.kind.name} layer is damaged: frames {self.first} to {self.last} are lost"


LossHandler = Callable[[Loss], None]


class Readable(Protocol):
    def read1(self, size: int, /) -> bytes: ...


class _Parser:
    """Gives intact packets, and after damage looks for the next marker. It never waits for more than one packet."""

    def __init__(self, file: Readable, most_bytes: int) -> None:
        self._file, self._buffer, self._most_bytes = file, bytearray(), most_bytes
        self._layers: dict[str, LayerHeader] = {}
        """Of the latest entry."""
        self.offset = 0
        """Of the packet last given."""

    def _has(self, count: int) -> bool:
        while len(self._buffer) < count and (chunk := self._file.read1(_CHUNK)):
            self._buffer += chunk
        return len(self._buffer) >= count

    def _drop(self, count: int) -> None:
        del self._buffer[:count]
        self.offset += count

    def _header_at(self, start: int) -> tuple | None:
        """The fields behind a marker that is wholly in the buffer and has its checksum."""
        fields = FIELDS.get(bytes(self._buffer[start : start + 3]))
        header = bytes(self._buffer[start : start + 5 + fields.size]) if fields else b""
        return (
            fields.unpack(header[3:-2]) if fields and len(header) == 5 + fields.size and not checksum(header) else None
        )

    def _marked_packet(self) -> tuple[Packet | None, int] | None:
        marker = bytes(self._buffer[:3]) if self._has(3) else b""
        length = 5 + FIELDS[marker].size if marker in FIELDS else 0
        values = self._header_at(0) if length and self._has(length) else None
        if values is None:
            return None
        if not 1 <= values[0] <= MAX_FRAMES:
            raise StreamError(f"frame {values[0]} is outside the limit of 1 to {MAX_FRAMES} frames")
        if marker == CLOCK:
            return Clock(values[0], values[1] * MICROSECOND, values[2] * MICROSECOND), length
        if marker == DATE:
            return Date(values[0], values[1] * MICROSECOND), length
        if marker != PERIOD:
            return End(values[0]) if marker == END else read_entry(marker, values), length
        frame, count, size, crc = values
        if not count or size > self._most_bytes:
            raise StreamError(f"a picture packet of {count} frames and {size} bytes is outside the limits")
        if not self._has(length + size) or zlib.crc32(data := bytes(self._buffer[length : length + size])) != crc:
            return None
        if self._layers and BY_PERIOD not in self._layers:
            raise StreamError(f"the {BY_PERIOD} packet of frame {frame} is out of place")
        return Payload(self._layers[BY_PERIOD], frame, 0, data, count) if self._layers else None, length + size

    def _holds_marker(self, end: int | None = None) -> bool:
        start = self._buffer.find(CLIP_MAGIC, 0, end)
        while start >= 0 and self._header_at(start) is None:
            start = self._buffer.find(CLIP_MAGIC, start + 1, end)
        return start >= 0

    def _extent(self) -> tuple[int, int, int] | None:
        """Of the frame packet that seems to be next: its gap, and where its payload starts and ends."""
        tag_length = 3 if self._buffer[0] == LONG_TAG else 1
        last_bytes = range(tag_length, tag_length + MAX_LENGTH_BYTES)
        if not any(self._has(place + 1) and self._buffer[place] < 128 for place in last_bytes):
            return None
        gap, (size, start) = self._buffer[tag_length - 1] & 63, read_length(self._buffer, tag_length)
        if size > self._most_bytes:
            return None
        while len(self._buffer) < start + size + 2:  # A damaged length must not hold up a live pipe.
            if gap > MAX_FRAME_STEP or self._holds_marker() or not self._has(len(self._buffer) + 1):
                return None
        return (gap, start, start + size) if gap <= MAX_FRAME_STEP else None

    def _frame_packet(self, entry: Entry, runs: dict[str, int | None]) -> tuple[Packet | None, int] | None:
        """`runs` holds the last frame of each layer that is unbroken since the entry, or None before its first.

        A bad packet ends its layer's run. If there are other layers it is passed over, so that they can go on.
        """
        if (extent := self._extent()) is None:
            return None
        gap, start, end = extent
        for name in [name for name in runs if self._buffer.startswith(tag_of(self._layers[name], gap))]:
            layer, last = self._layers[name], runs.pop(name)
            packet = Payload(layer, (last or entry.frame) + gap, gap, bytes(self._buffer[start:end]))
            is_predicted = layer.kind.depends_on is None or runs.get(layer.kind.depends_on) == packet.frame
            if (gap == 0) == (last is None) and is_predicted and packet_bytes(packet) == self._buffer[: end + 2]:
                runs[name] = packet.frame
                return packet, end + 2
        has_others = len(self._layers.keys() - {BY_PERIOD}) > 1
        return (None, end + 2) if has_others and not self._holds_marker(end + 3) else None

    def packets(self) -> Iterator[Packet]:
        if not self._has(1):
            raise StreamError("the file is empty")
        if self._has(2) and self._buffer[:2] == IMAGE_MAGIC:
            raise StreamError("the stream is an image, not a clip")
        if self._has(3) and self._buffer[:2] == CLIP_MAGIC and self._buffer[2] >> 4 != VERSION:
            raise StreamError(f"clip version {self._buffer[2] >> 4}, but this vcm reads version {VERSION}")
        entry, runs = None, dict[str, int | None]()
        while self._has(1):
            found = self._marked_packet() or (self._frame_packet(entry, runs) if entry and runs else None)
            if found is None:
                skip = self._buffer.find(CLIP_MAGIC[:1], 1)
                self._drop(skip if skip > 0 else len(self._buffer))
                entry = None
                continue
            packet, length = found
            if packet is not None:
                yield packet
            self._drop(length)
            if isinstance(packet, Entry):
                self._layers = {layer.kind.name: layer for layer in packet.layers}
                entry, runs = packet, dict.fromkeys(self._layers.keys() - {BY_PERIOD})
            elif isinstance(packet, End) or (isinstance(packet, Payload) and packet.layer.kind.name == BY_PERIOD):
                entry = None


class ClipReader:
    """Reads up to the first entry, wherever in the bytes that is. Iterating gives it and all that follows.

    No packet of over `most_bytes` is held. A clip that follows this one is an error, unless they are read by `series`.
    One that `is_growing` may lack its end.
    """

    def __init__(self, file: Readable, most_bytes: int = _MOST_PACKET_BYTES, is_growing: bool = False) -> None:
        self._parser, self._is_growing = _Parser(file, most_bytes), is_growing
        self._packets = self._parser.packets()
        if (first := self._next_entry()) is None:
            raise StreamError("not a .vcm stream")
        self._begin(first, 1 if self._parser.offset else first.frame)
        self._in_series, self._frames_before, self._seconds_before = False, 0, Fraction(0)

    def _next_entry(self) -> Entry | None:
        return next((packet for packet in self._packets if isinstance(packet, Entry)), None)

    def _begin(self, entry: Entry, start: int) -> None:
        self.header, self.times = entry, Timetable(entry.frame, entry.rate)
        self._start, self._last = start, entry.frame - 1
        self._following: Entry | None = None

    def series(self) -> Iterator["ClipReader"]:
        """This reader at each of the clips that follow each other. Each must be read through before the next."""
        self._in_series = True
        yield self
        while entry := self._following or self._next_entry():
            frame, time, _ = self.moment(self._last + 1)
            starts_again = entry.frame <= self._last
            self._begin(entry, entry.frame)
            if starts_again:
                self._frames_before, self._seconds_before = frame - entry.frame, time - self.times.time_of(entry.frame)
            yield self

    def moment(self, frame: int) -> Moment:
        """In a series, frames and seconds count on where a clip starts them again."""
        _, time, taken = self.times.moment(frame)
        return Moment(frame + self._frames_before, time + self._seconds_before, taken)

    @property
    def offset(self) -> int:
        """Of the packet last given, in bytes."""
        return self._parser.offset

    def __iter__(self) -> Iterator[Packet | Loss]:
        entry, start = self.header, self._start
        # The last frame that each layer has reached, or has been reported lost up to.
        reached = dict.fromkeys(entry.layers, start - 1)

        def lost_before(layer: LayerHeader, frame: int, skipped: int = 0) -> Iterator[Loss]:
            if frame - 1 - reached[layer] > skipped:
                yield Loss(layer, reached[layer] + 1, frame - 1)
                reached[layer] = frame - 1

        yield entry
        for packet in self._packets:
            if isinstance(packet, End):
                for layer in reached:
                    yield from lost_before(layer, packet.frame + 1)
                yield packet
                if not self._in_series and next(self._packets, None):
                    raise StreamError("another clip follows the end of this one")
                return
            if isinstance(packet, Entry):
                if replace(packet, frame=entry.frame) != entry or packet.frame <= entry.frame:
                    if not self._in_series:
                        raise StreamError(f"the header at frame {packet.frame} belongs to another clip")
                    self._following = packet
                    break
                entry = packet
            elif isinstance(packet, Payload):
                layer = packet.layer
                if packet.frame <= reached[layer]:
                    raise StreamError(f"the {layer.kind.name} packet of frame {packet.frame} is out of place")
                yield from lost_before(layer, packet.frame, 0 if layer.kind.name == BY_PERIOD else entry.frame_step - 1)
                reached[layer] = packet.frame + packet.count - 1
                self._last = max(self._last, reached[layer])
            note_time(self.times, packet)
            yield packet
        if not self._is_growing:
            yield from (Loss(layer, frame + 1, None) for layer, frame in reached.items())
