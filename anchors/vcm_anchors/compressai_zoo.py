"""The learned image codecs of CompressAI's zoo."""

import struct
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import torch
from torch.nn import functional as F

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import Codec
from vcm.core.tensors import from_batch, tensor_digest, to_batch
from vcm.core.types import Pixels, Point

_ALIGNMENT = 64
_HEADER = struct.Struct(">BHHHH")
"""Quality, the image's height and width, and those of the smallest latent."""


class CompressAiZoo(Codec):
    """`weights` is `hub`, a folder of the files that the hub serves, or `random`, which serves only for timing."""

    def __init__(
        self,
        name: str = "mbt2018-mean",
        quality: tuple[int, ...] = (1, 2, 3, 4, 5, 6),
        metric: Literal["mse", "ms-ssim"] = "mse",
        weights: str = "hub",
    ) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About torch features that it uses, which a user cannot change.
                from compressai.zoo import image as zoo
        except ImportError as error:
            raise VcmError("the compressai codec needs CompressAI: install vcm with its `compressai` extra") from error
        except AttributeError as error:
            raise VcmError(
                f"CompressAI does not load beside PyTorch {torch.__version__} ({error}): "
                "install vcm with its `compressai` extra, which picks versions that work together"
            ) from error
        if name not in zoo.model_urls:
            raise UsageError(unknown("CompressAI model", name, zoo.model_urls))
        urls = zoo.model_urls[name][metric]
        if missing := set(quality) - set(urls):
            raise UsageError(f"compressai:{name} has qualities {min(urls)} to {max(urls)}, not {min(missing)}")
        self._name = name
        self._models = {level: _load(zoo, name, level, urls[level], weights) for level in quality}

    def points(self) -> list[Point]:
        return [{"quality": level} for level in self._models]

    def identity(self) -> dict[str, Any]:
        weights = {str(level): tensor_digest(model.state_dict()) for level, model in self._models.items()}
        return {"model": self._name, "compressai": version("compressai"), "weights": weights}

    @torch.no_grad()
    def encode(self, image: Pixels, point: Point) -> bytes:
        height, width = image.shape[:2]
        padded = F.pad(to_batch(image) / 255, (0, -width % _ALIGNMENT, 0, -height % _ALIGNMENT), "replicate")
        coded = self._models[int(point["quality"])].compress(padded.contiguous())
        strings = b"".join(len(string).to_bytes(4, "big") + string for (string,) in coded["strings"])
        return _HEADER.pack(point["quality"], height, width, *coded["shape"]) + strings

    @torch.no_grad()
    def decode(self, data: bytes) -> Pixels:
        level, height, width, *shape = _HEADER.unpack_from(data)
        strings, rest = [], data[_HEADER.size :]
        while rest:
            end = 4 + int.from_bytes(rest[:4], "big")
            strings.append([rest[4:end]])
            rest = rest[end:]
        return from_batch(self._models[level].decompress(strings, shape)["x_hat"][:, :, :height, :width] * 255)


def _load(zoo: Any, name: str, level: int, url: str, weights: str) -> Any:
    architecture = zoo.model_architectures[name]
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        if weights == "random":
            model = architecture(*zoo.cfgs[name][level])
        else:
            try:
                if weights == "hub":
                    state = torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True)
                else:
                    state = torch.load(Path(weights, url.rpartition("/")[2]), map_location="cpu", weights_only=True)
            except OSError as error:
                raise VcmError(
                    f"compressai:{name}: cannot get its weights; download {url} and add weights=FOLDER to the spec"
                ) from error
            model = architecture.from_state_dict(zoo.load_pretrained(state))
    model.update()
    return model.eval()
