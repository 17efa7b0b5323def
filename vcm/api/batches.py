"""Letting a function of one image take tensors, channels first or last, and lists and batches of images."""

import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np
from PIL import Image

from vcm.core.errors import naming
from vcm.system.files import PathLike

if TYPE_CHECKING:
    from torch import Tensor

_OVERSHOOT = 0.5
"""How far a network's output may stray from 0..1, and still be taken for an image on that scale."""


class Encoder(Protocol):
    @overload
    def __call__(self, image: "np.ndarray | Tensor | Image.Image | PathLike", *uses: Any, **options: Any) -> Any: ...
    @overload
    def __call__(self, image: Sequence[Any], *uses: Any, **options: Any) -> list[bytes]: ...


def _is_tensor(image: object) -> bool:
    """Without importing torch, which the encoder does not need."""
    return hasattr(image, "detach")


def _plain(image: Any, has_range: bool) -> Any:
    """A tensor or an array as height x width x channels. If both ends could be channels, its library's usage holds."""
    if is_tensor := _is_tensor(image):
        image = image.detach().cpu()
        image = (image.float() if image.is_floating_point() else image).numpy()
        if image.dtype.kind == "f" and image.size and not has_range and abs(image - 0.5).max() <= 0.5 + _OVERSHOOT:
            image = np.rint(image.clip(0, 1) * 255).astype(np.uint8)
    if not isinstance(image, np.ndarray) or image.ndim != 3:
        return image
    if image.shape[0] in (1, 3, 4) and (is_tensor or image.shape[2] not in (1, 3, 4)):
        image = np.ascontiguousarray(image.transpose(1, 2, 0))
    return image[..., 0] if image.shape[2] == 1 else image


def over_batches(encode: Callable[..., bytes]) -> Encoder:
    @wraps(encode)
    def run(image: Any, *uses: Any, **options: Any) -> Any:
        has_range = options.get("sample_range") is not None
        if not isinstance(image, list | tuple) and getattr(image, "ndim", 0) != 4:
            return encode(_plain(image, has_range), *uses, **options)
        streams = []
        for number, one in enumerate(image):
            with naming(one if isinstance(one, str | os.PathLike) else f"image {number}"):
                streams.append(encode(_plain(one, has_range), *uses, **options))
        return streams

    return run
