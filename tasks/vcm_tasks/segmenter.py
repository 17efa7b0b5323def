"""Instance segmentation: YOLOX-Nano's boxes, each given a mask by our mask head."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.core.errors import VcmError
from vcm.core.interfaces import Targets
from vcm.core.losses import binary_divergence
from vcm.core.tensors import freeze
from vcm.core.types import Features, Prediction, Size
from vcm.system.weight_files import load_tensors
from vcm_tasks.detector import Split, YoloxNano
from vcm_tasks.mask_head import MASK_SIDE, MaskHead, grow, sampling_grid
from vcm_tasks.masks import paste_mask
from vcm_tasks.yolox import decode_boxes, head_rows

SHIPPED_MASK_HEAD = Path(__file__).with_name("mask-head.safetensors")
_MASKS_AT_ONCE = 32
_DISTILLED_MASKS = 2


class YoloxNanoMask(YoloxNano):
    task = "segmentation"

    def __init__(self, split: Split = "neck", mask_head: Path = SHIPPED_MASK_HEAD) -> None:
        super().__init__(split)
        self._mask_head = MaskHead()
        try:
            self._mask_head.load_state_dict(load_tensors(mask_head)[0])
        except RuntimeError as error:
            raise VcmError(f"{mask_head}: not a mask head") from error
        self.module = nn.ModuleDict({"yolox": self._yolox, "mask_head": self._mask_head})
        freeze(self.module)

    def tail(self, features: Features) -> Features:
        outputs = super().tail(features)
        return {**outputs, "mask_features": self._mask_head.project(outputs)}

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        found = self._detect(outputs)
        if not len(found.scores):
            return []
        chunks = found.corners.split(_MASKS_AT_ONCE)
        logits = torch.cat([self._mask_head(outputs["mask_features"], [chunk]) for chunk in chunks]).cpu()
        regions = self._to_source(grow(found.corners), source).tolist()
        rows = zip(
            self._to_predictions(found, source), logits, regions, _expected_overlap(logits).tolist(), strict=True
        )
        masked = [
            replace(box, score=round(box.score * overlap, 5), segmentation=paste_mask(mask, region, source))
            for box, mask, region, overlap in rows
        ]
        return sorted(masked, key=lambda prediction: -prediction.score)

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "score": "box score times expected mask overlap"}

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        objectness = head_rows(teacher)[..., 4].sigmoid()
        return super().distillation_loss(outputs, teacher) + self._mask_divergence(outputs, teacher, objectness)

    def class_loss(self, outputs: Features, teacher: Features, categories: Collection[int]) -> Tensor:
        logits = head_rows(teacher)[..., 4:]
        wanted = [1 + index for index, category in enumerate(self.categories) if category in categories]
        scores = logits[..., 0].sigmoid() * logits[..., wanted].amax(2).sigmoid()
        return super().class_loss(outputs, teacher, categories) + self._mask_divergence(outputs, teacher, scores)

    def _mask_divergence(self, outputs: Features, teacher: Features, scores: Tensor) -> Tensor:
        """On a few of the teacher's boxes, drawn by their scores."""
        drawn = torch.multinomial(scores.square() + 1e-12, _DISTILLED_MASKS, replacement=True)
        boxes = [corners[rows] for corners, rows in zip(decode_boxes(teacher), drawn, strict=True)]
        with torch.no_grad():
            true_masks = self._mask_head(teacher["mask_features"], boxes)
        divergence = binary_divergence(self._mask_head(outputs["mask_features"], boxes), true_masks)
        return divergence.reshape(len(boxes), -1).mean(1) * scores.square().sum(1) / 10

    def label_loss(self, outputs: Features, targets: Sequence[Targets], categories: Collection[int]) -> Tensor:
        errors = []
        for projected, (_, corners, masks) in zip(outputs["mask_features"].split(1), targets, strict=True):
            if masks is None or not len(masks):
                errors.append(projected.new_zeros(()))
                continue
            places = sampling_grid(grow(corners), MASK_SIDE, masks.shape[2], masks.shape[1])
            truth = F.grid_sample(masks[:, None], places, align_corners=False)[:, 0]
            errors.append(
                F.binary_cross_entropy_with_logits(self._mask_head(projected, [corners]), truth) * len(masks) / 10
            )
        return super().label_loss(outputs, targets, categories) + torch.stack(errors)


def _expected_overlap(logits: Tensor) -> Tensor:
    """Each mask's overlap with the truth, if its probabilities are right. Unsure masks should rank lower."""
    chances, inside = logits.sigmoid(), logits > 0
    return (chances * inside).sum((1, 2)) / chances.where(~inside, 1).sum((1, 2)).clamp(min=1e-6)
