"""A clip, whatever it is read from."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import count, islice
from typing import Literal, NamedTuple

import numpy as np

from vcm.core.errors import UsageError, VcmWarning
from vcm.core.types import Pixels, Size
from vcm.data.samples import SampleRange, choose_range, describe_guess, extent, to_8_bits
from vcm.system.files import PathLike

DEFAULT_RATE = Fraction(30)
SLOWEST_RATE, FASTEST_RATE = Fraction(1, 1000), Fraction(10_000)

_REMEMBERED_FRAMES = 100
_OVERSHOOT = 0.05
"""How far a live frame may pass the range, as a share of it, so that noise does not move it."""

Matrix = Literal["bt601", "bt709", "bt2020"]
Range = Literal["limited", "full"]


@dataclass(frozen=True)
class ClipOptions:
    """What a file does not say about itself, or says wrongly."""

    fps: Fraction | float | str | None = None
    size: tuple[int, int] | None = None
    bit_depth: int | None = None
    matrix: Matrix | None = None
    colour_range: Range | None = None
    sample_range: SampleRange | None = None
    track: int | None = None
    """Counts a file's video tracks from 1."""
    stop: Callable[[], bool] | None = None
    """Once it returns true, a live source is no longer waited for."""
    certificate: PathLike | None = None
    """A PEM file to trust in place of the system's authorities: a camera's own certificate, or its issuer's."""
    reconnect: float = math.inf
    """For how many seconds after a break an address is tried again."""
    is_bounded: bool = False
    """Only so many frames will be taken."""


class Notice(NamedTuple):
    """What the user must hear about a clip that can be read all the same."""

    text: str
    is_loss: bool = False


class TimedFrame(NamedTuple):
    pixels: Pixels
    time: Fraction | None
    """In seconds since the first frame, if the source tells."""


@dataclass(frozen=True)
class Shot:
    """A frame that has been found, and is turned into pixels only if it is called."""

    samples: Callable[[], np.ndarray]
    time: Fraction | None = None
    arrange: Callable[[Pixels], Pixels] | None = None
    sample_range: SampleRange | None = None

    def __call__(self) -> Pixels:
        pixels = to_8_bits(self.samples(), self.sample_range)
        return self.arrange(pixels) if self.arrange else pixels


Shots = Iterator[Shot | Notice]
Found = Callable[[], Pixels] | Notice


def warn(notice: Notice) -> None:
    warnings.warn(notice.text, VcmWarning, stacklevel=2)


def frame_rate(value: Fraction | float | str) -> Fraction:
    """Takes 30, 29.97 or "30000/1001"."""
    try:
        rate = Fraction(str(value).strip().replace(",", "."))
    except (ValueError, ZeroDivisionError):
        rate = Fraction(0)
    if not SLOWEST_RATE <= rate <= FASTEST_RATE:
        raise UsageError(f"{value} is not a frame rate")
    return rate


def time_tolerance(rate: Fraction) -> Fraction:
    """How far a frame may be from its place at a steady rate. Many containers round to milliseconds."""
    return max(1 / (4 * rate), Fraction(1, 1000))


@dataclass(frozen=True)
class Clip:
    """Frames of one size. It holds no frame itself, so its length costs no memory."""

    size: Size
    rate: Fraction
    """As the source states it. Frames may come at other times; see `timed_frames` and `at_true_rate`."""
    source: Callable[[], Iterator[Found]]
    limit: int | None = None
    report: Callable[[Notice], None] = warn
    origin: Callable[[], Fraction] | None = None
    """Gives the time of day of the first frame, in seconds since 1970, if the source is live or states it."""
    _told: set[Notice] = field(default_factory=set, compare=False, repr=False)

    def shots(self) -> Iterator[Callable[[], Pixels]]:
        """Whatever the limit."""
        for found in self.source():
            if not isinstance(found, Notice):
                yield found
            elif found not in self._told:
                self._told.add(found)
                self.report(found)

    def frames(self, start: int = 0, step: int = 1) -> Iterator[Pixels]:
        return (shot() for shot in islice(self.shots(), start, self.limit, step))

    def timed_frames(self) -> Iterator[TimedFrame]:
        return (TimedFrame(shot(), _time_of(shot)) for shot in islice(self.shots(), self.limit))

    def count(self) -> int:
        return sum(1 for _ in islice(self.shots(), self.limit))

    def thinned(self, step: int) -> "Clip":
        """Every so many frames, from the first."""
        limit = self.limit and -(-self.limit // step)
        return replace(self, rate=self.rate / step, source=partial(_every, self.source, step), limit=limit)

    def at_true_rate(self) -> "Clip":
        """The same clip, with the number of its frames over their duration as its rate. Reads it through."""
        times = [_time_of(shot) for shot in islice(self.shots(), self.limit)]
        if times[-1] is None or abs(times[-1] - (len(times) - 1) / self.rate) <= time_tolerance(self.rate):
            return self
        return replace(self, rate=(len(times) / (times[-1] + 1 / self.rate)).limit_denominator(100_000))


def _every(source: Callable[[], Iterator[Found]], step: int) -> Iterator[Found]:
    numbers = count()
    return (found for found in source() if isinstance(found, Notice) or next(numbers) % step == 0)


def _time_of(shot: Callable[[], Pixels]) -> Fraction | None:
    return shot.time if isinstance(shot, Shot) else None


def range_of(shots: Iterable[Shot | Notice]) -> SampleRange:
    """One range for all the deep frames, of which there must be one."""
    every = (shot.samples() for shot in shots if isinstance(shot, Shot))
    extents = [(extent(samples), samples.dtype) for samples in every if samples.dtype != np.uint8]
    return choose_range((found for found, _ in extents), extents[0][1])


def _followed(chosen: SampleRange | None, recent: Sequence[SampleRange], dtype: np.dtype) -> SampleRange:
    """The range holds until the newest frame leaves it, or the recent ones would do with under half of it."""
    (low, high), fresh = recent[-1], choose_range(recent, dtype)
    if chosen is None:
        return fresh
    span = chosen[1] - chosen[0]
    fits = chosen[0] - _OVERSHOOT * span <= low and high <= chosen[1] + _OVERSHOOT * span
    return chosen if fits and 2 * (fresh[1] - fresh[0]) > span else fresh


def with_one_range(source: Callable[[], Shots], name: str, chosen: SampleRange | None, is_guess: bool) -> Shots:
    """Map all deep frames alike, so that none flickers.

    With no range, the first frame that is not blank sets it, and it moves only if the scene leaves it.
    """
    follows, has_moved, recent = chosen is None, False, deque[SampleRange](maxlen=_REMEMBERED_FRAMES)
    for shot in source():
        if isinstance(shot, Notice):
            yield shot
            continue
        if (is_guess or follows) and (samples := shot.samples()).dtype != np.uint8:
            shot, before, (low, high) = replace(shot, samples=samples.view), chosen, extent(samples)
            if follows and low < high:
                recent.append((low, high))
                chosen = _followed(chosen, recent, samples.dtype)
            if chosen and (is_guess or not before) and (guess := describe_guess(chosen, samples.dtype)):
                yield Notice(f"{name}: {guess}")
            if before and chosen != before and not has_moved:
                has_moved = True
                yield Notice(f"{name}: the scene left the range of samples, which follows it; --sample-range fixes one")
            is_guess = False
        yield replace(shot, sample_range=chosen)
