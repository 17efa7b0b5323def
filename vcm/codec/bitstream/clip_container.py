"""The packets of a clip, and their bytes. See docs/bitstream.md."""

import struct
import zlib
from dataclasses import dataclass
from fractions import Fraction

from vcm.codec.bitstream.clip_timing import MICROSECOND, Pace, Timetable
from vcm.codec.bitstream.headers import (
    CLIP_MAGIC,
    NO_DECODER,
    VVC_DECODER_ID,
    Header,
    LayerHeader,
    Payload,
    check_size,
    checksum,
    kind_and_quality,
    quality_code,
    write_length,
)
from vcm.codec.layers.table import kind_named
from vcm.core.errors import StreamError, UsageError
from vcm.core.types import Size

VERSION = 1
MAX_FRAMES = 2**30
MAX_FRAME_STEP = 60
DEFAULT_INTRA_PERIOD = 64
MAX_INTRA_PERIOD = 2**15
MAX_LAYERS = 6

ENTRY, PERIOD, END, CLOCK, LONG_ENTRY, LISTED_ENTRY, DATE, GREETING = (
    CLIP_MAGIC + bytes([VERSION << 4 | kind]) for kind in range(8)
)
ENTRIES = ENTRY, LONG_ENTRY, LISTED_ENTRY
FIELDS = {
    ENTRY: struct.Struct(">IHHHHBB3s3sB"),
    PERIOD: struct.Struct(">IHII"),
    END: struct.Struct(">I"),
    CLOCK: struct.Struct(">IQI"),
    LONG_ENTRY: struct.Struct(">IHHHHBB3s3sBB3s3s?3s3s"),
    LISTED_ENTRY: struct.Struct(">IHHHHB" + "BB3s3s" * MAX_LAYERS),
    DATE: struct.Struct(">IQ"),
}
BY_PERIOD = "picture-vvc"
"""The one layer whose payload is a whole intra period."""
SHORT_TAGS = {"objects": 0, "base": 64, "refinement": 192}
"""A frame's packet starts with this plus its gap. No sum is a marker's first byte."""
LONG_TAG = 128
"""Any other layer's starts with this, the code of its kind, and its gap."""

_ABSENT = 255
_NO_LAYER = _ABSENT, NO_DECODER, NO_DECODER
_NO_MORE = *_NO_LAYER, False, NO_DECODER, NO_DECODER


def storable_rate(rate: Fraction) -> Fraction:
    """The nearest frame rate whose two terms fit in 16 bits."""
    return rate.limit_denominator(2**16 - 1) if rate < 1 else 1 / (1 / rate).limit_denominator(2**16 - 1)


@dataclass(frozen=True)
class Entry(Header[LayerHeader]):
    """Starts an intra period, and holds all that a decoder needs to begin there."""

    frame: int
    rate: Fraction
    frame_step: int


class Clock(Pace):
    """Comes before a frame that is not shown when the rate, or the clock before, says."""


@dataclass(frozen=True)
class Date:
    """Follows each entry of a clip that states the time of day."""

    frame: int
    origin: Fraction
    """When the clip's time was 0, in seconds since 1970."""


@dataclass(frozen=True)
class End:
    frame: int
    """The last one."""


Packet = Entry | Payload | Clock | Date | End


def note_time(times: Timetable, packet: object) -> None:
    """Keep a timetable up with a clip's packets."""
    if isinstance(packet, Entry):
        times.enter(packet.frame)
    elif isinstance(packet, Clock):
        times.add(packet)
    elif isinstance(packet, Date):
        times.origin = packet.origin


def _marked(marker: bytes, *values: object) -> bytes:
    header = marker + FIELDS[marker].pack(*values)
    return header + checksum(header).to_bytes(2, "big")


def _fields_of(layer: LayerHeader) -> tuple[int, bytes, bytes]:
    is_plain = layer.kind.name == BY_PERIOD and layer.decoder_id == VVC_DECODER_ID
    return quality_code(layer.quality), NO_DECODER if is_plain else layer.decoder_id, layer.inter_id


