"""The packets of a `.vcm` clip, and reading them from a file or a pipe past any damage. See docs/bitstream.md."""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from io import BufferedIOBase

from vcm.codec.bitstream.clip_timing import MICROSECOND, Pace, Timetable
from vcm.codec.bitstream.container import CLIP_MAGIC as MAGIC
from vcm.codec.bitstream.container import MAGIC as IMAGE_MAGIC
from vcm.codec.bitstream.container import (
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

_ENTRY, _PICTURES, _END, _CLOCK, _LONG_ENTRY = (MAGIC + bytes([VERSION << 4 | kind]) for kind in range(5))
_FIELDS = {
    _ENTRY: struct.Struct(">IHHHHBB3s3sB"),
    _PICTURES: struct.Struct(">IHII"),
    _LONG_ENTRY: struct.Struct(">IHHHHBB3s3sBB3s3s?3s3s"),
    _END: struct.Struct(">I"),
    _CLOCK: struct.Struct(">IQI"),
}
_ABSENT = 255
_WITH_NO_MORE: tuple = (_ABSENT, NO_DECODER, NO_DECODER, False, NO_DECODER, NO_DECODER)
_MOST_BYTES = {"objects": 2**21, "base": 2**26, "picture": 2**28}
_LAYER_CODES = {"objects": 0, "base": 64, "picture": 192}
"""Added to a gap. No sum is a marker's first byte."""
_LAYERS = {code: layer for layer, code in _LAYER_CODES.items()}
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
    base_quality: float | None = None
    base_ids: tuple[bytes, bytes] = (NO_DECODER, NO_DECODER)
    """Of the base, and of its inter coding."""
    picture_is_learned: bool = False
    picture_ids: tuple[bytes, bytes] = (NO_DECODER, NO_DECODER)
    """Of the refinement and its inter coding, or of a VVC picture's post-filter."""

    @property
    def layers(self) -> dict[str, float]:
        """Each one's quality."""
        qualities = {"objects": self.quality, "base": self.base_quality, "picture": self.picture_quality}
        return {layer: quality for layer, quality in qualities.items() if quality is not None}

    def to_bytes(self) -> bytes:
        objects, base, picture = (
            quality_code(self.layers[one]) if one in self.layers else _ABSENT for one in _LAYER_CODES
        )
        rate, ids = (self.rate.numerator, self.rate.denominator), (self.objects_id, self.temporal_id)
        fields = self.frame, *self.size, *rate, self.frame_step, objects, *ids, picture
        if base == _ABSENT and self.picture_ids[0] == NO_DECODER:
            return _marked(_ENTRY, *fields)
        return _marked(_LONG_ENTRY, *fields, base, *self.base_ids, self.picture_is_learned, *self.picture_ids)


@dataclass(frozen=True)
class FramePacket:
    """One frame of a layer. `gap` counts the frames since the one that predicts it, and is 0 for intra."""

    frame: int
    gap: int
    payload: bytes
    layer: str = "objects"

    def to_bytes(self) -> bytes:
        packet = bytes([_LAYER_CODES[self.layer] + self.gap]) + write_length(len(self.payload)) + self.payload
        # The frame number is checked but not stored, so that a missing packet fails the next one's checksum.
        return packet + checksum(self.frame.to_bytes(4, "big") + packet).to_bytes(2, "big")


@dataclass(frozen=True)
class Pictures:
    """The frames of one intra period, as a VVC bitstream of their own."""

    frame: int
    count: int
    payload: bytes
    layer = "picture"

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
    """`objects`, `base` or `picture`."""
    first: int
    last: int | None
    """None if the clip breaks off."""

    def __str__(self) -> str:
        if self.last is None:
            return f"the clip is truncated: its {self.layer} layer breaks off at frame {self.first}"
        return f"the {self.layer} layer is damaged: frames {self.first} to {self.last} are lost"


Packet = Entry | FramePacket | Pictures | Clock | End
LossHandler = Callable[[Loss], None]


def _entry(values: tuple) -> Entry:
    frame, width, height, numerator, denominator, step, objects, objects_id, temporal_id, picture, *more = values
    base, base_id, inter_id, is_learned, *picture_ids = more or _WITH_NO_MORE
    check_size(Size(width, height), StreamError)
    codes = {objects, base, picture} - {_ABSENT}
    if not (numerator and denominator and 1 <= step <= MAX_FRAME_STEP and codes) or (
        is_learned and _ABSENT in (base, picture)
    ):
        raise StreamError("a header states an impossible frame rate, frame step or set of layers")
    if max(codes) > MAX_QUALITY_CODE:
        raise StreamError(f"unknown quality code {max(codes)}; a newer vcm may read it")
    quality, base, picture = (None if code == _ABSENT else quality_of_code(code) for code in (objects, base, picture))
    rate = Fraction(numerator, denominator)
    return Entry(
        frame,
        Size(width, height),
        rate,
        step,
        quality,
        objects_id,
        temporal_id,
        picture,
        base,
        (base_id, inter_id),
        is_learned,
        (picture_ids[0], picture_ids[1]),
    )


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
            return End(values[0]) if marker == _END else _entry(values), length
        frame, count, size, crc = values
        if not count or size > MAX_PICTURE_BYTES:
            raise StreamError(f"a picture packet of {count} frames and {size} bytes is outside the limits")
        payload = bytes(self._buffer[length : length + size]) if self._has(length + size) else None
        intact = payload is not None and zlib.crc32(payload) == crc
        return (Pictures(frame, count, payload or b""), length + size) if intact else None

    def _holds_marker(self, end: int | None = None) -> bool:
        start = self._buffer.find(MAGIC, 0, end)
        while start >= 0 and self._header_at(start) is None:
            start = self._buffer.find(MAGIC, start + 1, end)
        return start >= 0

    def _extent(self) -> tuple[str, int, int, int] | None:
        """Of the frame packet that seems to be next: its layer, its gap, and where its payload starts and ends."""
        layer, gap = _LAYERS.get(self._buffer[0] & 192), self._buffer[0] & 63
        if layer is None or gap > MAX_FRAME_STEP or not self._has(4):
            return None
        if min(self._buffer[1:4]) >= 128 and (layer == "objects" or not self._has(5) or self._buffer[4] >= 128):
            return None
        size, start = read_length(self._buffer, 1)
        while len(self._buffer) < start + size + 2:  # A damaged length must not hold up a live pipe.
            if size > _MOST_BYTES[layer] or self._holds_marker() or not self._has(len(self._buffer) + 1):
                return None
        return layer, gap, start, start + size

    def _frame_packet(self, entry: Entry, runs: dict[str, int | None]) -> tuple[Packet | None, int] | None:
        """`runs` holds the last frame of each layer that is unbroken since the entry, or None before its first.

        A bad packet ends its layer's run. If there are other layers it is passed over, so that they can go on.
        """
        if not runs or (extent := self._extent()) is None:
            return None
        layer, gap, start, end = extent
        packet = FramePacket((runs.get(layer) or entry.frame) + gap, gap, bytes(self._buffer[start:end]), layer)
        follows = layer in runs and (gap == 0) == (runs[layer] is None)
        has_base = layer != "picture" or (entry.picture_is_learned and runs.get("base") == packet.frame)
        if follows and has_base and packet.to_bytes() == self._buffer[: end + 2]:
            runs[layer] = packet.frame
            return packet, end + 2
        runs.pop(layer, None)
        has_others = entry.base_quality is not None and (entry.quality is not None or entry.picture_is_learned)
        return (None, end + 2) if has_others and not self._holds_marker(end + 3) else None

    def packets(self) -> Iterator[Packet]:
        if not self._has(1):
            raise StreamError("the file is empty")
        if self._has(2) and self._buffer[:2] == IMAGE_MAGIC:
            raise StreamError("the stream is an image, not a clip")
        if self._has(3) and self._buffer[:2] == MAGIC and self._buffer[2] >> 4 != VERSION:
            raise StreamError(f"clip version {self._buffer[2] >> 4}, but this vcm reads version {VERSION}")
        entry, runs = None, dict[str, int | None]()
        while self._has(1):
            found = self._marked_packet() or (self._frame_packet(entry, runs) if entry else None)
            if found is None:
                skip = self._buffer.find(MAGIC[:1], 1)
                self._drop(skip if skip > 0 else len(self._buffer))
                entry = None
                continue
            if found[0] is not None:
                yield found[0]
            self._drop(found[1])
            if isinstance(found[0], Entry):
                entry, runs = found[0], dict.fromkeys(_LAYER_CODES)
            elif isinstance(found[0], Pictures | End):
                entry = None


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
        # The last frame that each layer has reached, or has been reported lost up to.
        reached = dict.fromkeys(entry.layers, start - 1)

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
                layer, is_period = packet.layer, isinstance(packet, Pictures)
                if layer not in reached or packet.frame <= reached[layer] or (is_period and entry.picture_is_learned):
                    raise StreamError(f"the {layer} packet of frame {packet.frame} is out of place")
                yield from lost_before(layer, packet.frame, 0 if is_period else entry.frame_step - 1)
                reached[layer] = packet.frame + (packet.count - 1 if isinstance(packet, Pictures) else 0)
            yield packet
        yield from (Loss(layer, frame + 1, None) for layer, frame in reached.items())
