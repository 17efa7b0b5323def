"""The frames of one video track with their times, past any damage."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import av
import numpy as np

from vcm.core.errors import VcmError, naming
from vcm.core.types import Size
from vcm.data.video import colour, containers, display, live
from vcm.data.video.clip import DEFAULT_RATE, ClipOptions, Notice, Shot, Shots, frame_rate
from vcm.data.video.containers import fraction
from vcm.data.video.filters import Deinterlacer, cropped
from vcm.data.video.packets import End, Item, Items, Received, Track, demuxed
from vcm.system.addresses import shown
from vcm.system.files import is_device
from vcm.system.times import origin_at

_MOST_REORDERED = 16
_LONGEST_GAP = 10
"""In seconds. FFmpeg too takes a longer one in MPEG-TS and the like for the seam between two recordings."""


class Timeline:
    """Makes times that start at 0 and always rise, from stamps that may be missing, repeat or start again."""

    def __init__(self, rate: Fraction, has_seams: bool) -> None:
        self._interval, self._has_seams = 1 / rate, has_seams
        self._last: Fraction | None = None
        self._origin: Fraction | None = None
        self.closed_gap: Fraction | None = None
        """What was taken out before the latest frame."""

    def resume(self, track: Track, elapsed: float) -> Fraction:
        """After a break, `elapsed` seconds into the recording. Gives the time from the last frame to the next."""
        last = self._last or Fraction(0)
        gap = max(track.gap, Fraction(elapsed) - last, 2 * self._interval).limit_denominator(1000)
        self._interval, self._has_seams, self._origin = 1 / track.rate, track.has_seams, None
        self._last = last + gap - self._interval
        return gap

    def time(self, stamp: Fraction | None) -> Fraction:
        last, self.closed_gap = self._last, None
        time = expected = Fraction(0) if last is None else last + self._interval
        if stamp is not None:
            step = None if last is None or self._origin is None else stamp - self._origin - last
            if step is not None and self._has_seams and step > _LONGEST_GAP * max(Fraction(1), self._interval):
                self.closed_gap = step
            if last is None or step is None or self.closed_gap or step < -2 * self._interval:
                self._origin = stamp - expected
            else:
                time = last + (step if step > 0 else self._interval / 8)
        self._last = time
        return time


class _Picture(NamedTuple):
    frame: av.VideoFrame
    stamp: Fraction | None
    coded_shape: Fraction | None


class _Decoder:
    """Of one connection, before which there were `count` frames."""

    def __init__(self, track: Track, name: str, count: int) -> None:
        self._track, self._name, self._start, self.count = track, name, count, count
        self._before_key, self._has_key, self._is_told, self._told_until = 0, False, False, -1
        self._deinterlacer, self._waiting = Deinterlacer(), deque[tuple[Fraction | None, Fraction | None]]()

    def _loss(self, text: str) -> Notice:
        self._told_until = self.count + _MOST_REORDERED
        return Notice(f"{self._name}: {text}", is_loss=True)

    def _pictures(self, frames: Iterator[av.VideoFrame]) -> Iterator[_Picture]:
        return (_Picture(cropped(frame, self._track.crop), *self._waiting.popleft()) for frame in frames)

    def decode(self, packet: av.Packet | None, arrival: float | None = None) -> Iterator[_Picture | Notice]:
        """Damage is told once between two key frames, which is as far as it spreads."""
        track, is_first = self._track, self.count == self._start
        if packet is not None and packet.is_keyframe:
            self._has_key, self._is_told = True, False
        self._before_key += not self._has_key
        try:
            frames, is_damaged = track.decoder.decode(packet), packet is not None and packet.is_corrupt
        except av.FFmpegError:
            frames, is_damaged = [], True
        is_damaged = (is_damaged and (self._has_key or not is_first)) or any(frame.is_corrupt for frame in frames)
        if is_damaged and not self._is_told:
            self._is_told = True
            yield self._loss(f"the video is damaged or truncated near frame {self.count + 1}")
        if frames and not self.count and self._before_key and self._has_key:
            text = f"its first {self._before_key} frames come before any key frame, and cannot be decoded"
            yield Notice(f"{self._name}: {text}")
        for frame in frames:
            self.count += 1
            unit, ticks = (Fraction(1), arrival) if track.by_arrival else (track.tick, frame.best_effort_timestamp)
            stamp = Fraction(ticks) * unit if unit and ticks is not None else None
            self._waiting.append((stamp, fraction(track.decoder.sample_aspect_ratio)))
            yield from self._pictures(self._deinterlacer.add(frame))

    def finish(self, end: End) -> Iterator[_Picture | Notice]:
        yield from self.decode(None)
        yield from self._pictures(self._deinterlacer.flush())
        if end.failure and not self.count:
            raise VcmError(f"{self._name}: cannot read video: {end.failure}")
        if end.failure:
            yield self._loss(f"the video breaks off after frame {self.count}: {end.failure}")
        elif end.is_truncated and self.count > self._told_until:
            yield self._loss(f"the video is truncated after frame {self.count}")


def _decoded(items: Iterator[Item], name: str) -> Iterator[Track | _Picture | Notice]:
    decoder: _Decoder | None = None
    count = 0
    for item in chain(items, [End()]):  # A stop comes with no end of its own.
        if isinstance(item, Track):
            decoder = _Decoder(item, name, count)
        if isinstance(item, Track | Notice):
            yield item
        elif decoder and isinstance(item, Received):
            yield from decoder.decode(*item)
        elif decoder and isinstance(item, End):
            yield from decoder.finish(item)
            count, decoder = decoder.count, None


class _Appearance:
    """Follows a track's size, pixel shape and orientation. The first frame sets the size of them all."""

    def __init__(self, track: Track, name: str) -> None:
        self._name, self._shape, (left, right, top, bottom) = name, track.shape, track.crop
        self._stored = Size(track.decoder.width - left - right, track.decoder.height - top - bottom)
        self._coded_shape: Fraction | None = None
        self._shown: Size | None = None
        self.square, self.orientation = self._stored, display.Orientation()
        self.canvas: Size | None = None

    def follow(self, picture: _Picture, number: int) -> Iterator[Notice]:
        frame, _, coded_shape = picture
        stored = Size(frame.width, frame.height)
        # The container's word on the shape holds until the bitstream changes its own.
        if stored != self._stored or (number > 1 and frame.key_frame and coded_shape != self._coded_shape):
            self._stored, self._shape, self._coded_shape = stored, coded_shape, coded_shape
        elif number == 1:
            self._coded_shape = coded_shape
        self.square = display.with_square_pixels(stored, self._shape)
        self.orientation = display.orientation_of(frame) or self.orientation
        shown_size = display.upright_size(self.square, self.orientation)
        if self.canvas is None:
            self.canvas = shown_size
            if self.square != stored:
                yield Notice(f"{self._name}: its pixels are not square, so it is scaled from {stored} to {self.square}")
        elif shown_size != self._shown:
            change = f"the size changes from {self._shown} to {shown_size} at frame {number}"
            yield Notice(f"{self._name}: {change}; every frame is fitted into {self.canvas} and keeps its shape")
        self._shown = shown_size


