"""What a live source needs: reading while the encoder is busy, timing on arrival, and connecting again."""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction
from itertools import chain, pairwise

from vcm.core.errors import VcmError
from vcm.data.video.clip import SLOWEST_RATE, Notice
from vcm.data.video.packets import End, Item, Items, Received, Track

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.25, 15.0
DOUBT_SECONDS = 5.0
"""How long a source is waited for that may simply have ended."""

_CAMERA_SECONDS = 60
"""A source of no stated length that has sent for so long is taken for a camera, whatever its format."""
_POLL_SECONDS = 0.05
_MOST_AHEAD, _MOST_BYTES_AHEAD = 256, 2**26
_MEASURED_SECONDS = 1.0
_SHORTEST_INTERVAL = 1 / 150
"""Frames that come faster were waiting in a buffer or a file."""


def _measured_rate(arrivals: list[float]) -> Fraction | None:
    """None until it is known. It leaves out the frames that had piled up while the source was being opened."""
    waited = (number for number, (one, after) in enumerate(pairwise(arrivals), 1) if after - one > _SHORTEST_INTERVAL)
    paced = arrivals[next(waited, len(arrivals)) :]
    if len(paced) < 2 or (seconds := paced[-1] - paced[0]) < max(_MEASURED_SECONDS, len(paced) * _SHORTEST_INTERVAL):
        return None
    return max(Fraction((len(paced) - 1) / seconds).limit_denominator(1000), SLOWEST_RATE)


def timed_on_arrival(items: Items) -> Items:
    """One connection, with the rate at which its frames come if it states none. A file that is poured in has none."""
    with closing(items):
        track, held, arrivals = next(items), list[Item](), list[float]()
        assert isinstance(track, Track)
        for item in () if track.states_rate or track.is_finite else items:
            held.append(item)
            if isinstance(item, Received):
                arrivals.append(item.arrival)
            if rate := _measured_rate(arrivals):
                track, first = replace(track, rate=rate, by_arrival=True), arrivals[-1] - (len(arrivals) - 1) / rate
                packets = (one.packet for one in held if isinstance(one, Received))
                steady = [Received(packet, first + number / rate) for number, packet in enumerate(packets)]
                held = [*(one for one in held if isinstance(one, Notice)), *steady]
                break
            if len(held) == _MOST_AHEAD:
                break
        yield track
        while held:
            yield held.pop(0)
        yield from items


def _attempts(closed: threading.Event, patience: float) -> Iterator[None]:
    """Pauses before each, for twice as long each time."""
    pause, deadline = FIRST_PAUSE_SECONDS, time.monotonic() + patience
    while (left := deadline - time.monotonic()) > 0 and not closed.wait(min(pause, left)):
        yield
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)


def _opening(items: Items) -> tuple[Track, Received] | None:
    """A connection's track and first packet, if it gets that far."""
    with suppress(VcmError):
        track = next(items)
        first = next((item for item in items if isinstance(item, Received)), None)
        return (track, first) if first and isinstance(track, Track) else None
    return None


def reconnecting(
    connect: Callable[[], Items], closed: threading.Event, patience: float, name: str, is_bounded: bool
) -> Items:
    """Connections one after another, until the source ends, or has been gone for `patience` seconds."""
    items, opening = connect(), tuple[Item, ...]()
    while True:
        first, last, end = None, 0.0, End()
        with closing(items):
            for item in chain(opening, items):
                if isinstance(item, Track):
                    track = item
                elif isinstance(item, Received):
                    first, last = first or bytes(item.packet), item.arrival
                elif isinstance(item, End):
                    end = item
                yield item
        if not first or track.is_finite:
            return
        is_camera = end.failure or track.is_camera or last - track.opened_at > _CAMERA_SECONDS
        for attempt, _ in enumerate(_attempts(closed, patience if is_camera else min(patience, DOUBT_SECONDS))):
            if found := _opening(items := connect()):
                break
            if not attempt and is_camera and not end.failure:
                since = time.strftime("%Y-%m-%d %H:%M:%S")
                yield Notice(f"{name}: the camera is gone at {since}, and is being tried again", is_loss=True)
        else:
            return
        # A server that starts over with the same footage is playing a file, which would be recorded without end.
        may_repeat = end.failure and (is_bounded or track.is_camera)
        if found[0].is_finite or (bytes(found[1].packet) == first and not may_repeat):
            items.close()
            return
        opening = replace(found[0], gap=Fraction(max(found[0].opened_at - last, FIRST_PAUSE_SECONDS))), found[1]


def read_ahead(source: Callable[[threading.Event], Items], stop: Callable[[], bool] | None) -> Iterator[Item]:
    """Reads in a thread, so that arrivals are timed truly and `stop` ends any wait. The event is set at the end."""
    ahead, closed = queue.Queue[Item | BaseException | None](_MOST_AHEAD), threading.Event()

    def put(item: Item | BaseException | None) -> bool:
        if isinstance(item, Received):
            ahead.maxsize = max(2, min(_MOST_AHEAD, _MOST_BYTES_AHEAD // item.packet.size))
        while not closed.is_set():
            with suppress(queue.Full):
                ahead.put(item, timeout=_POLL_SECONDS)
                return True
        return False

    def read() -> None:
        try:
            with closing(source(closed)) as items:
                all(map(put, items))
            put(None)
        except BaseException as error:
            put(error)

    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    try:
        while True:
            try:
                item = ahead.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if stop and stop():
                    return
                continue
            if isinstance(item, BaseException):
                raise item
            if item is None:
                return
            yield item
    finally:
        closed.set()
        if thread is not threading.current_thread():  # The garbage collector may close this in any thread.
            thread.join(FIRST_PAUSE_SECONDS)
