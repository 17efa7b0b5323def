"""Teachers that serve no task: the stages of a timm model, and the tokens of a vision transformer."""

from typing import Any

import timm
import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.core.errors import VcmError
from vcm.core.precision import has_bfloat16
from vcm.core.teachers import Teacher
from vcm.core.tensors import freeze
from vcm.core.types import Features
from vcm_tasks.framing import standardised
from vcm_tasks.reduced_precision import Precision, computing_in, fold_batch_norms, store_in
from vcm_tasks.zoo_weights import from_hub


def _quickest(precision: Precision) -> Precision:
    return precision if has_bfloat16("cuda" if torch.cuda.is_available() else "cpu") else "float32"


class Stages(Teacher):
    """`stages:NAME` matches the outputs of a timm model's first `count` stages after its stem."""

    def __init__(self, name: str, count: PositiveInt = 3, precision: Precision = "float32") -> None:
        options: dict[str, Any] = {"pretrained": True, "features_only": True, "out_indices": range(1, count + 1)}
        model: Any = from_hub(f"stages:{name}", lambda: timm.create_model(name, **options), f"timm/{name}")
        if name.startswith("resnet"):
            fold_batch_norms(model)
        freeze(model)
        self.module, self._precision = model, _quickest(precision)
        store_in(self._precision, model)
        self._normalisation = model.pretrained_cfg["mean"], model.pretrained_cfg["std"]

    def features(self, rgb: Tensor) -> Features:
        batch = standardised(rgb, *self._normalisation).contiguous(memory_format=torch.channels_last)
        with computing_in(self._precision, rgb):
            return {f"stage{number}": maps.float() for number, maps in enumerate(self.module(batch), 1)}


class Tokens(Teacher):
    """`tokens:NAME` matches a DINOv2 model's normalised patch tokens, at every third of its first `blocks` blocks."""

    def __init__(self, name: str, blocks: PositiveInt = 6, precision: Precision = "float32") -> None:
        try:
            from transformers import Dinov2Model
        except ImportError as error:
            raise VcmError("the teacher tokens: needs Transformers; install vcm's extra `hf`") from error
        # Plain attention is twice as quick on a processor, at these few tokens.
        options: dict[str, Any] = {"use_kernels": False, "attn_implementation": "eager"}
        model: Any = from_hub(f"tokens:{name}", lambda: Dinov2Model.from_pretrained(name, **options), name)
        self._embed, self._blocks, self._patch = model.embeddings, model.encoder.layer[:blocks], model.config.patch_size
        self.module, self._precision = nn.ModuleList([self._embed, self._blocks]), _quickest(precision)
        freeze(self.module)
        store_in(self._precision, self._blocks)

    def features(self, rgb: Tensor) -> Features:
        rows, columns = (side // 16 for side in rgb.shape[2:])
        scaled = F.interpolate(rgb, (rows * self._patch, columns * self._patch), mode="bilinear")
        tokens, features = self._embed(standardised(scaled)), {}
        for number, block in enumerate(self._blocks, 1):
            with computing_in(self._precision, rgb):
                tokens = block(tokens)
            if (len(self._blocks) - number) % 3 == 0:
                patches = F.layer_norm(tokens[:, 1:].float(), tokens.shape[2:])
                features[f"block{number}"] = patches.transpose(1, 2).unflatten(2, (rows, columns))
        return features