class VideoFrames:
    """`rate` and `origin` are known once a frame has been read. A `str` is an address."""

    def __init__(self, source: Path | str, options: ClipOptions, raw: dict[str, str]) -> None:
        self._source, self._options, self._raw, self._name = source, options, raw, shown(source)
        self.rate = frame_rate(options.fps or DEFAULT_RATE)
        self.origin: Callable[[], Fraction] | None = None

    def _samples(self, frame: av.VideoFrame, size: Size) -> np.ndarray:
        with naming(self._name), containers.video_errors(self._source):
            return colour.samples_of(frame, size, self._options)

    def _connect(self) -> Items:
        return demuxed(self._source, self._options, self._raw)

    def _live(self, closed: threading.Event) -> Items:
        patience = self._options.reconnect if isinstance(self._source, str) else 0
        return live.reconnecting(
            lambda: live.timed_on_arrival(self._connect()), closed, patience, self._name, self._options.is_bounded
        )

    def __call__(self) -> Shots:
        is_live = isinstance(self._source, str) or is_device(self._source)
        items = live.read_ahead(self._live, self._options.stop) if is_live else self._connect()
        with containers.video_errors(self._source):
            if isinstance(first := next(items, None), Track):
                if (created := first.created) is not None:
                    self.origin = lambda: created
                elif is_live and not first.is_finite:  # A pipe may be opened long before its first frame.
                    self.origin = origin_at(first.opened_at if isinstance(self._source, str) else monotonic())
                yield from self._shots(first, _decoded(chain([first], items), self._name))

    def _shots(self, first: Track, pictures: Iterator[Track | _Picture | Notice]) -> Shots:
        self.rate, is_timed, number = first.rate, bool(first.tick or first.by_arrival), 0
        timeline, appearance = Timeline(first.rate, first.has_seams), _Appearance(first, self._name)
        for item in pictures:
            if isinstance(item, Notice):
                yield item
            elif isinstance(item, _Picture):
                number += 1
                yield from appearance.follow(item, number)
                time = timeline.time(item.stamp)
                if timeline.closed_gap:
                    jump = f"a jump of {float(timeline.closed_gap):.0f} seconds before frame {number}"
                    yield Notice(f"{self._name}: {jump} was taken for a seam between recordings, and closed")
                arrange = partial(display.arranged, orientation=appearance.orientation, canvas=appearance.canvas)
                yield Shot(partial(self._samples, item.frame, appearance.square), time if is_timed else None, arrange)
            elif number:
                gap, is_timed = timeline.resume(item, item.opened_at - first.opened_at), True
                text = f"connected again, with a gap of {float(gap):.1f} seconds before frame {number + 1}"
                yield Notice(f"{self._name}: {text}", is_loss=True)
