"""Motion for the objects layer: finding it, and moving a latent by it. Each position is one block.

Features are far from smooth between positions, so a learned term follows the interpolation.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.blocks.convolutions import zeroed
from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.entropy.integers import UNIT, divided
from vcm.codec.inter.motion import BLOCK
from vcm.codec.inter.motion_search import search

STRIDE = BLOCK
POSITION = 2 * STRIDE
"""In the units of a vector."""
LATENT_LIMIT = 2**21

_LUMA_STEP = 16
_FAINT_SLOPE = 2 * UNIT / _LUMA_STEP
_LEAST_WEIGHT = 1e-9
"""A block with nothing to move still follows its neighbours, which costs fewer bits than standing."""
_BITS_FOR_A_MISS = 14.0
"""What a sample that matters loses, for each position by which its vector is wrong."""


def luma_of(batch: Tensor) -> np.ndarray:
    """What the search reads, from a network's input in 0..255."""
    return batch.mean(1).contiguous().cpu().numpy() * (UNIT / _LUMA_STEP)


def _means(plane: np.ndarray, side: int) -> np.ndarray:
    return F.avg_pool2d(torch.from_numpy(plane)[None], side)[0].numpy()


def find_vectors(now: np.ndarray, before: np.ndarray, latent: Tensor, last: np.ndarray) -> np.ndarray:
    """Between two lumas. It spends bits only where `latent`, this frame's in steps, has something to move."""
    matters = (latent[0].abs().cpu() - 0.3).clamp(0, 1).sum(0).numpy()
    slopes = _means(np.hypot(*np.gradient(_means(now, 2))) + _FAINT_SLOPE, BLOCK // 2) * BLOCK**2
    return search(now, before, last, _BITS_FOR_A_MISS * matters / (BLOCK // 2 * slopes) + _LEAST_WEIGHT)


def _places(steps: Tensor) -> Tensor:
    """The numbers of the positions that lie `steps` away from each. Beyond an edge, its position repeats."""
    batch, rows, columns, _ = steps.shape
    x = (steps[..., 0] + torch.arange(columns, device=steps.device)).clamp(0, columns - 1)
    y = (steps[..., 1] + torch.arange(rows, device=steps.device)[:, None]).clamp(0, rows - 1)
    return ((torch.arange(batch, device=steps.device)[:, None, None] * rows + y) * columns + x).flatten()


class _Axis(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.near, self.far = (zeroed(FixedPointConv(channels, channels, groups=channels)) for _ in range(2))
        self.enter, self.leave = FixedPointConv(3 * channels, width), zeroed(FixedPointConv(2 * width, channels))

    def forward(self, here: Tensor, after: Tensor, before: Tensor, fraction: Tensor) -> Tensor:
        """What moving by `fraction` along this axis adds."""
        exact, is_after = self.enter.exact, fraction > 0

        def times(values: Tensor, factor: Tensor) -> Tensor:
            # To the nearest: in a skipped cell, a bias would add up from frame to frame.
            return divided(values.clamp(-(2**17), 2**17) * factor + exact * POSITION // 2, POSITION, exact)

        near, far = (
            times(torch.where(is_after, one, other) - here, fraction.abs())
            for one, other in ((after, before), (before, after))
        )
        hidden = self.enter(torch.cat([here, after, before], 1))
        learned = self.leave(torch.cat([times(hidden, 2 * fraction), times(hidden, 2 * fraction.abs())], 1))
        return near + self.near(near) + self.far(far) + learned


class LatentMover(nn.Module):
    """What stands still, or moves by whole positions, keeps its values exactly."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.across, self.down = _Axis(channels, width), _Axis(channels, width)

    def forward(self, latent: Tensor, change: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The latent and its last change, both moved. Vectors are batch x rows x columns x 2."""
        vectors = vectors.to(latent)
        steps = (vectors / POSITION + 0.5).floor().long()
        fractions, places = (vectors - POSITION * steps).flatten(0, 2), _places(steps)
        values, changes = (maps.permute(0, 2, 3, 1).flatten(0, 2) for maps in (latent, change))
        moved, units = values[places], torch.eye(2, dtype=torch.long, device=latent.device)
        for axis, unit, fraction in zip((self.across, self.down), units, fractions.T, strict=True):
            # Only these need the network, and under a fixed camera they are few.
            if len(between := fraction.nonzero()[:, 0]):
                sources = places, _places(steps + unit), _places(steps - unit)
                in_a_row = (values[source[between]][None, None].permute(0, 3, 1, 2) for source in sources)
                moved = moved.index_add(0, between, axis(*in_a_row, fraction[between])[0, :, 0].T)
        moved, changes = moved.clamp(-LATENT_LIMIT, LATENT_LIMIT), changes[places]
        shape = (*steps.shape[:3], -1)
        return moved.view(shape).permute(0, 3, 1, 2), changes.view(shape).permute(0, 3, 1, 2)
