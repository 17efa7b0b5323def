"""What the header of an image and that of a clip both come to: a size, and a list of layers. See docs/bitstream.md."""

import binascii
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from vcm.codec.layers.table import LayerKind, all_uses, kind_with_code
from vcm.core.errors import StreamError, UsageError, VcmError
from vcm.core.types import Size

IMAGE_MAGIC, CLIP_MAGIC = b"\xb6V", b"\xb6C"
DECODER_ID_BYTES = 3
NO_DECODER = bytes(DECODER_ID_BYTES)
VVC_DECODER_ID = b"vvc"
"""Of a VVC picture that names no post-filter."""
MAX_SIDE = 2**16 - 1
MAX_PIXELS = 2**27
QUALITY_COUNT = 6
QUALITY_STEPS = 32
MAX_QUALITY_CODE = (QUALITY_COUNT - 1) * QUALITY_STEPS
MAX_LENGTH_BYTES = 4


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


def write_length(length: int) -> bytes:
    if length >> 7 * MAX_LENGTH_BYTES:
        raise VcmError(f"a layer of {length} bytes is too long for a stream")
    return bytes([length]) if length < 128 else bytes([128 | length & 127]) + write_length(length >> 7)


def read_length(data: bytes | bytearray, offset: int) -> tuple[int, int]:
    length = 0
    for count in range(MAX_LENGTH_BYTES):
        length |= (data[offset + count] & 127) << 7 * count
        if data[offset + count] < 128:
            return length, offset + count + 1
    raise StreamError("the header is damaged: a layer length runs on")


def kind_and_quality(code: int, quality: int) -> tuple[LayerKind, float]:
    kind = kind_with_code(code)
    if kind is None or quality > MAX_QUALITY_CODE:
        raise StreamError(f"unknown layer (kind {code}, quality code {quality}); a newer vcm may read it")
    return kind, quality_of_code(quality)


@dataclass(frozen=True)
class LayerHeader:
    kind: LayerKind
    quality: float
    decoder_id: bytes
    inter_id: bytes = NO_DECODER
    """Names the weights for inter frames, in a clip that has them."""

    def intact(self) -> Self:
        return self

    def facts(self) -> dict[str, Any]:
        return {"name": self.kind.name, "quality": self.quality, "decoder_id": self.decoder_id.hex()}


AnyHeader = TypeVar("AnyHeader", bound=LayerHeader)


@dataclass(frozen=True)
class Header(Generic[AnyHeader]):
    size: Size
    layers: tuple[AnyHeader, ...]

    @property
    def names(self) -> str:
        return ", ".join(layer.kind.name for layer in self.layers)

    def need(self, name: str) -> AnyHeader:
        for layer in self.layers:
            if layer.kind.name == name:
                return layer.intact()
        raise StreamError(f"the stream has no {name} layer, only: {self.names}")

    def chain(self, layer: AnyHeader) -> list[AnyHeader]:
        """The layers that must be decoded for this one, which comes last."""
        below = layer.intact().kind.depends_on
        return [*(self.chain(self.need(below)) if below else []), layer]

    def _serving(self, use: str) -> Sequence[AnyHeader]:
        made = [layer for layer in self.layers if use in layer.kind.made_for]
        if found := self.layers if use == "all" else made or [x for x in self.layers if use in x.kind.also_serves]:
            return found
        raise StreamError(f"the stream has no layer for {use}, only: {self.names}")

    def layers_for(self, uses: Iterable[str]) -> tuple[AnyHeader, ...]:
        """The layers that serve these uses, with those that they depend on. All of them must be intact."""
        wanted = {needed for use in sorted(uses) for layer in self._serving(use) for needed in self.chain(layer)}
        return tuple(layer for layer in self.layers if layer in wanted)

    def serves(self, use: str) -> bool:
        try:
            return bool(self.layers_for([use]))
        except StreamError:
            return False

    def uses(self, in_clips: bool = False) -> list[str]:
        return list(filter(self.serves, all_uses(in_clips)))


@dataclass(frozen=True)
class Payload:
    """One frame of one layer. Frames count from 1, and an image is a first frame."""

    layer: LayerHeader
    frame: int
    gap: int
    """The number of frames since the one that predicts it, or 0 for an intra frame."""
    data: bytes
    count: int = 1
    """The number of frames in it. A clip's VVC picture has a whole intra period in one payload."""
