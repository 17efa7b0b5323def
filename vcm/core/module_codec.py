"""Modules with CompressAI's `compress` and `decompress`, as a codec whose streams stand alone."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from vcm.core.errors import UsageError, VcmError
from vcm.core.interfaces import Codec
from vcm.core.tensors import evaluating, from_batch, tensor_digest, to_batch
from vcm.core.types import Pixels, Point

_NUMBER, _BYTES, _TEXT, _LIST, _TUPLE, _SIZE, _MAPPING = range(7)
_KINDS = 8
_SEQUENCES = {_SIZE: torch.Size, _TUPLE: tuple, _LIST: list}


def _head(kind: int, count: int) -> bytes:
    """Both in one number, of seven bits a byte."""
    value, head = count * _KINDS + kind, bytearray()
    while value > 127:
        head.append(value & 127 | 128)
        value >>= 7
    return bytes([*head, value])


def packed(value: Any) -> bytes:
    """Nested strings and shapes, which differ from model to model, in about a byte for each part."""
    if isinstance(value, bytes | str):
        data = value.encode() if isinstance(value, str) else value
        return _head(_TEXT if isinstance(value, str) else _BYTES, len(data)) + data
    if isinstance(value, Mapping):
        return _head(_MAPPING, len(value)) + b"".join(packed(key) + packed(one) for key, one in value.items())
    for kind, cls in _SEQUENCES.items():
        if isinstance(value, cls):
            return _head(kind, len(value)) + b"".join(map(packed, value))
    if not isinstance(value, int | np.integer) or value < 0:
        raise VcmError(f"compress gave a {type(value).__name__}, where strings and shapes hold bytes and sizes")
    return _head(_NUMBER, int(value))


def unpacked(source: io.BytesIO) -> Any:
    value = shift = 0
    while (byte := source.read(1)[0]) > 127:
        value, shift = value | (byte & 127) << shift, shift + 7
    count, kind = divmod(value | byte << shift, _KINDS)
    if kind in (_BYTES, _TEXT):
        return source.read(count).decode() if kind == _TEXT else source.read(count)
    if kind == _MAPPING:
        return {unpacked(source): unpacked(source) for _ in range(count)}
    return count if kind == _NUMBER else _SEQUENCES[kind]([unpacked(source) for _ in range(count)])


class ModuleCodec(Codec):
    """Each module is one point of the curve. Modules run in evaluation mode, on the device where they are.

    `compress(x)` takes a batch in 0..1, and gives `strings` and `shape`. `decompress(strings, shape)` gives `x_hat`.
    A stream holds those two and the image's size, and all of it counts in the rate.

    Args:
        modules: One, a list, or a dictionary whose keys name the points. Each one's `update(force=True)` is called.
        alignment: Images are padded to a multiple of this, by repeating their edges.
        key: What the points' names are values of.

    Example:
        >>> codec = vcm.nn.ModuleCodec({0.0035: low, 0.013: high}, alignment=128, key="lambda")
        >>> vcm.evaluate(task="detection", data="coco-val", codecs=[("mine", codec), "vvc"], output="results")
    """

    def __init__(self, modules: Any, alignment: int = 64, key: str = "quality") -> None:
        if not isinstance(modules, Mapping | nn.ModuleDict):
            modules = dict(enumerate(modules if isinstance(modules, list | tuple | nn.ModuleList) else [modules], 1))
        self._names, self.modules = list(modules.keys()), list(modules.values())
        self._alignment, self._key = alignment, key
        if not self.modules or alignment < 1:
            raise UsageError("a codec needs at least one module, and an alignment of 1 or more")
        for module in self.modules:
            name = type(module).__name__
            if hasattr(module, "as_model"):
                raise UsageError(f"to measure a {name}, call its save(FOLDER), and give the spec vcm:model=FOLDER")
            if not (isinstance(module, nn.Module) and hasattr(module, "compress") and hasattr(module, "decompress")):
                raise UsageError(f"a codec is a spec, a vcm.Codec, or modules with compress and decompress, not {name}")
            if callable(update := getattr(module, "update", None)):
                update(force=True)  # Training leaves the entropy coder's tables stale.

    def points(self) -> list[Point]:
        return [{self._key: name} for name in self._names]

    def identity(self) -> dict[str, Any]:
        weights = [[type(module).__name__, tensor_digest(module.state_dict())] for module in self.modules]
        return {"modules": weights, "alignment": self._alignment}

    def encode(self, image: Pixels, point: Point) -> bytes:
        module, (height, width) = self.modules[number := self._names.index(point[self._key])], image.shape[:2]
        padding = 0, -width % self._alignment, 0, -height % self._alignment
        batch = F.pad(to_batch(image) / 255, padding, "replicate").contiguous()
        with evaluating(module):
            coded = module.compress(batch.to(next(module.parameters(), batch)))
        if not isinstance(coded, Mapping) or not {"strings", "shape"} <= coded.keys():
            raise VcmError(f"{type(module).__name__}.compress must give a dictionary with strings and shape")
        return b"".join(map(packed, (number, height, width, coded["strings"], coded["shape"])))

    def decode(self, data: bytes) -> Pixels:
        source = io.BytesIO(data)
        number, height, width, strings, shape = (unpacked(source) for _ in range(5))
        with evaluating(module := self.modules[number]):
            return from_batch(module.decompress(strings, shape)["x_hat"][:, :, :height, :width].float() * 255)
