"""From frames to the packets of a clip, whatever its layers are coded with."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, Protocol

from vcm.codec.bitstream.clip_container import (
    MAX_FRAME_STEP,
    MAX_FRAMES,
    MAX_INTRA_PERIOD,
    Clock,
    End,
    Entry,
    FramePacket,
    Packet,
    Pictures,
)
from vcm.codec.bitstream.clip_timing import Pacer
from vcm.codec.bitstream.container import check_size
from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.data.video.clip import TimedFrame, time_tolerance

FrameCoder = Callable[[Pixels, int], bytes]
"""Takes a frame, and the number of frames since the last one that it coded, or 0 for an intra frame."""


class PeriodCoder(Protocol):
    def add(self, frame: Pixels) -> None: ...

    def finish(self) -> bytes: ...


class Coders(NamedTuple):
    entry: Entry
    """For the first frame."""
    layers: Mapping[str, FrameCoder]
    """In the order in which they run."""
    new_period: Callable[[], AbstractContextManager[PeriodCoder]] | None = None
    """For a VVC picture."""


def check_pacing(intra_period: int, frame_step: int) -> None:
    for name, value, most in (
        ("intra period", intra_period, MAX_INTRA_PERIOD),
        ("frame step", frame_step, MAX_FRAME_STEP),
    ):
        if not 1 <= value <= most:
            raise UsageError(f"the {name} must be from 1 to {most}, not {value}")


def _frame_packets(coders: Coders, number: int, frame: Pixels, gap: int) -> Iterator[FramePacket]:
    return (FramePacket(number, gap, code(frame, gap), layer) for layer, code in coders.layers.items())


def clip_packets(
    frames: Iterable[Pixels | TimedFrame], coders_for: Callable[[Size], Coders], intra_period: int
) -> Iterator[Packet]:
    """A frame's own packets come before the next frame is read. A period's VVC pictures come at its end."""
    timed = (frame if isinstance(frame, TimedFrame) else TimedFrame(frame, None) for frame in frames)
    first = next(timed, None)
    if first is None:
        raise VcmError("a clip needs at least one frame")
    check_size(size := size_of(first.pixels))
    entry = (coders := coders_for(size)).entry
    step, last_coded = entry.frame_step, 0
    period = -(-intra_period // step) * step
    pictures, pacer = None, Pacer(entry.rate, time_tolerance(entry.rate))
    with ExitStack() as running:
        for number, (frame, time) in enumerate(chain([first], timed), 1):
            if size_of(frame) != size or number > MAX_FRAMES:
                raise VcmError(f"frame {number} is {size_of(frame)}; a clip holds up to {MAX_FRAMES} frames of {size}")
            if (number - 1) % period == 0:
                if pictures:
                    yield Pictures(entry.frame, period, pictures.finish())
                    running.close()
                yield (entry := replace(entry, frame=number))
                pictures = running.enter_context(coders.new_period()) if coders.new_period else None
            if pace := pacer.change_at(number, time, number == entry.frame):
                yield Clock(pace.frame, pace.time, pace.interval)
            if (number - 1) % step == 0:
                yield from _frame_packets(coders, number, frame, 0 if number == entry.frame else step)
                last_coded = number
            if pictures:
                pictures.add(frame)
        if last_coded != number:  # So that tracks have an end to be interpolated to.
            yield from _frame_packets(coders, number, frame, number - last_coded)
        if pictures:
            yield Pictures(entry.frame, number + 1 - entry.frame, pictures.finish())
        yield End(number)
