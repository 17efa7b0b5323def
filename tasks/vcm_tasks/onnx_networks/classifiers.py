"""Exported classifiers, which give logits or probabilities."""

import math
from collections.abc import Sequence
from typing import Any

from PIL import Image
from torch import Tensor

from vcm.core.class_names import background_outputs, name_classes
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels, Prediction, Size
from vcm.data.images import resize
from vcm_tasks.framing import IMAGENET_DEVIATION, IMAGENET_MEAN, Framing
from vcm_tasks.onnx_networks.description import Description
from vcm_tasks.onnx_networks.export import Export
from vcm_tasks.onnx_networks.exported import ExportedNetwork
from vcm_tasks.predictions import class_predictions

_IMAGENET_CROP = 0.875


class ExportedClassifier(ExportedNetwork):
    task = "classification"

    def __init__(self, export: Export, described: Description, crop: float | None) -> None:
        super().__init__(export, described, Size(224, 224))
        # Ultralytics states a task and feeds 0..1. YOLOv5 states just a stride, and standardises as others do.
        if export.metadata.get("task") != "classify":
            self._assume_colours(IMAGENET_MEAN, IMAGENET_DEVIATION, bgr=False)
        crop = crop or (
            1.0 if export.metadata.get("task") == "classify" or "stride" in export.metadata else _IMAGENET_CROP
        )
        side, is_square = self._size.width, self._size.width == self._size.height
        self._framing = Framing(side, math.floor(side / crop), Image.Resampling.BILINEAR) if is_square else None
        outputs = export.run(self._probe())
        if outputs[0].shape[:1] != (export.batch,) or outputs[0][0].squeeze().ndim != 1:
            raise self._refusal("unknown layout, which is not a score for each of several classes", outputs)
        count = outputs[0][0].numel()
        self._skipped = background_outputs(count, described.names)
        names = described.names and described.names[self._skipped :]
        self.categories, self.category_aliases = name_classes(count - self._skipped, names)

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "framing": self._framing and self._framing.describe()}

    def seen_size(self, source: Size) -> Size:
        return self._framing.scaled(source) if self._framing else self._size

    def framed(self, image: Pixels) -> Tensor:
        return to_batch(
            self._framing.of(image) if self._framing else resize(image, self._size, Image.Resampling.BILINEAR)
        )

    def spanned(self, source: Size) -> Sequence[float]:
        return self._framing.region(source) if self._framing else (0, 0, *source)

    def answers(self, outputs: list[Tensor], source: Size) -> list[Prediction]:
        scores = outputs[0][0].flatten()
        are_probabilities = scores.min() >= 0 and abs(scores.sum().item() - 1) < 0.01
        return class_predictions(self.categories, (scores if are_probabilities else scores.softmax(0))[self._skipped :])
