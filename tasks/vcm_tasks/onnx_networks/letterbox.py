"""Fitting an image into a detector's input, and bringing coordinates back out."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Pixels, Size

Placement = Literal["centre", "corner", "stretch"]

_PADDING_VALUE = 114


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

    def fit(self, image: Pixels) -> Tensor:
        """A batch of one in 0..255. Those libraries scale with OpenCV, which does not antialias."""
        (width, height), (left, top) = self.content, self._margins
        scaled = F.interpolate(
            torch.from_numpy(image.copy())[None].permute(0, 3, 1, 2), (height, width), mode="bilinear"
        )
        margins = (left, self.size.width - width - left, top, self.size.height - height - top)
        return F.pad(scaled, margins, value=_PADDING_VALUE).float()

    def to_source(self, points: Tensor) -> Tensor:
        """Points have x and y in their last dimension."""
        return (points - points.new_tensor(self._margins)) * points.new_tensor(self.source) / torch.tensor(self.content)

    def into_source(self, points: Tensor) -> Tensor:
        return self.to_source(points).clamp(min=0).minimum(points.new_tensor(self.source))
