"""What detectors with a feature pyramid share, whichever library they come from."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from vcm.core.interfaces import FeatureShape, TaskNetwork
from vcm.core.losses import feature_error
from vcm.core.types import Features, Prediction, Size
from vcm.data.masks import encode_mask
from vcm_tasks.predictions import object_predictions

PyramidSplit = Literal["fpn", "backbone"]

_PROBE_SIDE = 128


class ProbedNetwork(TaskNetwork):
    """Finds its own feature shapes, and is distilled by the error in everything that its tail gives."""

    def _probe_shapes(self) -> Mapping[str, FeatureShape]:
        with torch.no_grad():
            features = self.front(torch.zeros(1, 3, _PROBE_SIDE, _PROBE_SIDE))
        return {name: FeatureShape(x.shape[1], _PROBE_SIDE // x.shape[2]) for name, x in features.items()}

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        return feature_error(outputs, teacher)


class PyramidDetector(ProbedNetwork):
    alignment = 32

    @abstractmethod
    def content_size(self, source: Size) -> Size: ...

    def input_size(self, source: Size) -> Size:
        return Size(*(-(-side // self.alignment) * self.alignment for side in self.content_size(source)))

    def _predictions(
        self, corners: Tensor, scores: Tensor, categories: Sequence[int], masks: Tensor | None, keypoints: Tensor | None
    ) -> list[Prediction]:
        """From boxes, binary masks and keypoints in source pixels."""
        encoded = None if masks is None else [encode_mask(mask) for mask in masks.cpu().numpy()]
        return object_predictions(self.categories, corners, scores, categories, encoded, keypoints)
