"""Fitting an image into a detector's input, and bringing coordinates back out."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Pixels, Size

Placement = Literal["centre", "corner", "stretch"]

_PADDING_VALUE = 114


def _area_means(values: Tensor, count: int, axis: int) -> Tensor:
    """Means over `count` equal spans, which may start and end inside a pixel, as in OpenCV's INTER_AREA."""
    values = values.movedim(axis, -1)
    length = values.shape[-1]
    edges = torch.linspace(0, length, count + 1, dtype=torch.float64)
    last = edges.long().clamp(max=length - 1)
    integrals = values.cumsum(-1)[..., last] - values[..., last] * (last + 1 - edges).float()
    return (integrals.diff() * (count / length)).movedim(-1, axis)


@dataclass(frozen=True)
class Letterbox:
    """As Ultralytics (`centre`), YOLOX (`corner`) and RT-DETR (`stretch`) place an image."""

    source: Size
    size: Size
    placement: Placement

    @property
    def content(self) -> Size:
        scale = min(self.size.width / self.source.width, self.size.height / self.source.height)
        if self.placement == "corner":
            return Size(*(max(1, int(side * scale)) for side in self.source))
        return self.size if self.placement == "stretch" else self.source.scaled(scale)

    @property
    def _margins(self) -> tuple[int, int]:
        if self.placement != "centre":
            return 0, 0
        return (self.size.width - self.content.width) // 2, (self.size.height - self.content.height) // 2

    def fit(self, image: Pixels, shrinks_by_area: bool) -> Tensor:
        """A batch of one in 0..255. Those libraries scale with OpenCV, whose bilinear mode does not antialias."""
        (width, height), (left, top) = self.content, self._margins
        batch = torch.from_numpy(image.copy())[None].permute(0, 3, 1, 2)
        if shrinks_by_area and self.content.pixels < self.source.pixels:
            scaled = _area_means(_area_means(batch.float(), width, 3), height, 2).round()
        else:
            scaled = F.interpolate(batch, (height, width), mode="bilinear")
        margins = (left, self.size.width - width - left, top, self.size.height - height - top)
        return F.pad(scaled, margins, value=_PADDING_VALUE).float()

    def to_source(self, points: Tensor) -> Tensor:
        """Points have x and y in their last dimension."""
        return (points - points.new_tensor(self._margins)) * points.new_tensor(self.source) / torch.tensor(self.content)

    def into_source(self, points: Tensor) -> Tensor:
        return self.to_source(points).clamp(min=0).minimum(points.new_tensor(self.source))
