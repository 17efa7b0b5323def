"""DETR (Carion et al., 2020), split after a stage of its ResNet."""

from collections.abc import Collection
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from vcm.core.losses import class_divergence, feature_error
from vcm.core.types import Features, Pixels, Prediction, Size
from vcm_tasks.cutting import Given, with_parts
from vcm_tasks.framing import standardised
from vcm_tasks.hf_networks.pretrained import Pretrained
from vcm_tasks.pyramid import ProbedNetwork
from vcm_tasks.reduced_precision import computing_in, fold_batch_norms, store_in

DetrSplit = Literal["stage1", "stage2", "stage3", "stage4"]

_BOX_WEIGHT = 5.0
_QUERY_WEIGHT = 0.1
"""Small, because gradients that pass through the whole decoder are noisy."""
_BACKGROUND_WEIGHT = 0.1
_SURE_SCORE = 0.3
_MARGIN = 0.1


def _around(boxes: Tensor, scores: Tensor, rows: int, columns: int) -> Tensor:
    """A map of weights that is 1 on and near the boxes that score well. They are centres and sides, from 0 to 1."""

    def covered(axis: int, count: int) -> Tensor:
        centres = (torch.arange(count, device=boxes.device) + 0.5) / count
        return (centres - boxes[..., axis, None]).abs() <= (0.5 + _MARGIN) * boxes[..., 2 + axis, None] + 1 / count

    inside = covered(1, rows)[..., None] & covered(0, columns)[..., None, :]
    weights = (inside * (scores / _SURE_SCORE)[..., None, None]).amax(1, keepdim=True)
    return weights.clamp(_BACKGROUND_WEIGHT, 1)


def resnet_stages(model: Any) -> list[nn.Module]:
    """The four stages of a DETR detector's ResNet, timm's or Transformers', or none for any other model."""
    if type(model).__name__ != "DetrForObjectDetection":
        return []
    backbone = getattr(model.model.backbone, "model", None)
    parts = dict(backbone.named_children()) if backbone is not None else {}
    if list(parts)[-4:] == ["layer1", "layer2", "layer3", "layer4"]:
        modules = list(parts.values())
        return [nn.Sequential(*modules[:-3]), *modules[-3:]]
    if type(backbone).__name__ == "ResNetBackbone" and len(stages := list(parts["encoder"].stages)) == 4:
        return [nn.Sequential(parts["embedder"], stages[0]), *stages[1:]]
    return []


class Detr(ProbedNetwork):
    task = "detection"

    def __init__(self, pretrained: Pretrained, split: DetrSplit) -> None:
        self._pretrained, self._split, self.categories = pretrained, split, pretrained.names
        self.module = self._model = pretrained.model
        fold_batch_norms(self._model.model.backbone)
        store_in(pretrained.precision, self._model.model)  # The heads stay in float32: bfloat16 would round boxes.
        stages = {f"stage{number}": stage for number, stage in enumerate(resnet_stages(self._model), 1)}
        self._front = nn.Sequential(*(stage for name, stage in stages.items() if name <= split))
        self._later = {name: stage for name, stage in stages.items() if name > split}
        self._input_size = lru_cache(self._processed_size)
        self.feature_shapes = self._probe_shapes()

    def identity(self) -> dict[str, Any]:
        return self._pretrained.identity()

    def _processed_size(self, source: Size) -> Size:
        height, width = self.preprocess(np.zeros((source.height, source.width, 3), np.uint8)).shape[2:]
        return Size(width, height)

    def input_size(self, source: Size) -> Size:
        return self._input_size(source)

    def preprocess(self, image: Pixels) -> Tensor:
        return self._pretrained.inputs(image, do_pad=False)["pixel_values"]

    def normalise(self, rgb: Tensor) -> Tensor:
        return standardised(rgb, self._pretrained.processor.image_mean, self._pretrained.processor.image_std)

    def front(self, batch: Tensor) -> Features:
        with computing_in(self._pretrained.precision, batch):
            return {self._split: self._front(batch.contiguous(memory_format=torch.channels_last)).float()}

    def tail(self, features: Features) -> Features:
        x, outputs = features[self._split], {}
        with computing_in(self._pretrained.precision, x):
            for name, stage in self._later.items():
                x = stage(x)
                outputs[name] = x.float()
            count, _, rows, columns = x.shape
            unpadded = torch.ones(count, rows, columns, dtype=torch.bool, device=x.device)
            transformer = with_parts(self._model.model, backbone=Given([(x, unpadded)]))
            states = transformer(torch.zeros((), device=x.device).expand(count, 3, rows, columns), unpadded)
        with computing_in("float32", x):
            queries = states.last_hidden_state.float()
            logits, boxes = self._model.class_labels_classifier(queries), self._model.bbox_predictor(queries).sigmoid()
        memory = states.encoder_last_hidden_state.float().transpose(1, 2).unflatten(2, (rows, columns))
        return {**outputs, "memory": memory, "logits": logits, "boxes": boxes}

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        return self._pretrained.detections(
            SimpleNamespace(logits=outputs["logits"], pred_boxes=outputs["boxes"]), source
        )

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        return self.class_loss(outputs, teacher, self.categories)

    def class_loss(self, outputs: Features, teacher: Features, categories: Collection[int]) -> Tensor:
        """The error in the maps around objects of these categories, and in each query that is taken for one."""
        maps = {name: teacher[name] for name in (*self._later, "memory")}
        ours, theirs = (one["logits"].detach().softmax(2)[..., sorted(categories)].sum(2) for one in (outputs, teacher))
        divergence = class_divergence(outputs["logits"].transpose(1, 2), teacher["logits"].transpose(1, 2))
        distance = (outputs["boxes"] - teacher["boxes"]).abs().sum(2)
        queries = (ours.maximum(theirs) * divergence + _BOX_WEIGHT * theirs * distance).sum(1)
        wants_all = len(categories) == len(self.categories)
        weights = None if wants_all else _around(teacher["boxes"].detach(), theirs, *teacher["memory"].shape[2:])
        return feature_error(outputs, maps, weights) + _QUERY_WEIGHT * queries / theirs.sum(1).clamp(min=1)
