"""Embeddings for search, by DINOv2-small (Oquab et al., 2024) through timm."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import timm
import torch
from huggingface_hub import hf_hub_download
from torch import Tensor
from torch.nn import functional as F

from vcm.core.interfaces import FeatureShape, Targets
from vcm.core.tensors import freeze
from vcm.core.types import Features, Prediction, Size
from vcm_tasks.classifier import Classifier
from vcm_tasks.reduced_precision import Precision, computing_in, store_in
from vcm_tasks.zoo_weights import HUB, RANDOM, from_hub, load_state, read_state, seeded

_NAME = "facebook/dinov2-small"
_PATCHES, _PATCH, _WIDTH = 16, 14, 384
_RENAMED = {
    "embeddings.patch_embeddings.projection": "patch_embed.proj",
    "embeddings.position_embeddings": "pos_embed",
    "embeddings.": "",
    "encoder.layer.": "blocks.",
    "attention.output.dense": "attn.proj",
    "layer_scale1.lambda1": "ls1.gamma",
    "layer_scale2.lambda1": "ls2.gamma",
    "layernorm": "norm",
}


def _for_timm(stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """From the names that Transformers gives, and the positions of its 37 x 37 patches."""
    state = {}
    for name, value in stored.items():
        if ".attention.attention.query." in name:
            value = torch.cat([stored[name.replace("query", part)] for part in ("query", "key", "value")])
            name = name.replace("attention.attention.query", "attn.qkv")
        for theirs, ours in _RENAMED.items():
            name = name.replace(theirs, ours)
        state[name] = value
    if (places := state.get("pos_embed")) is not None:
        grid = F.interpolate(_as_map(places), _PATCHES, mode="bicubic")
        state["pos_embed"] = torch.cat([places[:, :1], grid.flatten(2).mT], 1)
    return state


def _as_map(tokens: Tensor) -> Tensor:
    """Without the class token."""
    return tokens[:, 1:].mT.unflatten(2, (round((tokens.shape[1] - 1) ** 0.5), -1))


class Dinov2(Classifier):
    """It sees the central square. It is split after its patch embedding.

    Its input is given at 256 pixels and scaled to 224 inside, so that its patches lie at a stride of 16.
    """

    task = "retrieval"
    side = 16 * _PATCHES
    mean, deviation = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)
    categories = {0: "embedding"}

    def __init__(self, weights: str = HUB, precision: Precision = "float32") -> None:
        with seeded():
            # At the usual first scale of its layers, a random model would ignore its input.
            model: Any = timm.create_model("vit_small_patch14_dinov2", img_size=_PATCHES * _PATCH, init_values=0.3)
        if weights == HUB:
            where = f"model.safetensors of {_NAME} from the Hugging Face hub"
            weights = from_hub("dinov2", lambda: hf_hub_download(_NAME, "model.safetensors"), where)
        if weights != RANDOM:
            load_state(model, _for_timm(read_state(Path(weights))), weights)
        freeze(model)
        store_in(precision, model.blocks)
        self.module, self._model, self._precision = model, model, precision
        self.feature_shapes = {"patches": FeatureShape(_WIDTH, 16)}

    def front(self, batch: Tensor) -> Features:
        patches = self._model.patch_embed(F.interpolate(batch, _PATCHES * _PATCH, mode="bicubic", antialias=True))
        return {"patches": patches.mT.unflatten(2, (_PATCHES, _PATCHES))}

    def tail(self, features: Features) -> Features:
        patches, outputs = features["patches"].flatten(2).mT, {}
        tokens = torch.cat([self._model.cls_token.expand(len(patches), -1, -1), patches], 1) + self._model.pos_embed
        for number, block in enumerate(self._model.blocks, 1):
            with computing_in(self._precision, tokens):
                tokens = block(tokens)
            if number % 3 == 0:
                outputs[f"block{number}"] = _as_map(F.layer_norm(tokens.float(), (_WIDTH,)))
        return {**outputs, "embedding": F.normalize(self._model.norm(tokens[:, 0].float()), dim=1)}

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        return [Prediction(0, "embedding", 1.0, embedding=[round(one, 5) for one in outputs["embedding"][0].tolist()])]

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        return 4 * (1 - (outputs["embedding"] * teacher["embedding"]).sum(1))

    def label_loss(self, outputs: Features, targets: Sequence[Targets], categories: Collection[int]) -> None:  # type: ignore[override]
        return None
