"""The CDF 9/7 wavelet by lifting, scaled to be nearly orthonormal, and an orthonormal colour transform.

The coefficients are multiples of 2**-14, so the inverse can also run in exact integer arithmetic.
"""

from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.core.types import Size

LEVELS = 6
GREY = 118.0
COEFFICIENT_BITS = 14
LIFTING = (-25987, -868, 14466, 7266)
LOW_GAIN, HIGH_GAIN = 21653, 12397
LOW_LIMIT = 2**23

_ONE = 2**COEFFICIENT_BITS
_MOST_AT_ONCE = 2**20
"""A larger band is undone one colour at a time, to save memory."""
_COLOUR = F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]), dim=1)


def to_opponent_colours(rgb: Tensor) -> Tensor:
    return (_COLOUR.to(rgb) @ rgb.flatten(2)).view(rgb.shape)


def to_rgb(opponent: Tensor) -> Tensor:
    return (_COLOUR.T.to(opponent) @ opponent.flatten(2)).view(opponent.shape)


def _times(values: Tensor, coefficient: int, exact: bool) -> Tensor:
    return (values * coefficient + _ONE // 2) >> COEFFICIENT_BITS if exact else values * (coefficient / _ONE)


def _neighbour_sum(x: Tensor, dim: int, forwards: bool) -> Tensor:
    """Each sample plus the next or the previous one, mirrored at the edge."""
    rest = x.shape[dim] - 1
    parts = (
        [x.narrow(dim, 1, rest), x.narrow(dim, rest, 1)] if forwards else [x.narrow(dim, 0, 1), x.narrow(dim, 0, rest)]
    )
    return torch.cat(parts, dim).add_(x)


def _lift(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    halves = list(x.unflatten(dim, (-1, 2)).unbind(dim + 1))
    for step, coefficient in enumerate(LIFTING):
        source = step % 2
        sums = _neighbour_sum(halves[source], dim, forwards=source == 0)
        halves[1 - source] = torch.add(halves[1 - source], sums, alpha=coefficient / _ONE)
        del sums
    return halves[0], halves[1]


def _unlift(low: Tensor, high: Tensor, dim: int, exact: bool) -> Tensor:
    halves = [low, high]
    for step, coefficient in reversed(list(enumerate(LIFTING))):
        source = step % 2
        update = _times(_neighbour_sum(halves[source], dim, forwards=source == 0), coefficient, exact)
        halves[1 - source] = update.neg_().add_(halves[1 - source])
    return torch.stack(halves, dim + 1).flatten(dim, dim + 1)


def analyse(x: Tensor) -> tuple[Tensor, Tensor]:
    """One level: the low band, and three detail bands stacked along channels. Odd sides repeat their last sample."""
    if x.shape[2] % 2 or x.shape[3] % 2:
        x = F.pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2), "replicate")
    (low, across), (down, diagonal) = (_lift(half, 3) for half in _lift(x, 2))
    return low * (_ONE / HIGH_GAIN), torch.cat([across, down, diagonal * (_ONE / LOW_GAIN)], 1)


def synthesise(low: Tensor, details: Tensor, height: int, width: int, exact: bool = False) -> Tensor:
    """Undo one level. With `exact`, inputs and result are whole numbers, the same on every machine."""
    if (colours := low.shape[1]) > 1 and low.numel() > _MOST_AT_ONCE:
        result = low.new_empty(len(low), colours, height, width)
        for colour in range(colours):
            bands = low[:, colour, None], details[:, colour::colours]
            result[:, colour, None] = synthesise(*bands, height, width, exact)
        return result
    if exact:
        low, details = low.long(), details.long()
    across, down, diagonal = details.contiguous().chunk(3, 1)
    upper = _unlift(_times(low, HIGH_GAIN, exact), across, 3, exact)
    lower = _unlift(down, _times(diagonal, LOW_GAIN, exact), 3, exact)
    result = _unlift(upper, lower, 2, exact)[:, :, :height, :width]
    return result.clamp(-LOW_LIMIT, LOW_LIMIT).float() if exact else result


def level_shape(height: int, width: int, halvings: int) -> tuple[int, int]:
    return -(-height >> halvings), -(-width >> halvings)


class Pyramid(NamedTuple):
    """Each list runs from the finest level to the coarsest."""

    lows: list[Tensor]
    details: list[Tensor]
    size: Size

    @classmethod
    def of(cls, low: Tensor) -> Self:
        pyramid = cls([], [], Size(low.shape[3], low.shape[2]))
        for _ in range(LEVELS):
            low, details = analyse(low)
            pyramid.lows.append(low)
            pyramid.details.append(details)
        return pyramid


@cache
@torch.inference_mode(False)
def _overlaps() -> Tensor:
    """The inner products of a low sample's basis function with those of the details around it, as 3 filters."""
    side, reach = 16, 3
    impulses = torch.eye(3 * side * side).view(-1, 3, side, side)
    low = torch.zeros(1, 1, side, side)
    low[..., side // 2, side // 2] = 1
    theirs = synthesise(0 * impulses[:, :1], impulses, 2 * side, 2 * side)
    products = (theirs * synthesise(low, 0 * impulses[:1], 2 * side, 2 * side)).sum((1, 2, 3)).view(3, 1, side, side)
    near = slice(side // 2 - reach, side // 2 + reach + 1)
    return products[..., near, near].flip(2, 3)


def compensation(low_error: Tensor) -> Tensor:
    """The change of the details that best makes up for the low band's error. The wavelet is not quite orthogonal."""
    batch, colours, height, width = low_error.shape
    with torch.autocast(low_error.device.type, enabled=False):
        bands = F.conv2d(low_error.reshape(-1, 1, height, width), _overlaps().to(low_error), padding="same")
    return bands.view(batch, colours, 3, height, width).transpose(1, 2).flatten(1, 2)
