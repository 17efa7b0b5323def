"""Detection by YOLOX-Nano."""

from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.ops import batched_nms

from vcm.core.interfaces import FeatureShape, Targets, TaskNetwork
from vcm.core.tensors import freeze
from vcm.core.types import Features, Pixels, Prediction, Size
from vcm_tasks import yolox_losses
from vcm_tasks.coco_categories import COCO_CATEGORIES
from vcm_tasks.predictions import MIN_SCORE, object_predictions
from vcm_tasks.yolox import STRIDES, Yolox, decode_boxes, head_rows

LONG_SIDE = 416
PADDING_VALUE = 114
NMS_OVERLAP = 0.65

_CLASS_INDEX = {category: index for index, category in enumerate(COCO_CATEGORIES)}

Split = Literal["neck", "backbone", "first"]
_SPLIT_FEATURES = {
    "neck": {"backbone8": FeatureShape(64, 8), "lateral16": FeatureShape(64, 16), "lateral32": FeatureShape(128, 32)},
    "backbone": {"backbone8": FeatureShape(64, 8), "backbone16": FeatureShape(128, 16)},
    "first": {"backbone4": FeatureShape(32, 4)},
}


class Detections(NamedTuple):
    corners: Tensor
    """x0, y0, x1, y1 in the network's input."""
    scores: Tensor
    classes: Tensor


class YoloxNano(TaskNetwork):
    """`split=neck` cuts after the neck's top-down path; `backbone` after stride 16, and `first` after stride 4."""

    task = "detection"
    categories = COCO_CATEGORIES

    def __init__(self, split: Split = "neck") -> None:
        self.split = split
        self.feature_shapes = _SPLIT_FEATURES[split]
        self._yolox = Yolox()
        self._yolox.load_official_weights()
        self.module = nn.ModuleDict({"yolox": self._yolox})
        freeze(self.module)

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "long_side": LONG_SIDE, "min_score": MIN_SCORE, "nms": NMS_OVERLAP}

    def content_size(self, source: Size) -> Size:
        return Size(*(max(1, side * LONG_SIDE // max(source)) for side in source))

    def input_size(self, source: Size) -> Size:
        return Size(*(-(-side // 32) * 32 for side in self.content_size(source)))

    def preprocess(self, image: Pixels) -> Tensor:
        source = Size(image.shape[1], image.shape[0])
        content, padded = self.content_size(source), self.input_size(source)
        rgb = torch.from_numpy(image if image.flags.writeable and image.flags.c_contiguous else image.copy())
        rgb = F.interpolate(rgb[None].permute(0, 3, 1, 2), content[::-1], mode="bilinear", antialias=True)
        margins = (0, padded.width - content.width, 0, padded.height - content.height)
        return self.normalise(F.pad(rgb, margins, value=PADDING_VALUE).float())

    def normalise(self, rgb: Tensor) -> Tensor:
        return torch.stack(rgb.unbind(1)[::-1], 3).permute(0, 3, 1, 2)  # BGR, and quicker than flip().

    def front(self, batch: Tensor) -> Features:
        backbone4 = self._yolox.first_stage(batch)
        if self.split == "first":
            return {"backbone4": backbone4}
        backbone8, backbone16 = self._yolox.backbone(backbone4)
        if self.split == "backbone":
            return {"backbone8": backbone8, "backbone16": backbone16}
        lateral16, lateral32 = self._yolox.top_down(backbone16)
        return {"backbone8": backbone8, "lateral16": lateral16, "lateral32": lateral32}

    def tail(self, features: Features) -> Features:
        outputs = {}
        if self.split == "first":
            backbone8, outputs["backbone16"] = self._yolox.backbone(features["backbone4"])
            features = {"backbone8": backbone8, **outputs}
        if self.split == "neck":
            lateral16, lateral32 = features["lateral16"], features["lateral32"]
        else:
            lateral16, lateral32 = self._yolox.top_down(features["backbone16"])
        outputs |= {"backbone8": features["backbone8"], "lateral16": lateral16}
        necks = self._yolox.bottom_up(features["backbone8"], lateral16, lateral32)
        for stride, neck, head in zip(STRIDES, necks, self._yolox.heads, strict=True):
            outputs[f"neck{stride}"], outputs[f"head{stride}"] = neck, head(neck)
        return outputs

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        return self._to_predictions(self._detect(outputs), source)

    def _detect(self, outputs: Features) -> Detections:
        logits = head_rows(outputs)[0, :, 4:]
        objectness = logits[:, 0].sigmoid()
        likely = (objectness >= MIN_SCORE).nonzero()[:, 0]
        best, classes = logits[likely, 1:].max(1)
        scores = objectness[likely] * best.sigmoid()
        keep = scores >= MIN_SCORE
        found = Detections(decode_boxes(outputs)[0, likely][keep], scores[keep], classes[keep])
        order = batched_nms(*found, NMS_OVERLAP)
        return Detections(*(column[order] for column in found))

    def _to_source(self, corners: Tensor, source: Size) -> Tensor:
        return corners * corners.new_tensor(source * 2) / corners.new_tensor(self.content_size(source) * 2)

    def _to_predictions(self, found: Detections, source: Size) -> list[Prediction]:
        corners = self._to_source(found.corners, source).clamp(min=0).minimum(found.corners.new_tensor(source * 2))
        ids = list(self.categories)
        return object_predictions(self.categories, corners, found.scores, [ids[one] for one in found.classes.tolist()])

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        return yolox_losses.distillation(outputs, teacher)

    def class_loss(self, outputs: Features, teacher: Features, categories: Collection[int]) -> Tensor:
        if len(categories) == len(self.categories):
            return yolox_losses.distillation(outputs, teacher)
        return yolox_losses.class_distillation(outputs, teacher, [_CLASS_INDEX[one] for one in sorted(categories)])

    def label_loss(self, outputs: Features, targets: Sequence[Targets], categories: Collection[int]) -> Tensor:
        objects = [(one.corners, [_CLASS_INDEX[category] for category in one.categories]) for one in targets]
        return yolox_losses.from_labels(outputs, objects, [_CLASS_INDEX[one] for one in sorted(categories)])
