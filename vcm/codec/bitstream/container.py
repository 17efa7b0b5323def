"""The container of an image: a header with a table of layers, then their payloads. See docs/bitstream.md."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from vcm.codec.bitstream.headers import (
    CLIP_MAGIC,
    DECODER_ID_BYTES,
    IMAGE_MAGIC,
    Header,
    LayerHeader,
    Payload,
    check_size,
    checksum,
    kind_and_quality,
    quality_code,
    read_length,
    write_length,
)
from vcm.core.errors import StreamError, VcmError
from vcm.core.types import Size

VERSION = 1
MAX_LAYERS = 15

_START = struct.Struct(">2sBHH")
_ENTRY = struct.Struct(f">BB{DECODER_ID_BYTES}sH")


@dataclass(frozen=True, kw_only=True)
class Layer(LayerHeader):
    payload: bytes
    damage: str | None = None
    """Why a parsed layer cannot be used. The other layers still can."""

    def intact(self) -> Self:
        if self.damage:
            raise StreamError(f"the {self.kind.name} layer is {self.damage}")
        return self


class Stream(Header[Layer]):
    """It reads as a clip of one frame does."""

    frame_step = 1

    @property
    def header(self) -> Self:
        return self

    def __iter__(self) -> Iterator[Payload]:
        layers = sorted(self.layers, key=lambda layer: layer.kind.order)
        return (Payload(layer, 1, 0, layer.payload) for layer in layers)

    def to_bytes(self) -> bytes:
        check_size(self.size)
        if not 1 <= len(self.layers) <= MAX_LAYERS:
            raise VcmError(f"a stream holds 1 to {MAX_LAYERS} layers, not {len(self.layers)}")
        header = _START.pack(IMAGE_MAGIC, VERSION << 4 | len(self.layers), *self.size)
        for layer in self.layers:
            quality = quality_code(layer.intact().quality)
            header += _ENTRY.pack(layer.kind.code, quality, layer.decoder_id, checksum(layer.payload))
            header += write_length(len(layer.payload))
        return header + checksum(header).to_bytes(2, "big") + b"".join(layer.payload for layer in self.layers)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """A bad header is refused, and a bad payload only marks its layer."""
        if data[:2] == CLIP_MAGIC:
            raise StreamError("the stream is a clip, not an image")
        if data[:2] != IMAGE_MAGIC:
            raise StreamError("not a .vcm stream" if data else "the file is empty")
        try:
            size, entries, offset = _read_header(data)
        except (struct.error, IndexError) as error:
            raise StreamError("the header is truncated") from error
        check_size(size, StreamError)
        layers = []
        for kind, quality, decoder_id, stated_checksum, length in entries:
            payload, damage = data[offset : offset + length], None
            if len(payload) < length:
                damage = f"truncated: {len(payload)} of {length} bytes"
            elif checksum(payload) != stated_checksum:
                damage = "damaged: wrong checksum"
            layers.append(Layer(*kind_and_quality(kind, quality), decoder_id, payload=payload, damage=damage))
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


def describe(data: bytes) -> dict[str, Any]:
    stream = Stream.from_bytes(data)

    def rates(length: int) -> dict[str, float]:
        return {"bytes": length, "bpp": 8 * length / stream.size.pixels}

    return {
        "version": VERSION,
        **stream.size._asdict(),
        **rates(len(data)),
        "header_bytes": len(data) - sum(len(layer.payload) for layer in stream.layers),
        "uses": stream.uses(),
        "layers": [{**layer.facts(), **rates(len(layer.payload)), "damage": layer.damage} for layer in stream.layers],
    }
