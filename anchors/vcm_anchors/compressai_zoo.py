"""The learned image codecs of CompressAI, with its zoo's weights or a user's checkpoints."""

import os
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import torch

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.module_codec import ModuleCodec
from vcm_anchors.named_files import short_names
from vcm_tasks.zoo_weights import first_line, read_state, seeded

_QUALITIES = (1, 2, 3, 4, 5, 6)


class CompressAiZoo(ModuleCodec):
    """`weights` is `hub`, a folder of the files that the hub serves, or `random`, which serves only for timing.

    It may also be checkpoints, joined by `+`, each of which is a point.
    """

    def __init__(
        self,
        name: str = "mbt2018-mean",
        quality: tuple[int, ...] = _QUALITIES,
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
        self._name = name
        if weights not in ("hub", "random") and not os.path.isdir(weights):
            if quality is not _QUALITIES:
                raise UsageError(f"compressai:{name}: each checkpoint is a point, so give no quality")
            paths = short_names(weights)
            super().__init__({point: _trained(zoo, name, path) for point, path in paths.items()}, key="checkpoint")
            return
        urls = zoo.model_urls[name][metric]
        if missing := set(quality) - set(urls):
            raise UsageError(f"compressai:{name} has qualities {min(urls)} to {max(urls)}, not {min(missing)}")
        super().__init__({level: _of_zoo(zoo, name, level, urls[level], weights) for level in quality})

    def identity(self) -> dict[str, Any]:
        return {"model": self._name, "compressai": version("compressai"), **super().identity()}


def _trained(zoo: Any, name: str, path: Path) -> Any:
    state = read_state(path)
    try:
        with seeded():
            return zoo.model_architectures[name].from_state_dict(zoo.load_pretrained(state))
    except (KeyError, RuntimeError, ValueError) as error:
        raise VcmError(f"{path}: not a checkpoint of CompressAI's {name}: {first_line(error)}") from error


def _of_zoo(zoo: Any, name: str, level: int, url: str, weights: str) -> Any:
    architecture = zoo.model_architectures[name]
    with seeded():
        if weights == "random":
            return architecture(*zoo.cfgs[name][level])
        try:
            if weights == "hub":
                state = torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True)
            else:
                state = torch.load(Path(weights, url.rpartition("/")[2]), map_location="cpu", weights_only=True)
        except OSError as error:
            raise VcmError(
                f"compressai:{name}: cannot get its weights; download {url} and add weights=FOLDER to the spec"
            ) from error
        return architecture.from_state_dict(zoo.load_pretrained(state))
