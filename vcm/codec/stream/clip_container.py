"""The packets of a `.vcm` clip, and reading them from a file or a pipe past any damage. See docs/bitstream.md."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from io import BufferedIOBase

from vcm.codec.stream.clip_timing import MICROSECOND, Pace, Timetable
from vcm.codec.stream.container import CLIP_MAGIC as MAGIC
from vcm.codec.stream.container import MAGIC as IMAGE_MAGIC
from vcm.codec.stream.container import (
    MAX_QUALITY_CODE,
    check_size,
    checksum,
    quality_code,
    quality_of_code,
    read_length,
    write_length,
)
from vcm.core.errors import StreamError
from vcm.core.types import Size

VERSION = 1
MAX_FRAMES = 2**30
MAX_FRAME_STEP = 60
DEFAULT_INTRA_PERIOD = 64
MAX_INTRA_PERIOD = 2**15
MAX_PICTURE_BYTES = 2**30
NO_DECODER = bytes(3)

_ENTRY, _PICTURES, _END, _CLOCK = (MAGIC + bytes([VERSION << 4 | kind]) for kind in range(4))
_FIELDS = {
    _ENTRY: struct.Struct(">IHHHHBB3s3sB"),
    _PICTURES: struct.Struct(">IHII"),
    _END: struct.Struct(">I"),
    _CLOCK: struct.Struct(">IQI"),
}
_ABSENT = 255
_MAX_OBJECTS_BYTES = 2**21
_CHUNK = 2**16


def _marked(marker: bytes, *values: object) -> bytes:
    header = marker + _FIELDS[marker].pack(*values)
    return header + checksum(header).to_bytes(2, "big")


def storable_rate(rate: Fraction) -> Fraction:
    """The nearest frame rate whose two terms fit in 16 bits."""
    return rate.limit_denominator(2**16 - 1) if rate < 1 else 1 / (1 / rate).limit_denominator(2**16 - 1)


@dataclass(frozen=True)
class Entry:
    """Starts an intra period, and holds all that a decoder needs to begin there. Frames count from 1."""

    frame: int
    size: Size
    rate: Fraction
    frame_step: int
    quality: float | None
    """Of the objects layer, or None without one."""
    objects_id: bytes
    temporal_id: bytes
    picture_quality: float | None

    def to_bytes(self) -> bytes:
        objects, picture = (
            _ABSENT if quality is None else quality_code(quality) for quality in (self.quality, self.picture_quality)
        )
        rate, ids = (self.rate.numerator, self.rate.denominator), (self.objects_id, self.temporal_id)
        return _marked(_ENTRY, self.frame, *self.size, *rate, self.frame_step, objects, *ids, picture)


@dataclass(frozen=True)
class Objects:
    """One frame's objects layer. `gap` counts the frames since the one that predicts it, and is 0 for intra."""

    frame: int
    gap: int
    payload: bytes

    def to_bytes(self) -> bytes:
        packet = bytes([self.gap]) + write_length(len(self.payload)) + self.payload
        # The frame number is checked but not stored, so that a missing packet fails the next one's checksum.
        return packet + checksum(self.frame.to_bytes(4, "big") + packet).to_bytes(2, "big")


@dataclass(frozen=True)
class Pictures:
    """The frames of one intra period, as a VVC bitstream of their own."""

    frame: int
    count: int
    payload: bytes

    def to_bytes(self) -> bytes:
        return _marked(_PICTURES, self.frame, self.count, len(self.payload), zlib.crc32(self.payload)) + self.payload


@dataclass(frozen=True)
class Clock(Pace):
    """Comes before a frame that is not shown when the rate, or the clock before, says."""

    def to_bytes(self) -> bytes:
        return _marked(_CLOCK, self.frame, round(self.time / MICROSECOND), round(self.interval / MICROSECOND))


@dataclass(frozen=True)
class End:
    frame: int
    """The last one."""

    def to_bytes(self) -> bytes:
        return _marked(_END, self.frame)


@dataclass(frozen=True)
class Loss:
    layer: str
    """`objects` or `picture`."""
    first: int
    last: int | None
    """None if the clip breaks off."""

    def __str__(self) -> str:
        if self.last is None:
            return f"the clip is truncated: its {self.layer} layer breaks off at frame {self.first}"
        return f"the {self.layer} layer is damaged: frames {self.first} to {self.last} are lost"


Packet = Entry | Objects | Pictures | Clock | End


def _entry(values: tuple) -> Entry:
    frame, width, height, numerator, denominator, step, objects, objects_id, temporal_id, picture = values
    check_size(Size(width, height), StreamError)
    codes = {objects, picture} - {_ABSENT}
    if not (numerator and denominator and 1 <= step <= MAX_FRAME_STEP and codes):
        raise StreamError("a header states an impossible frame rate, frame step or set of layers")
    if max(codes) > MAX_QUALITY_CODE:
        raise StreamError(f"unknown quality code {max(codes)}; a newer vcm may read it")
    quality, picture_quality = (None if code == _ABSENT else quality_of_code(code) for code in (objects, picture))
    rate = Fraction(numerator, denominator)
    return Entry(frame, Size(width, height), rate, step, quality, objects_id, temporal_id, picture_quality)


