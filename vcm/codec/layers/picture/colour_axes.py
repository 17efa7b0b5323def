"""Turning the opponent colours to one image's principal axes, so that luma carries the colour that follows it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

CODE_LIMIT = 127

_LEVELS = 3
_QUIET, _LOUD = 0.7, 4.7
"""Coefficients count from where they begin to cost bits, and the few largest do not decide everything."""
_MOST_SAMPLES = 2**17


def fit_rotation(levels: Sequence[Tensor]) -> Tensor:
    """From detail bands in quantiser steps, the rotation's code: batch x 3 whole numbers, on the CPU."""
    stride = 1 + int((levels[0][0, 0].numel() / _MOST_SAMPLES) ** 0.5)
    bands = [level.detach()[:, :, ::stride, ::stride].unflatten(1, (3, 3)) for level in levels[:_LEVELS]]
    colours = torch.cat([band.transpose(1, 2).flatten(2) for band in bands], 2)
    sizes = colours.square().sum(1, keepdim=True).sqrt()
    colours = colours * ((sizes.clamp(_QUIET, _LOUD) - _QUIET) / sizes.clamp(min=_QUIET))
    # The small diagonal leaves the axes where they are if the image says nothing of them.
    covariance = (colours @ colours.mT).cpu().double() + torch.diag(torch.tensor([3.0, 2.0, 1.0]))
    third, second, first = torch.linalg.eigh(covariance).eigenvectors.unbind(2)
    first, second = first * first[:, :1].sign().add(0.5).sign(), second * second[:, 1:2].sign().add(0.5).sign()
    third = torch.linalg.cross(first, second)
    trace = first[:, 0] + second[:, 1] + third[:, 2]
    turn = [third[:, 1] - second[:, 2], first[:, 2] - third[:, 0], second[:, 0] - first[:, 1]]
    return (F.normalize(torch.stack([1 + trace, *turn], 1), dim=1)[:, 1:] * CODE_LIMIT).round().float()


def rotation_matrix(code: Tensor) -> Tensor:
    """The code is the vector part of a unit quaternion. Any three numbers give a rotation."""
    vector = code / CODE_LIMIT
    scalar = (1 - vector.square().sum(1, keepdim=True)).clamp(min=0).sqrt()
    scalar, x, y, z = F.normalize(torch.cat([scalar, vector], 1), dim=1).unbind(1)
    cross = torch.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], 1).view(-1, 3, 3)
    return torch.eye(3) + 2 * scalar[:, None, None] * cross + 2 * cross @ cross


def rotate(maps: Tensor, matrix: Tensor) -> Tensor:
    """Turn each run of three channels."""
    return (matrix.to(maps)[:, None] @ maps.reshape(len(maps), -1, 3, maps[0, 0].numel())).view(maps.shape)