def _entry_bytes(entry: Entry) -> bytes:
    """In the shortest form that can name its layers."""
    start = entry.frame, *entry.size, entry.rate.numerator, entry.rate.denominator, entry.frame_step
    fields = {layer.kind.name: _fields_of(layer) for layer in entry.layers}
    if len(fields) < len(entry.layers) or len(fields) > MAX_LAYERS:
        raise UsageError(f"a clip holds up to {MAX_LAYERS} layers, each of another kind, and not: {entry.names}")
    if fields.keys() - {*SHORT_TAGS, BY_PERIOD}:
        rows = [(layer.kind.code, *_fields_of(layer)) for layer in entry.layers] + [(0, *_NO_LAYER)] * MAX_LAYERS
        return _marked(LISTED_ENTRY, *start, *(value for row in rows[:MAX_LAYERS] for value in row))
    picture_quality, *picture_ids = fields.get("refinement") or fields.get(BY_PERIOD, _NO_LAYER)
    short = *start, *fields.get("objects", _NO_LAYER), picture_quality
    more = *fields.get("base", _NO_LAYER), "refinement" in fields, *picture_ids
    return _marked(ENTRY, *short) if more == _NO_MORE else _marked(LONG_ENTRY, *short, *more)


def read_entry(marker: bytes, values: tuple) -> Entry:
    frame, width, height, numerator, denominator, step, *rest = values
    check_size(Size(width, height), StreamError)
    if marker == LISTED_ENTRY:
        rows = [rest[first : first + 4] for first in range(0, len(rest), 4)]
    else:
        rest += _NO_MORE if marker == ENTRY else ()
        objects, picture, base, is_learned = rest[:3], [rest[3], *rest[8:]], rest[4:7], rest[7]
        named = {"objects": objects, "base": base, "refinement" if is_learned else BY_PERIOD: picture}
        rows = [[kind_named(name).code, *fields] for name, fields in named.items()]
    layers = []
    for code, quality, decoder_id, inter_id in (row for row in rows if row[1] != _ABSENT):
        kind, quality = kind_and_quality(code, quality)
        is_plain = kind.name == BY_PERIOD and decoder_id == NO_DECODER
        layers.append(LayerHeader(kind, quality, VVC_DECODER_ID if is_plain else decoder_id, inter_id))
    names = {layer.kind.name for layer in layers}
    is_whole = all(layer.kind.in_clips and layer.kind.depends_on in (None, *names) for layer in layers)
    if not (numerator and denominator and 1 <= step <= MAX_FRAME_STEP and is_whole and 0 < len(names) == len(layers)):
        raise StreamError("a header states an impossible frame rate, frame step or set of layers")
    return Entry(Size(width, height), tuple(layers), frame, Fraction(numerator, denominator), step)


def tag_of(layer: LayerHeader, gap: int) -> bytes:
    name = layer.kind.name
    return bytes([SHORT_TAGS[name] + gap] if name in SHORT_TAGS else [LONG_TAG, layer.kind.code, gap])


def packet_bytes(packet: Packet) -> bytes:
    if isinstance(packet, Entry):
        return _entry_bytes(packet)
    if isinstance(packet, Clock):
        return _marked(CLOCK, packet.frame, round(packet.time / MICROSECOND), round(packet.interval / MICROSECOND))
    if isinstance(packet, Date):
        return _marked(DATE, packet.frame, max(0, round(packet.origin / MICROSECOND)))
    if isinstance(packet, End):
        return _marked(END, packet.frame)
    if packet.layer.kind.name == BY_PERIOD:
        return _marked(PERIOD, packet.frame, packet.count, len(packet.data), zlib.crc32(packet.data)) + packet.data
    body = tag_of(packet.layer, packet.gap) + write_length(len(packet.data)) + packet.data
    # The frame number is checked but not stored, so that a missing packet fails the next one's checksum.
    return body + checksum(packet.frame.to_bytes(4, "big") + body).to_bytes(2, "big")
