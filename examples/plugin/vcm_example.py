import io
from typing import Any

import numpy as np
from PIL import Image

import vcm
from vcm_tasks.zoo_classifiers import timm_network


class Posterise(vcm.Codec):
    """Keeps the top bits of each sample, as PNG. The spec is `posterise:bits=1+2`."""

    def __init__(self, bits: tuple[int, ...] = (1, 2, 3, 4)) -> None:
        self.bits = bits

    def points(self) -> list[Any]:
        return [{"bits": bits} for bits in self.bits]

    def identity(self) -> dict[str, Any]:
        return {"version": 1}  # Change it whenever the output changes: it keys the cache.

    def encode(self, image: np.ndarray, point: Any) -> bytes:
        step, buffer = 256 >> point["bits"], io.BytesIO()
        Image.fromarray(image // step * step + step // 2).save(buffer, "PNG")
        return buffer.getvalue()

    def decode(self, data: bytes) -> np.ndarray:
        return np.array(Image.open(io.BytesIO(data)))


def tiny(weights: str = "random") -> vcm.TaskNetwork:
    """A network is any function or class that gives a TaskNetwork."""
    return timm_network("test_resnet", split="layer2", weights=weights)
