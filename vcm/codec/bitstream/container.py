"""The `.vcm` container: a header with a table of layers, then their payloads. See docs/bitstream.md."""

import binascii
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

from vcm.core.errors import StreamError, UsageError, VcmError
from vcm.core.types import Size

MAGIC = b"\xb6V"
CLIP_MAGIC = b"\xb6C"
VERSION = 1
DECODER_ID_BYTES = 3
VVC_DECODER_ID = b"vvc"
MAX_SIDE = 2**16 - 1
MAX_PIXELS = 2**27
MAX_LAYERS = 15
QUALITY_COUNT = 6
DEFAULT_QUALITY = 3.0
QUALITY_STEPS = 32
MAX_QUALITY_CODE = (QUALITY_COUNT - 1) * QUALITY_STEPS

_START = struct.Struct(">2sBHH")
_ENTRY = struct.Struct(f">BB{DECODER_ID_BYTES}sH")
_MAX_LENGTH_BYTES = 4


class Kind(IntEnum):
    SCENE = 1
    OBJECTS = 2
    PICTURE = 3
    """Learned, and predicted from the objects layer."""
    PICTURE_ALONE = 4
    PICTURE_VVC = 5
    CUSTOM = 6
    """A user's machine layer, told from others by its decoder id."""
    PICTURE_TRELLIS = 7
    BASE = 8
    REFINEMENT = 9
    """The picture, coded given the base."""

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


PICTURE_KINDS = (Kind.PICTURE, Kind.PICTURE_ALONE, Kind.PICTURE_VVC, Kind.PICTURE_TRELLIS, Kind.REFINEMENT)


def stored_quality(quality: float) -> float:
    """The nearest quality that a stream can hold."""
    if not 1 <= quality <= QUALITY_COUNT:
        raise UsageError(f"quality must be from 1 to {QUALITY_COUNT}, not {quality}")
    return round(quality * QUALITY_STEPS) / QUALITY_STEPS


def quality_code(quality: float) -> int:
    return round((quality - 1) * QUALITY_STEPS)


def quality_of_code(code: int) -> float:
    return 1 + code / QUALITY_STEPS


def check_size(size: Size, error: type[VcmError] = VcmError) -> None:
    if min(size) < 1 or max(size) > MAX_SIDE or size.pixels > MAX_PIXELS:
        raise error(f"size {size} is outside the limits of 1 to {MAX_SIDE} a side and {MAX_PIXELS} pixels")


def checksum(data: bytes) -> int:
    return binascii.crc_hqx(data, 0xFFFF)


@dataclass(frozen=True)
class Layer:
    kind: Kind
    quality: float
    decoder_id: bytes
    payload: bytes
    damage: str | None = None
    """Why a parsed layer cannot be used. The other layers still can."""

    def intact(self) -> "Layer":
        if self.damage:
            raise StreamError(f"the {self.kind.label} layer is {self.damage}")
        return self


@dataclass(frozen=True)
class Stream:
    size: Size
    layers: tuple[Layer, ...]

    def find(self, *kinds: Kind) -> Layer | None:
        return next((layer for layer in self.layers if layer.kind in kinds), None)

    def need(self, kind: Kind) -> Layer:
        layer = self.find(kind)
        if layer is None:
            held = ", ".join(layer.kind.label for layer in self.layers)
            raise StreamError(f"the stream has no {kind.label} layer, only: {held}")
        return layer.intact()

    def keeping(self, layers: Iterable[Layer]) -> "Stream":
        wanted = set(layers)
        return replace(self, layers=tuple(layer for layer in self.layers if layer in wanted))

    def to_bytes(self) -> bytes:
        check_size(self.size)
        if not 1 <= len(self.layers) <= MAX_LAYERS:
            raise VcmError(f"a stream holds 1 to {MAX_LAYERS} layers, not {len(self.layers)}")
        header = _START.pack(MAGIC, VERSION << 4 | len(self.layers), *self.size)
        for layer in self.layers:
            quality = quality_code(layer.intact().quality)
            header += _ENTRY.pack(layer.kind, quality, layer.decoder_id, checksum(layer.payload))
            header += write_length(len(layer.payload))
        return header + checksum(header).to_bytes(2, "big") + b"".join(layer.payload for layer in self.layers)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Stream":
        """Parse. A bad header is refused; a bad payload only marks its layer."""
        if data[:2] == CLIP_MAGIC:
            raise StreamError("the stream is a clip, not an image")
        if data[:2] != MAGIC:
            raise StreamError("not a .vcm stream" if data else "the file is empty")
        try:
            size, entries, offset = _read_header(data)
        except (struct.error, IndexError) as error:
            raise StreamError("the header is truncated") from error
        check_size(size, StreamError)
        layers = []
        for kind, quality, decoder_id, stated_checksum, length in entries:
            if kind not in set(Kind) or quality > MAX_QUALITY_CODE:
                raise StreamError(f"unknown layer (kind {kind}, quality code {quality}); a newer vcm may read it")
            payload, damage = data[offset : offset + length], None
            if len(payload) < length:
                damage = f"truncated: {len(payload)} of {length} bytes"
            elif checksum(payload) != stated_checksum:
                damage = "damaged: wrong checksum"
            layers.append(Layer(Kind(kind), quality_of_code(quality), decoder_id, payload, damage))
            offset += length
        if not layers:
            raise StreamError("the stream has no layers")
        if offset < len(data):
            raise StreamError(f"{len(data) - offset} stray bytes follow the last layer")
        return cls(size, tuple(layers))


def _read_header(data: bytes) -> tuple[Size, list[tuple[int, int, bytes, int, int]], int]:
    version, count = divmod(data[2], 16)
    if version != VERSION:
        raise StreamError(f"stream version {version}, but this vcm reads version {VERSION}")
    _, _, width, height = _START.unpack_from(data)
    offset, entries = _START.size, []
    for _ in range(count):
        kind, quality, decoder_id, stated_checksum = _ENTRY.unpack_from(data, offset)
        length, offset = read_length(data, offset + _ENTRY.size)
        entries.append((kind, quality, decoder_id, stated_checksum, length))
    if struct.unpack_from(">H", data, offset)[0] != checksum(data[:offset]):
        raise StreamError("the header is damaged: wrong checksum")
    return Size(width, height), entries, offset + 2


def write_length(length: int) -> bytes:
    if length >> 7 * _MAX_LENGTH_BYTES:
        raise VcmError(f"a layer of {length} bytes is too long for a stream")
    return bytes([length]) if length < 128 else bytes([128 | length & 127]) + write_length(length >> 7)


def read_length(data: bytes | bytearray, offset: int) -> tuple[int, int]:
    length = 0
    for count in range(_MAX_LENGTH_BYTES):
        length |= (data[offset + count] & 127) << 7 * count
        if data[offset + count] < 128:
            return length, offset + count + 1
    raise StreamError("the header is damaged: a layer length runs on")
