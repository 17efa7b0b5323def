"""An exported network, cut where all that it computes passes through one feature map.

Training runs both halves under torch. Answers come from ONNX Runtime, which runs the part after the cut.
"""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import FeatureShape, TaskNetwork, Traceable
from vcm.core.losses import feature_error
from vcm.core.tracing import stage_ends
from vcm.core.types import Decoded, Features, Pixels, Prediction, Size
from vcm_tasks.onnx_networks.export import Export

if TYPE_CHECKING:
    from vcm_tasks.onnx_networks.exported import ExportedNetwork

AUTO = "auto"

_GREY = 114.0
_USUAL_STRIDE = 8
_KEY = "features"


class SplitExport(TaskNetwork):
    """It works on the part of the input that holds the image. The features of the padding are always the same."""

    def __init__(self, whole: "ExportedNetwork", export: Export, size: Size, cut: str) -> None:
        self._whole, self._export, self._size, self.module = whole, export, size, nn.Module()
        self.task, self.categories, self.category_aliases = whole.task, whole.categories, whole.category_aliases
        grey = whole.normalise(torch.full((1, 3, size.height, size.width), _GREY, device=export.graph.device))
        maps = export.traced(grey, export.graph.bottlenecks(export.input_name, export.output_names))
        strides = {name: size.height // x.shape[2] for name, x in maps.items() if x.ndim == 4}
        strides = {name: one for name, one in strides.items() if one * maps[name].shape[3] == size.width and one > 1}
        if cut == AUTO:
            if not (early := [name for name, stride in strides.items() if stride <= _USUAL_STRIDE]):
                raise VcmError(f"{export.path}: it cannot be split, since no one feature map carries all that it sees")
            cut = early[-1]
        elif cut not in strides:
            raise UsageError(f"{export.path}: {unknown('split', cut, strides)}")
        self._cut, self._stride, self._padding = cut, strides[cut], maps[cut].cpu()
        self._later = export.graph.read_by_layers([cut], export.output_names)
        self.feature_shapes = {_KEY: FeatureShape(maps[cut].shape[1], self._stride)}

    def identity(self) -> dict[str, Any]:
        return self._whole.identity()

    def move_to(self, device: str) -> None:
        self._whole.move_to(device)

    def traceable(self) -> Traceable:
        return self._whole.traceable()

    def multiply_adds(self, image: Pixels) -> int | None:
        return self._whole.multiply_adds(image)

    def _window(self, source: Size) -> list[range]:
        """The columns and the rows of the input that show the image, widened to whole cells of the features."""
        corners, stride, spans = self._whole.spanned(source), self._stride, []
        for start, end, side, count in zip(corners[:2], corners[2:], source, self._size, strict=True):
            first, last = (round((edge - start) * count / (end - start)) / stride for edge in (0, side))
            spans.append(range(max(0, math.floor(first) * stride), min(count, math.ceil(last) * stride)))
        return spans

    def input_size(self, source: Size) -> Size:
        return Size(*map(len, self._window(source)))

    def seen_size(self, source: Size) -> Size:
        return self._whole.seen_size(source)

    def source_region(self, source: Size) -> tuple[float, float, float, float]:
        (left, top, right, bottom), (columns, rows) = self._whole.spanned(source), self._window(source)
        x, y = (right - left) / self._size.width, (bottom - top) / self._size.height
        return left + columns.start * x, top + rows.start * y, left + columns.stop * x, top + rows.stop * y

    def preprocess(self, image: Pixels) -> Tensor:
        columns, rows = self._window(Size(image.shape[1], image.shape[0]))
        return self.normalise(self._whole.framed(image)[:, :, rows.start : rows.stop, columns.start : columns.stop])

    def normalise(self, rgb: Tensor) -> Tensor:
        return self._whole.normalise(rgb)

    def front(self, batch: Tensor) -> Features:
        if not (found := self._export.traced(batch, [self._cut])):
            raise VcmError(f"{self._export.path}: its first layers take no other size: {self._export.graph.obstacle}")
        return {_KEY: found[self._cut]}

    def tail(self, features: Features) -> Features:
        """The later feature maps, as far as they can be had at this size."""
        x = features[_KEY]
        maps = self._export.graph.run({self._cut: x}, self._later)
        maps = {name: one for name, one in maps.items() if one.ndim == 4 and one.shape[3] <= x.shape[3]}
        return {name: maps[name] for name in stage_ends(maps) if maps[name].shape[2] > 1} | features

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        return feature_error(outputs, teacher)

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        columns, rows = (slice(one.start // self._stride, one.stop // self._stride) for one in self._window(source))
        (whole := self._padding.clone())[:, :, rows, columns] = outputs[_KEY].cpu()
        return self._whole.answers(self._export.run_from(self._cut, whole), source)

    def predict(self, decoded: Decoded, source: Size) -> list[Prediction]:
        return self.postprocess(decoded, source) if isinstance(decoded, dict) else self._whole.predict(decoded, source)
