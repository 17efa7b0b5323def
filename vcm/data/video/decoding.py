"""The frames of one video track with their times, past any damage."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Size
from vcm.data.video import containers, display
from vcm.data.video.clip import DEFAULT_RATE, ClipOptions, Notice, Shot, Shots, frame_rate
from vcm.data.video.containers import fraction
from vcm.system.addresses import shown

_MOST_FAILED_READS = 20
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


def _packets(container: InputContainer, track: av.VideoStream) -> Iterator[av.Packet | str]:
    """Text ends them early, and says why. A packet after bytes that had to be skipped is marked as damaged."""
    failures = 0
    while failures < _MOST_FAILED_READS:
        try:
            for packet in container.demux(track):
                if packet.size:
                    packet.is_corrupt, failures = packet.is_corrupt or failures > 0, 0
                    yield packet
            break
        except av.InvalidDataError:
            failures += 1
        except (av.FFmpegError, OSError) as error:
            yield containers.reason_of(error)
            return
    if failures and container.format.name != "mpjpeg":  # Its closing boundary reads as a bad frame.
        yield "the rest cannot be read"


def _decoded(container: InputContainer, track: av.VideoStream, name: str) -> Iterator[av.VideoFrame | Notice]:
    """Damage is told once between two key frames, which is as far as it spreads."""
    count, before_key, has_key, is_told = 0, 0, False, False
    for packet in chain(_packets(container, track), [None]):
        if isinstance(packet, str):
            if not count:
                raise VcmError(f"{name}: cannot read video: {packet}")
            yield Notice(f"{name}: the video breaks off near frame {count + 1}: {packet}", is_loss=True)
            continue
        if packet is not None and packet.is_keyframe:
            has_key, is_told = True, False
        before_key += not has_key
        try:
            frames, is_damaged = track.codec_context.decode(packet), packet is not None and packet.is_corrupt
        except av.FFmpegError:
            frames, is_damaged = [], True
        if ((is_damaged and (count or has_key)) or any(frame.is_corrupt for frame in frames)) and not is_told:
            is_told = True
            yield Notice(f"{name}: the video is damaged or truncated near frame {count + 1}", is_loss=True)
        if frames and not count and before_key and has_key:
            yield Notice(f"{name}: its first {before_key} frames come before any key frame, and cannot be decoded")
        count += len(frames)
        yield from frames


class _Appearance:
    """Follows a track's size, pixel shape and orientation. The first frame sets the size of them all."""

    def __init__(self, track: av.VideoStream, name: str) -> None:
        self._context, self._name = track.codec_context, name
        self._stored, self._shape = Size(self._context.width, self._context.height), fraction(track.sample_aspect_ratio)
        self._coded_shape: Fraction | None = None
        self._shown: Size | None = None
        self.square, self.orientation = self._stored, display.Orientation()
        self.canvas: Size | None = None

    def follow(self, frame: av.VideoFrame, number: int) -> Iterator[Notice]:
        stored, coded_shape = Size(frame.width, frame.height), fraction(self._context.sample_aspect_ratio)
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
    """`rate` is known once a frame has been read. A `str` is an address."""

    def __init__(self, source: Path | str, options: ClipOptions, raw: dict[str, str]) -> None:
        self._source, self._options, self._raw, self._name = source, options, raw, shown(source)
        self.rate = frame_rate(options.fps or DEFAULT_RATE)

    def _track(self, container: InputContainer) -> tuple[av.VideoStream, list[Notice]]:
        every, real, wanted = container.streams.video, containers.real_tracks(container), self._options.track
        if wanted is not None:
            if not 1 <= wanted <= len(every):
                raise UsageError(f"{self._name}: has {len(every)} video track(s), so there is no track {wanted}")
            real = [every[wanted - 1]]
        if not real or not real[0].codec_context:
            raise VcmError(
                f"{self._name}: holds no video" + " that can be decoded" * any(not t.codec_context for t in every)
            )
        chosen = f"track {every.index(real[0]) + 1} of its {len(every)} video tracks is read; --track chooses another"
        return real[0], [Notice(f"{self._name}: {chosen}")] * (len(real) > 1)

    def _samples(self, frame: av.VideoFrame, size: Size) -> np.ndarray:
        with containers.video_errors(self._source):
            return display.samples_of(frame, size, self._options)

    def __call__(self) -> Shots:
        with containers.opened(self._source, self._raw) as container:
            track, notices = self._track(container)
            yield from notices
            track.codec_context.thread_count = 1
            self.rate = self.rate if self._options.fps else containers.stated_rate(track)
            flags, tick = Flags(container.format.flags), fraction(track.time_base)
            is_timed = not self._options.fps and not flags & Flags.no_timestamps
            timeline, appearance = Timeline(self.rate, bool(flags & Flags.ts_discont)), _Appearance(track, self._name)
            number, end, told_until = 0, None, -1
            for frame in _decoded(container, track, self._name):
                if isinstance(frame, Notice):
                    told_until = number + _MOST_REORDERED if frame.is_loss else told_until
                    yield frame
                    continue
                number += 1
                yield from appearance.follow(frame, number)
                stamp = frame.best_effort_timestamp * tick if tick and frame.best_effort_timestamp is not None else None
                end = stamp + frame.duration * tick if tick and stamp is not None else None
                time = timeline.time(stamp) if is_timed else None
                if timeline.closed_gap:
                    gap = f"a jump of {float(timeline.closed_gap):.0f} seconds before frame {number}"
                    yield Notice(f"{self._name}: {gap} was taken for a seam between recordings, and closed")
                arrange = partial(display.arranged, orientation=appearance.orientation, canvas=appearance.canvas)
                yield Shot(partial(self._samples, frame, appearance.square), time, arrange)
            if number > told_until and containers.is_truncated(container, track, end):
                yield Notice(f"{self._name}: the video is truncated after frame {number}", is_loss=True)
