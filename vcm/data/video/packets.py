"""The packets of a source's video track, with all else that decoding them needs to know of the container."""

import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer
from av.format import Flags

from vcm.core.errors import UsageError, VcmError
from vcm.data.video import containers
from vcm.data.video.clip import ClipOptions, Notice, frame_rate
from vcm.data.video.containers import fraction
from vcm.data.video.filters import Crop
from vcm.data.video.network import reason_of
from vcm.system.addresses import shown
from vcm.system.times import seconds_of, time_of_day

_MOST_FAILED_READS = 20
# A camera that restarts closes these as cleanly as one that has finished.
_CAMERA_FORMATS = ("rtsp", "mpjpeg", "hls", "flv")


@dataclass(frozen=True)
class Track:
    """Comes before a connection's packets. It can be used after the container is closed."""

    decoder: av.VideoCodecContext
    rate: Fraction
    tick: Fraction | None
    """The unit of its frames' times, or None if they have none."""
    shape: Fraction | None
    crop: Crop
    has_seams: bool
    states_rate: bool
    is_finite: bool
    """Its length is known, so it is a file, wherever it comes from."""
    is_camera: bool
    opened_at: float
    created: Fraction | None = None
    """When the file says that it was recorded, in seconds since 1970."""
    by_arrival: bool = False
    gap: Fraction = Fraction(0)
    """The seconds between the last frame of the connection before and this one's first."""


class Received(NamedTuple):
    packet: av.Packet
    arrival: float


class End(NamedTuple):
    failure: str | None = None
    is_truncated: bool = False


Item = Track | Notice | Received | End
Items = Generator[Item, None, None]


def _chosen(container: InputContainer, wanted: int | None, name: str) -> tuple[av.VideoStream, list[Notice]]:
    every, real = container.streams.video, containers.real_tracks(container)
    if wanted is not None:
        if not 1 <= wanted <= len(every):
            raise UsageError(f"{name}: has {len(every)} video track(s), so there is no track {wanted}")
        real = [every[wanted - 1]]
    if not real or not real[0].codec_context:
        raise VcmError(f"{name}: holds no video" + " that can be decoded" * any(not t.codec_context for t in every))
    chosen = f"track {every.index(real[0]) + 1} of its {len(every)} video tracks is read; --track chooses another"
    return real[0], [Notice(f"{name}: {chosen}")] * (len(real) > 1)


def _created(container: InputContainer) -> Fraction | None:
    """A device whose clock was never set states 1970, or earlier."""
    with suppress(UsageError):
        return seconds_of(time_of_day(container.metadata.get("creation_time", ""))) or None
    return None


def _described(container: InputContainer, track: av.VideoStream, options: ClipOptions, opened_at: float) -> Track:
    flags, kind, decoder = Flags(container.format.flags), container.format.name, track.codec_context
    decoder.thread_count = 1
    has_times = not flags & Flags.no_timestamps and not kind.endswith(("_pipe", "image2pipe"))
    is_finite = bool(container.duration or (kind != "hls" and container.size))
    return Track(
        decoder,
        frame_rate(options.fps) if options.fps else containers.stated_rate(track),
        fraction(track.time_base) if not options.fps and not flags & Flags.no_timestamps else None,
        fraction(track.sample_aspect_ratio),
        containers.crop_of(container, track),
        has_seams=bool(flags & Flags.ts_discont),
        states_rate=bool(options.fps or has_times or (decoder.framerate and kind != "mjpeg")),
        is_finite=is_finite,
        is_camera=kind in _CAMERA_FORMATS and not is_finite,
        opened_at=opened_at,
        created=_created(container),
    )


def _packets(container: InputContainer, track: av.VideoStream) -> Iterator[Received | End]:
    """A packet after bytes that had to be skipped is marked as damaged."""
    failures, end = 0, None
    while failures < _MOST_FAILED_READS:
        try:
            for packet in container.demux(track):
                if packet.size:
                    packet.is_corrupt, failures = packet.is_corrupt or failures > 0, 0
                    end = end if packet.pts is None else max(end or 0, packet.pts + (packet.duration or 0))
                    yield Received(packet, time.monotonic())
            break
        except av.InvalidDataError:
            failures += 1
        except (av.FFmpegError, OSError) as error:
            yield End(reason_of(error))
            return
    if failures and container.format.name != "mpjpeg":  # Its closing boundary reads as a bad frame.
        yield End("the rest cannot be read")
    else:
        tick = fraction(track.time_base)
        yield End(is_truncated=containers.is_truncated(container, track, end * tick if end and tick else None))


def demuxed(source: Path | str, options: ClipOptions, raw: dict[str, str]) -> Items:
    """One connection: its `Track`, its packets, and its `End`. A `str` is an address."""
    name, opened_at, failures, lost = shown(source), time.monotonic(), list[str](), 0
    with containers.opened(source, raw, options.certificate, failures) as container:
        track, notices = _chosen(container, options.track, name)
        yield _described(container, track, options, opened_at)
        yield from notices
        for item in _packets(container, track):
            while failures:
                lost += 1
                yield Notice(f"{name}: {lost} part(s) of the playlist could not be had: {failures.pop()}", is_loss=True)
            yield item
