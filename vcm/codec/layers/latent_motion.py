"""Motion for the objects layer: finding it, coding it, and moving a latent by it.

A field has a node at each corner of the latent's 2 x 2 cells, and its vectors count 1/128ths of a position.
Features are far from smooth between positions, so a learned term follows the interpolation.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vcm.codec.entropy.coder import MAX_ALPHABET, PRECISION, SymbolReader, SymbolWriter, Tables, fold
from vcm.codec.entropy.fixed_point import FixedPointConv
from vcm.codec.entropy.integers import UNIT, divided
from vcm.codec.entropy.prior import shrink
from vcm.codec.layers.blocks import zeroed
from vcm.codec.layers.motion import Motion
from vcm.codec.layers.motion_search import search

STRIDE = 16
POSITION = 128
LATENT_LIMIT = 2**21

_ZERO_SHARES = (0.15, 0.4, 0.65, 0.8, 0.9, 0.96, 0.985, 0.995)
_CHOICE_PLACES = np.array([2, 1, 0])
_LUMA_STEP = 16
_BITS_FOR_A_MISS = 2.5
"""What a sample that matters loses, for each squared position by which its vector is wrong."""


def _frequencies() -> np.ndarray:
    """Tables for grids that are ever emptier, and last a table for one bit."""
    sizes, rows = (np.arange(1, MAX_ALPHABET) + 1) // 2, []
    for zero in _ZERO_SHARES:
        tail = 1 / (sizes + 1 + 6 * (1 - zero)) ** 2.5
        row = 1 + (tail / tail.sum() * (1 - zero) * 2**PRECISION).astype(np.int32)
        rows.append([2**PRECISION - row.sum(), *row])
    half = 2 ** (PRECISION - 1)
    return np.array([*rows, [half, half - 1, 1, *[0] * (MAX_ALPHABET - 3)]], np.int32)


def luma_of(batch: Tensor) -> np.ndarray:
    """What the search reads, from a network's input in 0..255."""
    return F.avg_pool2d(batch.mean(1, keepdim=True), 2)[:, 0].cpu().numpy() * (UNIT / _LUMA_STEP)


def find_motion(now: np.ndarray, before: np.ndarray, latent: Tensor, last_field: Tensor) -> Motion:
    """Between two lumas. It spends bits only where `latent`, this frame's in steps, has something to move."""
    matters = (latent.abs().cpu() - 0.3).clamp(0, 1).sum(1, keepdim=True)
    at_nodes = 4 * F.avg_pool2d(matters, 4, 2, 2)[0, 0].numpy()
    return search(now, before, last_field[0].double().numpy(), at_nodes * (_BITS_FOR_A_MISS / POSITION**2))


def _vectors(field: Tensor) -> Tensor:
    """At each position: bilinear, and rounded."""
    for _ in range(2):
        first, second = field[:, :, :-1], field[:, :, 1:]
        field = torch.stack([3 * first + second, first + 3 * second], 3).flatten(2, 3).mT
    return ((field + 8) / 16).floor()


def _taken(maps: Tensor, steps: Tensor) -> Tensor:
    """From whole positions away. Beyond an edge, its sample repeats."""
    batch, channels, rows, columns = maps.shape
    x = (steps[:, 0].long() + torch.arange(columns, device=maps.device)).clamp(0, columns - 1)
    y = (steps[:, 1].long() + torch.arange(rows, device=maps.device)[:, None]).clamp(0, rows - 1)
    places = (torch.arange(batch, device=maps.device)[:, None, None] * rows + y) * columns + x
    return maps.permute(0, 2, 3, 1).reshape(-1, channels)[places].permute(0, 3, 1, 2)


class _Axis(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.near, self.far = (zeroed(FixedPointConv(channels, channels, groups=channels)) for _ in range(2))
        self.enter, self.leave = FixedPointConv(3 * channels, width), zeroed(FixedPointConv(2 * width, channels))

    def forward(self, here: Tensor, after: Tensor, before: Tensor, fraction: Tensor) -> Tensor:
        """A quarter of what moving by `fraction` along this axis adds. The three maps are quartered too."""
        exact, is_after = self.enter.exact, fraction > 0

        def times(values: Tensor, factor: Tensor) -> Tensor:
            return divided(values.clamp(-(2**17), 2**17) * factor, POSITION, exact)

        near, far = (
            times(torch.where(is_after, one, other) - here, fraction.abs())
            for one, other in ((after, before), (before, after))
        )
        hidden = self.enter(torch.cat([here, after, before], 1))
        learned = self.leave(torch.cat([times(hidden, 2 * fraction), times(hidden, 2 * fraction.abs())], 1))
        return (near + self.near(near) + self.far(far) + learned) * (fraction != 0)


class LatentMover(nn.Module):
    """What stands still, or moves by whole positions, keeps its values exactly."""

    frequencies: Tensor

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.across, self.down = _Axis(channels, width), _Axis(channels, width)
        self.register_buffer("frequencies", torch.from_numpy(_frequencies()))

    def forward(self, latent: Tensor, change: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
        """The latent and its last change, both moved."""
        vectors, small = _vectors(field), shrink(latent, self.across.enter.exact)
        steps = (vectors / POSITION + 0.5).floor()
        fractions, moved, here = vectors - POSITION * steps, _taken(latent, steps), _taken(small, steps)
        units = torch.eye(2, device=field.device)[:, None, :, None, None]
        for axis, unit, fraction in zip((self.across, self.down), units, fractions.split(1, 1), strict=True):
            moved = moved + 4 * axis(here, _taken(small, steps + unit), _taken(small, steps - unit), fraction)
        return moved.clamp(-LATENT_LIMIT, LATENT_LIMIT), _taken(change, steps)

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self.frequencies.cpu().numpy())

    def write(self, writer: SymbolWriter, motion: Motion) -> None:
        costs = -np.log2(self.frequencies[:-1].cpu().numpy())

        def put(values: np.ndarray, table: int) -> None:
            writer.write(self._tables, values.astype(np.int32), np.full(len(values), table, np.uint8))

        def put_bits(bits: np.ndarray) -> None:
            put(-bits.astype(np.int32), len(_ZERO_SHARES))  # -1 is the second symbol of a table.

        def put_grid(values: np.ndarray) -> None:
            table = int(costs[:, fold(values.astype(np.int32)).clip(max=MAX_ALPHABET - 1)].sum(1).argmin())
            put_bits(table >> _CHOICE_PLACES & 1)
            put(values, table)

        motion.write(put_bits, put_grid)

    def read(self, reader: SymbolReader, nodes: tuple[int, ...]) -> Motion:
        def take(count: int, table: int) -> np.ndarray:
            return reader.read(self._tables, np.full(count, table, np.uint8))

        def take_bits(count: int) -> np.ndarray:
            return take(count, len(_ZERO_SHARES)) != 0

        return Motion.read(take_bits, lambda count: take(count, take_bits(3) @ (1 << _CHOICE_PLACES)), nodes)
