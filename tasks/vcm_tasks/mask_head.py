"""A small class-agnostic mask head on YOLOX-Nano's features: a U-Net over each box."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.core.types import Features

WIDTH = 48
ROI_SIDE = 16
MASK_SIDE = 32
BOX_GROWTH = 1.2


def grow(corners: Tensor) -> Tensor:
    centre, half = (corners[:, :2] + corners[:, 2:]) / 2, (corners[:, 2:] - corners[:, :2]) * (BOX_GROWTH / 2)
    return torch.cat([centre - half, centre + half], 1)


def sampling_grid(corners: Tensor, side: int, width: int, height: int) -> Tensor:
    """Cell centres of each box in `grid_sample`'s coordinates: boxes x side x side x 2."""
    steps = (torch.arange(side, device=corners.device) + 0.5) / side
    unit = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)
    start, end = corners[:, None, None, :2], corners[:, None, None, 2:]
    return (start + unit * (end - start)) / corners.new_tensor([width, height]) * 2 - 1


def _conv(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1), nn.SiLU())


def _double(x: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=2.0, mode="bilinear")


class MaskHead(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.from8, self.from16, self.from32 = (nn.Conv2d(channels, WIDTH, 1) for channels in (128, 192, 256))
        self.position = nn.Parameter(torch.randn(1, WIDTH, ROI_SIDE, ROI_SIDE) * 0.02)
        self.box_size = nn.Linear(2, WIDTH)
        self.enter = _conv(WIDTH, 32)
        self.down8 = _conv(32, 64, 2)
        self.down4 = nn.Sequential(_conv(64, 96, 2), _conv(96, 96), nn.Conv2d(96, 64, 1))
        self.up8 = nn.Sequential(_conv(64, 64), nn.Conv2d(64, 32, 1))
        self.up16 = nn.Sequential(_conv(32, 32), nn.Conv2d(32, 4, 3, padding=1), nn.PixelShuffle(2))

    def project(self, outputs: Features) -> Tensor:
        """One stride-8 map from the detector's features, shared by all boxes."""
        at16 = self.from16(torch.cat([outputs["lateral16"], outputs["neck16"]], 1))
        at16 = at16 + _double(self.from32(outputs["neck32"]))
        return self.from8(torch.cat([outputs["backbone8"], outputs["neck8"]], 1)) + _double(at16)

    def forward(self, projected: Tensor, boxes: list[Tensor]) -> Tensor:
        """Mask logits over each grown box, given every image's box corners."""
        height, width = (side * 8 for side in projected.shape[2:])
        regions = []
        for image, corners in zip(projected.split(1), boxes, strict=True):
            grid = sampling_grid(grow(corners), ROI_SIDE, width, height).reshape(1, -1, ROI_SIDE, 2)
            sampled = F.grid_sample(image, grid, align_corners=False)
            regions.append(sampled[0].permute(1, 2, 0).reshape(-1, ROI_SIDE, ROI_SIDE, WIDTH))
        corners = torch.cat(boxes)
        log_size = ((corners[:, 2:] - corners[:, :2]).clamp(min=1) / 48).log()
        x = torch.cat(regions).permute(0, 3, 1, 2) + self.position + self.box_size(log_size)[..., None, None]
        at16 = self.enter(x)
        at8 = self.down8(at16)
        at8 = self.up8(at8 + _double(self.down4(at8)))
        return self.up16(at16 + _double(at8))[:, 0]
