"""Floating-point building blocks of the transforms."""

from typing import TypeVar

from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.core.gradients import revived

Conv = TypeVar("Conv", bound=nn.Conv2d)


def zeroed(conv: Conv) -> Conv:
    """A last convolution that starts at zero, so that its branch begins as no change."""
    for parameter in conv.parameters():
        nn.init.zeros_(parameter)
    return conv


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class _ConvBlock(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        first, rectify, second = self
        hidden = first(x)
        is_learning = hidden.requires_grad and first.get_parameter("weight").requires_grad
        return x + second(revived(hidden).relu() if is_learning else rectify(hidden))


def conv_block(width: int) -> nn.Sequential:
    first, second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
    return _ConvBlock(first, nn.ReLU(inplace=True), second)


def to_pixels(x: Tensor) -> Tensor:
    """A pixel shuffle that keeps the channels-last layout."""
    batch, _, rows, columns = x.shape
    cells = x.permute(0, 2, 3, 1).reshape(batch, rows, columns, 2, -1).transpose(2, 3)
    return cells.reshape(batch, 2 * rows, 2 * columns, -1).permute(0, 3, 1, 2)


def separable_block(width: int, expansion: int) -> Residual:
    hidden = width * expansion
    spread = nn.Conv2d(width, width, 3, padding=1, groups=width)
    nn.init.normal_(spread.weight, std=0.1)
    spread.weight.data[:, :, 1, 1] += 1
    return Residual(spread, nn.Conv2d(width, hidden, 1), nn.SiLU(), nn.Conv2d(hidden, width, 1))


class Branch(nn.Module):
    """A small network that knows the quality, and starts by giving zero."""

    def __init__(self, inputs: int, outputs: int, width: int, blocks: int, expansion: int) -> None:
        super().__init__()
        self.enter = nn.Conv2d(inputs, width, 1)
        self.quality = nn.Linear(QUALITY_COUNT, width, bias=False)
        self.blocks = nn.Sequential(*(separable_block(width, expansion) for _ in range(blocks)))
        self.leave = zeroed(nn.Conv2d(width, outputs, 1))

    def forward(self, x: Tensor, quality_weights: Tensor) -> Tensor:
        return self.leave(self.blocks(self.enter(x) + self.quality(quality_weights)[..., None, None]))
