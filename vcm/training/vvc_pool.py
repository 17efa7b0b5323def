"""A fixed pool of pictures that VVenC has coded, for training filters. Their bitstreams are cached."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vcm.codec.layers.vvc.pictures import Preset, VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels
from vcm.data.images import pixel_digest
from vcm.system.cache_folder import cache_folder
from vcm.system.files import read_bytes, write_atomically


class CodedPicture(NamedTuple):
    original: Pixels
    decoded: Pixels
    qp: int


def as_batches(samples: Sequence[CodedPicture], device: str) -> tuple[Tensor, Tensor, Tensor]:
    """The originals, the decoded pictures and the QPs."""
    originals, pictures, qps = zip(*samples, strict=True)
    original, decoded = (torch.cat(list(map(to_batch, some))).contiguous().to(device) for some in (originals, pictures))
    return original, decoded, torch.tensor(qps)


class VvcPool:
    """`make` gives a member's picture and its QP."""

    def __init__(
        self, size: int, preset: Preset, seed: int, make: Callable[[np.random.Generator], tuple[Pixels, int]]
    ) -> None:
        self._size, self._seed, self._make, self._encoder = size, seed, make, VvencEncoder(preset)
        self._streams = cache_folder() / "training" / f"vvenc-{self._encoder.versions()['vvenc']}-{preset}"
        self._members: dict[int, CodedPicture] = {}

    def coded(self, image: Pixels, qp: int) -> CodedPicture:
        path = self._streams / f"{pixel_digest(image)}-{qp}.vvc"
        if not path.exists():
            write_atomically(path, self._encoder.encode(image, qp))
        return CodedPicture(image, decode_picture(read_bytes(path), "vvc"), qp)

    def crops(self, count: int, side: int, alignment: int, random: np.random.Generator) -> list[CodedPicture]:
        """They lie on VVC's grid of blocks, where a filter will find it in use."""
        samples = []
        for number in random.integers(self._size, size=count).tolist():
            if number not in self._members:
                self._members[number] = self.coded(*self._make(np.random.default_rng([self._seed, number])))
            whole = self._members[number]
            top, left = alignment * random.integers((len(whole.original) - side) // alignment + 1, size=2)
            part = slice(top, top + side), slice(left, left + side)
            samples.append(CodedPicture(whole.original[part], whole.decoded[part], whole.qp))
        return samples
