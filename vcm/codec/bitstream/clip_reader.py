"""Reading a clip's packets from a file or a pipe, past any damage. See docs/bitstream.md."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from io import BufferedIOBase

from vcm.codec.bitstream.clip_container import (
    BY_PERIOD,
    CLOCK,
    END,
    FIELDS,
    LONG_TAG,
    MAX_FRAME_STEP,
    MAX_FRAMES,
    PERIOD,
    VERSION,
    Clock,
    End,
    Entry,
    Packet,
    packet_bytes,
    read_entry,
    tag_of,
)
from vcm.codec.bitstream.clip_timing import MICROSECOND, Timetable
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

_MOST_PERIOD_BYTES = 2**30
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


class _Parser:
    """Gives intact packets, and after damage looks for the next marker. It never waits for more than one packet."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self._buffer = file, bytearray()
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
        if marker != PERIOD:
            return End(values[0]) if marker == END else read_entry(marker, values), length
        frame, count, size, crc = values
        if not count or size > _MOST_PERIOD_BYTES:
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
    """Reads up to the first entry, wherever in the bytes that is. Iterating gives it and all that follows."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._parser = _Parser(file)
        self._packets = self._parser.packets()
        first = next((packet for packet in self._packets if isinstance(packet, Entry)), None)
        if first is None:
            raise StreamError("not a .vcm stream")
        self.header, self.times = first, Timetable(first.frame, first.rate)
        self._began_midway = self._parser.offset > 0

    @property
    def offset(self) -> int:
        """Of the packet last given, in bytes."""
        return self._parser.offset

    def __iter__(self) -> Iterator[Packet | Loss]:
        entry, start = self.header, 1 if self._began_midway else self.header.frame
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
                if next(self._packets, None):
                    raise StreamError("another clip follows the end of this one")
                return
            if isinstance(packet, Entry):
                if replace(packet, frame=entry.frame) != entry or packet.frame <= entry.frame:
                    raise StreamError(f"the header at frame {packet.frame} belongs to another clip")
                entry = packet
                self.times.enter(entry.frame)
            elif isinstance(packet, Clock):
                self.times.add(packet)
            else:
                layer = packet.layer
                if packet.frame <= reached[layer]:
                    raise StreamError(f"the {layer.kind.name} packet of frame {packet.frame} is out of place")
                yield from lost_before(layer, packet.frame, 0 if layer.kind.name == BY_PERIOD else entry.frame_step - 1)
                reached[layer] = packet.frame + packet.count - 1
            yield packet
        yield from (Loss(layer, frame + 1, None) for layer, frame in reached.items())