class _Parser:
    """Gives intact packets, and after damage looks for the next marker. It never waits for more than one packet."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self._buffer = file, bytearray()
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
        fields = _FIELDS.get(bytes(self._buffer[start : start + 3]))
        header = bytes(self._buffer[start : start + 5 + fields.size]) if fields else b""
        return (
            fields.unpack(header[3:-2]) if fields and len(header) == 5 + fields.size and not checksum(header) else None
        )

    def _marked_packet(self) -> tuple[Packet, int] | None:
        marker = bytes(self._buffer[:3]) if self._has(3) else b""
        length = 5 + _FIELDS[marker].size if marker in _FIELDS else 0
        values = self._header_at(0) if length and self._has(length) else None
        if values is None:
            return None
        if not 1 <= values[0] <= MAX_FRAMES:
            raise StreamError(f"frame {values[0]} is outside the limit of 1 to {MAX_FRAMES} frames")
        if marker == _CLOCK:
            return Clock(values[0], values[1] * MICROSECOND, values[2] * MICROSECOND), length
        if marker != _PICTURES:
            return _entry(values) if marker == _ENTRY else End(values[0]), length
        frame, count, size, crc = values
        if not count or size > MAX_PICTURE_BYTES:
            raise StreamError(f"a picture packet of {count} frames and {size} bytes is outside the limits")
        payload = bytes(self._buffer[length : length + size]) if self._has(length + size) else None
        intact = payload is not None and zlib.crc32(payload) == crc
        return (Pictures(frame, count, payload or b""), length + size) if intact else None

    def _holds_marker(self) -> bool:
        start = self._buffer.find(MAGIC)
        while start >= 0 and self._header_at(start) is None:
            start = self._buffer.find(MAGIC, start + 1)
        return start >= 0

    def _objects_packet(self, previous: Entry | Objects) -> tuple[Packet, int] | None:
        gaps = [0] if isinstance(previous, Entry) else range(1, MAX_FRAME_STEP + 1)
        if self._buffer[0] not in gaps or not self._has(4) or min(self._buffer[1:4]) >= 128:
            return None
        size, start = read_length(self._buffer, 1)
        while len(self._buffer) < start + size + 2:  # A damaged length must not hold up a live pipe.
            if size > _MAX_OBJECTS_BYTES or self._holds_marker() or not self._has(len(self._buffer) + 1):
                return None
        packet = Objects(previous.frame + self._buffer[0], self._buffer[0], bytes(self._buffer[start : start + size]))
        return (packet, start + size + 2) if packet.to_bytes() == self._buffer[: start + size + 2] else None

    def packets(self) -> Iterator[Packet]:
        if not self._has(1):
            raise StreamError("the file is empty")
        if self._has(2) and self._buffer[:2] == IMAGE_MAGIC:
            raise StreamError("the stream is an image, not a clip")
        if self._has(3) and self._buffer[:2] == MAGIC and self._buffer[2] >> 4 != VERSION:
            raise StreamError(f"clip version {self._buffer[2] >> 4}, but this vcm reads version {VERSION}")
        previous: Entry | Objects | None = None
        while self._has(1):
            found = self._marked_packet() or (None if previous is None else self._objects_packet(previous))
            if found is None:
                skip = self._buffer.find(MAGIC[:1], 1)
                self._drop(skip if skip > 0 else len(self._buffer))
                previous = None
                continue
            yield found[0]
            self._drop(found[1])
            if not isinstance(found[0], Clock):
                previous = found[0] if isinstance(found[0], Entry | Objects) else None


class ClipReader:
    """Reads up to the first entry, wherever in the bytes that is. Iterating gives it and all that follows."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._parser = _Parser(file)
        self._packets = self._parser.packets()
        first = next((packet for packet in self._packets if isinstance(packet, Entry)), None)
        if first is None:
            raise StreamError("not a .vcm stream")
        self.first, self.times = first, Timetable(first.frame, first.rate)
        self._began_midway = self._parser.offset > 0

    @property
    def offset(self) -> int:
        """Of the packet last given, in bytes."""
        return self._parser.offset

    def __iter__(self) -> Iterator[Packet | Loss]:
        entry, start = self.first, 1 if self._began_midway else self.first.frame
        layers = {"objects": entry.quality, "picture": entry.picture_quality}
        # The last frame that each layer has reached, or has been reported lost up to.
        reached = {layer: start - 1 for layer, quality in layers.items() if quality is not None}

        def lost_before(layer: str, frame: int, skipped: int = 0) -> Iterator[Loss]:
            if layer in reached and frame - 1 - reached[layer] > skipped:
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
                is_objects = isinstance(packet, Objects)
                layer = "objects" if is_objects else "picture"
                if layer not in reached or packet.frame <= reached[layer]:
                    raise StreamError(f"the {layer} packet of frame {packet.frame} is out of place")
                yield from lost_before(layer, packet.frame, entry.frame_step - 1 if is_objects else 0)
                reached[layer] = packet.frame + (packet.count - 1 if isinstance(packet, Pictures) else 0)
            yield packet
        yield from (Loss(layer, frame + 1, None) for layer, frame in reached.items())
