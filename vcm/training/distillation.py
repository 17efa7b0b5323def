"""Judging a decoded picture by several teachers, so that it suits networks that are none of them."""

from collections.abc import Sequence

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from vcm.core.losses import feature_error
from vcm.core.options import Settings
from vcm.core.registry import make_split_network
from vcm.core.teachers import Teacher, make_teacher
from vcm.core.tracing import TracedTeacher

_ALIGNMENT = 32
_MOST_CUT = 6


class TeacherSettings(Settings):
    teacher: str
    traced: bool = False
    """Compares a network's features at the end of each of its stages, the neck's too, and not those at its split."""
    weight: PositiveFloat = 1.0
    scales: tuple[PositiveFloat, PositiveFloat] = (0.85, 1.35)
    """It sees each picture rescaled by a factor in this range."""
    turn: int | None = Field(None, ge=0)
    """Teachers with different turns take steps in rotation, which saves time. The others judge every step."""


class DistillationSettings(Settings):
    seats: list[TeacherSettings] = Field(min_length=1)
    pixel_weight: NonNegativeFloat = 0.001
    """Of the mean squared error in grey levels, which keeps the picture true to its colours."""


def aligned_side(side: float) -> int:
    """The nearest side that teachers take."""
    return max(1, round(side / _ALIGNMENT)) * _ALIGNMENT


def jittered(pictures: Tensor, scales: tuple[float, float]) -> Tensor:
    """A little cut off each edge, and rescaled. Otherwise a decoder learns where a teacher's strides fall."""
    top, bottom, left, right = torch.randint(_MOST_CUT + 1, (4,)).tolist()
    factor = scales[0] + (scales[1] - scales[0]) * torch.rand(()).item()
    size = [aligned_side(side * factor) for side in pictures.shape[2:]]
    cut = pictures[:, :, top : pictures.shape[2] - bottom, left : pictures.shape[3] - right]
    return F.interpolate(cut, size, mode="bilinear", antialias=factor < 0.8)


def teacher_error(
    teacher: Teacher, decoded: Tensor, original: Tensor, scales: tuple[float, float], weights: Tensor | None = None
) -> Tensor:
    maps = jittered(torch.cat([decoded, original, *([] if weights is None else [weights])], 1), scales)
    with torch.no_grad():
        wanted = teacher.features(maps[:, 3:6].detach())
    return feature_error(teacher.features(maps[:, :3]), wanted, None if weights is None else maps[:, 6:].detach())


def as_displayed(picture: Tensor) -> Tensor:
    """Clamped to 0..255, with the gradient of the unclamped picture."""
    return picture + (picture.clamp(0, 255) - picture).detach()


def _teacher(seat: TeacherSettings, device: str) -> Teacher:
    if seat.traced:
        return TracedTeacher(make_split_network(seat.teacher, device).traceable(), device)
    return make_teacher(seat.teacher, device)


class Distillation:
    def __init__(self, settings: DistillationSettings, device: str) -> None:
        self._settings = settings
        self._teachers = [_teacher(seat, device) for seat in settings.seats]
        self._turns = sorted({seat.turn for seat in settings.seats if seat.turn is not None})

    def _error(self, decoded: Tensor, original: Tensor, weights: Tensor | None, turns: Sequence[int]) -> Tensor:
        squares = (decoded - original).square()
        error = self._settings.pixel_weight * (squares if weights is None else squares * weights).mean((1, 2, 3))
        decoded = as_displayed(decoded)
        for seat, teacher in zip(self._settings.seats, self._teachers, strict=True):
            if seat.turn is None or seat.turn in turns:
                weight = seat.weight if seat.turn is None else seat.weight / len(turns)
                error = error + weight * teacher_error(teacher, decoded, original, seat.scales, weights)
        return error

    def whole(self, decoded: Tensor, original: Tensor, weights: Tensor | None = None) -> Tensor:
        """Each sample's error under all the teachers. Pictures are RGB in 0..255, and `weights` has one channel."""
        return self._error(decoded, original, weights, self._turns)

    def __call__(self, decoded: Tensor, original: Tensor, weights: Tensor | None = None) -> Tensor:
        """For a training step: under those whose turn it is."""
        turns = [self._turns[int(torch.randint(len(self._turns), ()))]] if self._turns else []
        return self._error(decoded, original, weights, turns)
