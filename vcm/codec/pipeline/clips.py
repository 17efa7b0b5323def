"""From frames to the packets of a clip. A frame's own packets are given before the next frame is read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain

from vcm.codec.bitstream.clip_container import (
    BY_PERIOD,
    DEFAULT_INTRA_PERIOD,
    MAX_FRAME_STEP,
    MAX_FRAMES,
    MAX_INTRA_PERIOD,
    Clock,
    Date,
    End,
    Entry,
    Packet,
    packet_bytes,
    storable_rate,
)
from vcm.codec.bitstream.clip_timing import Pacer
from vcm.codec.bitstream.headers import LayerHeader, Payload, check_size
from vcm.codec.layers.interface import EncoderOptions, InputFrame, LayerCodec, PeriodEncoder, open_codecs
from vcm.codec.model import Model
from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Pixels, Size
from vcm.data.images import size_of
from vcm.data.video.clip import TimedFrame, time_tolerance


@dataclass(frozen=True)
class Pacing:
    intra_period: int = DEFAULT_INTRA_PERIOD
    frame_step: int = 1
    origin: Callable[[], Fraction] | None = None
    """Gives the time of day of the first frame, in seconds since 1970."""
    wants_entry: Callable[[], bool] | None = None
    """Ends a period early."""

    def __post_init__(self) -> None:
        for name, value, most in (
            ("intra period", self.intra_period, MAX_INTRA_PERIOD),
            ("frame step", self.frame_step, MAX_FRAME_STEP),
        ):
            if not 1 <= value <= most:
                raise UsageError(f"the {name} must be from 1 to {most}, not {value}")

    @property
    def has_inter_frames(self) -> bool:
        return self.intra_period > 1 or self.frame_step > 1


def _until_failure(frames: Iterable[TimedFrame], size: Size, failures: list[Exception]) -> Iterator[TimedFrame]:
    """A source that fails ends the frames, so that the clip can be closed with all that came before."""
    try:
        for number, frame in enumerate(frames, 1):
            if size_of(frame.pixels) != size or number > MAX_FRAMES:
                found = size_of(frame.pixels)
                raise VcmError(f"frame {number} is {found}; a clip holds up to {MAX_FRAMES} frames of {size}")
            yield frame
    except Exception as error:
        failures.append(error)


def _packets(
    frames: Iterable[TimedFrame], entry: Entry, codecs: Sequence[LayerCodec], pacing: Pacing
) -> Iterator[Packet]:
    step, pacer, last_coded = entry.frame_step, Pacer(entry.rate, time_tolerance(entry.rate)), 0
    by_frame = [codec for codec in codecs if codec.header.kind.name != BY_PERIOD]
    by_period = dict[LayerHeader, PeriodEncoder]()

    def frame_payloads(number: int, frame: Pixels) -> Iterator[Payload]:
        source, gap = InputFrame(frame), 0 if number == entry.frame else number - last_coded
        return (Payload(codec.header, number, gap, codec.encode(source, gap)) for codec in by_frame)

    def period_payloads(count: int) -> Iterator[Payload]:
        return (Payload(layer, entry.frame, 0, encoder.finish(), count) for layer, encoder in by_period.items())

    with ExitStack() as running:
        for number, (frame, time) in enumerate(frames, 1):
            is_coded = (number - 1) % step == 0
            is_due = number == 1 or number - entry.frame >= pacing.intra_period
            if is_coded and (is_due or (pacing.wants_entry and pacing.wants_entry())):
                yield from period_payloads(number - entry.frame)
                running.close()
                yield (entry := replace(entry, frame=number))
                encoders = {codec.header: codec.period_encoder(entry.rate) for codec in codecs}
                by_period = {layer: running.enter_context(one) for layer, one in encoders.items() if one is not None}
            if pace := pacer.change_at(number, time, number == entry.frame):
                yield Clock(pace.frame, pace.time, pace.interval)
            if is_coded:
                yield from frame_payloads(number, frame)
                last_coded = number
            for encoder in by_period.values():
                encoder.add(frame)
        if last_coded != number:  # So that tracks have an end to be interpolated to.
            yield from frame_payloads(number, frame)
        yield from period_payloads(number + 1 - entry.frame)
        yield End(number)


def encode_frames(
    model: Model,
    headers: Sequence[LayerHeader],
    frames: Iterable[Pixels | TimedFrame],
    rate: Fraction,
    pacing: Pacing,
    options: EncoderOptions,
) -> Iterator[bytes]:
    """Joined, the packets are the clip. If the source fails, the clip is closed before the error is raised."""
    timed = (frame if isinstance(frame, TimedFrame) else TimedFrame(frame, None) for frame in frames)
    if (first := next(timed, None)) is None:
        raise VcmError("a clip needs at least one frame")
    check_size(size := size_of(first.pixels))
    failures = list[Exception]()
    entry = Entry(size, tuple(headers), 1, storable_rate(rate), pacing.frame_step)
    codecs = open_codecs(model, headers, size, replace(options, fps=float(rate / pacing.frame_step)))
    good = _until_failure(chain([first], timed), size, failures)
    for packet in _packets(good, entry, codecs, pacing):
        date = Date(packet.frame, pacing.origin()) if isinstance(packet, Entry) and pacing.origin else None
        yield packet_bytes(packet) + (packet_bytes(date) if date else b"")
    if failures:
        raise failures[0]
