"""Loading a file into a torchvision model, which its builders put together differently once they are given weights."""

import pickle
import re
from collections import OrderedDict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torchvision import models
from torchvision.ops import FrozenBatchNorm2d

from vcm_tasks.zoo_weights import load_state, read_state, unwrapped

_TRAINED_WITHOUT_EPSILON = {f"{kind}_resnet50_fpn" for kind in ("fasterrcnn", "maskrcnn", "keypointrcnn", "retinanet")}
_OLD_DENSENET_NAME = re.compile(r"(denselayer\d+\.(?:norm|conv))\.(?=[12]\.)")


def model_from_hub(name: str, stock: models.WeightsEnum, options: dict[str, Any]) -> nn.Module:
    try:
        return models.get_model(name, weights=stock, **options)  # torchvision reads with weights_only=True.
    except pickle.UnpicklingError:  # The file is fetched by now, but this PyTorch refuses its older layout.
        fetched = Path(torch.hub.get_dir(), "checkpoints", stock.url.rpartition("/")[2])
        return model_from_file(name, str(fetched), options)


def model_from_file(name: str, path: str, options: dict[str, Any]) -> nn.Module:
    """The network that the hub's weights would give, holding this file's."""
    if name in ("googlenet", "inception_v3"):
        options = {**options, "transform_input": True, "aux_logits": False, "init_weights": False}
    model = models.get_model(name, weights=None, **options)
    renamed = {_OLD_DENSENET_NAME.sub(r"\1", key): value for key, value in read_state(Path(path)).items()}
    state: Any = OrderedDict(unwrapped(renamed, model, path))
    if isinstance(model, models.MNASNet):
        state._metadata = {"": {"version": _mnasnet_version(model, state)}}
    variances = (value for key, value in state.items() if key.endswith("running_var"))
    # A file with a dead channel cannot have been used without an epsilon.
    if name in _TRAINED_WITHOUT_EPSILON and all(variance.min() > 0 for variance in variances):
        _freeze_batch_norm(model, 0.0)
    load_state(model, state, path)
    return model


def _mnasnet_version(model: Any, state: dict[str, Tensor]) -> int:
    """The first version's stem was as wide at every depth multiplier."""
    stem = state.get("layers.0.weight")
    return 1 if stem is not None and len(stem) == 32 != model.layers[0].out_channels else 2


def _freeze_batch_norm(model: nn.Module, epsilon: float) -> None:
    for name, part in list(model.named_modules()):
        if isinstance(part, nn.BatchNorm2d):
            model.set_submodule(name, FrozenBatchNorm2d(part.num_features, epsilon))
