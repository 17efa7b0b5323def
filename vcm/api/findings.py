"""From a clip's packets to what is found in each frame, and keeping that in the cache."""

import gzip
import json
import os
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any

from vcm import __version__
from vcm.api.images import decoder_options, network_for
from vcm.api.streams import ClipStream, reading, reporter
from vcm.codec.bitstream.clip_container import Entry
from vcm.codec.bitstream.clip_reader import Loss
from vcm.codec.bitstream.clip_timing import Moment
from vcm.codec.bitstream.headers import Payload
from vcm.codec.layers.interface import DecoderChoice
from vcm.codec.model import Model
from vcm.codec.pipeline.decoder import find_route
from vcm.core.errors import StreamError, UsageError, VcmError, VcmWarning, unknown
from vcm.core.interfaces import Network
from vcm.core.types import Prediction
from vcm.system.cache_folder import cache_folder
from vcm.system.files import atomic_output, digest, stamp_of
from vcm.system.times import iso

_DECODING_ROLES = ("base", "base-head", "head", "fast-decoder", "best-decoder")


@dataclass(frozen=True)
class Findings:
    """What a task found in one image, or in one frame of a clip."""

    source: str
    """The file's path, or the camera's name."""
    predictions: list[Prediction]
    frame: int | None = None
    time: Fraction | None = None
    """In seconds since the recording's first frame."""
    taken: datetime | None = None
    """The time of day, in UTC, if the source states it."""


def moment_row(frame: int | None, seconds: Fraction | float | None, taken: datetime | None) -> dict[str, Any]:
    row = {"frame": frame, "time": None if seconds is None else round(float(seconds), 6), "taken": taken and iso(taken)}
    return {key: value for key, value in row.items() if value is not None}


@dataclass(frozen=True)
class ClipTask:
    name: str
    network: str | None
    model: Model
    skip_head: bool
    decoder: DecoderChoice | None

    def __post_init__(self) -> None:
        from vcm.data.video.reader import CLIP_TASKS

        if self.name not in CLIP_TASKS:
            raise UsageError(unknown("task for a clip", self.name, CLIP_TASKS))
        decoder_options(self.decoder)

    def pixel_network(self) -> Network:
        from vcm.core.registry import DEFAULT_NETWORKS

        stock = DEFAULT_NETWORKS.get(self.name, DEFAULT_NETWORKS["detection"])
        network = network_for(self.model, self.network or stock, self.name)
        assert network
        return network


class ClipAnalysis:
    """One clip's decoder and tracker. It is handed packets, so that one thread can serve many clips in turn.

    Its tracks are numbered on from `last_track`, the highest so far.
    """

    def __init__(
        self, task: ClipTask, name: str, header: Entry, moment: Callable[[int], Moment], last_track: int = 0
    ) -> None:
        from vcm.core.tracking import Detected, every_frame

        network = network_for(task.model, task.network, task.name)
        options = decoder_options(task.decoder, skip_head=task.skip_head)
        self._routed = find_route(task.model, header, task.name, network, options)
        self.layer, self.last_track = self._routed.codecs[-1].header, last_track
        self._codecs = {codec.header: codec for codec in self._routed.codecs}
        self._name, self._header, self._moment, self._tracks_before = name, header, moment, last_track
        self._detected, self._last = deque[Detected](), (object(), list[Prediction]())
        self._frames = every_frame(iter(self._detected.popleft, None), task.name, header.rate)

    def _placed(self, number: int, predictions: list[Prediction]) -> Findings:
        moment = self._moment(number)
        tracks = [None if one.track_id is None else one.track_id + self._tracks_before for one in predictions]
        self.last_track = max([self.last_track, *filter(None, tracks)])
        moved = [replace(one, frame=moment.frame, track_id=n) for one, n in zip(predictions, tracks, strict=True)]
        return Findings(self._name, moved, *moment)

    def findings(self, packet: object) -> Iterator[Findings]:
        """Those of the packet's frame, after those of the frames that the encoder skipped before it."""
        from vcm.core.tracking import Detected

        if not isinstance(packet, Payload) or packet.layer not in self._codecs:
            return
        if packet.layer != self.layer:
            deque(self._codecs[packet.layer].frames(packet), 0)
            return
        route, number = self._routed.route, None
        for coded in self._routed.numbers([packet]):
            if (decoded := route.read()) is not self._last[0]:
                self._last = decoded, route.network.predict(decoded, self._header.size)
            self._detected.append(Detected(coded, self._last[1], self._header.frame_step))
            while number != coded:
                number, predictions = next(self._frames)
                yield self._placed(number, predictions)


def findings_in(
    stream: ClipStream, task: ClipTask, on_loss: Callable[[str], None] | None, name: str = ""
) -> Iterator[Findings]:
    """Of each clip in a file or on a pipe."""
    last_track, found = 0, None
    with reading(stream) as reader:
        for clip in reader.series():
            analysis = ClipAnalysis(task, name, clip.header, clip.moment, last_track)
            for packet in clip:
                if isinstance(packet, Loss) and packet.layer == analysis.layer:
                    reporter(on_loss)(packet)
                for found in analysis.findings(packet):
                    yield found
            last_track = analysis.last_track
        if found is None:
            raise StreamError(f"the clip's {analysis.layer.kind.name} layer has no intact frame")


@lru_cache(maxsize=1)
def _purpose(task: ClipTask) -> str:
    """All that decides the results, but for the clip."""
    from vcm.core.registry import DEFAULT_TRACKER, lookup

    weights = [one.row.decoder_id for role in _DECODING_ROLES for one in task.model.choices(role)]
    tracker = lookup("tracker", DEFAULT_TRACKER).identity() if task.name == "tracking" else None
    network, options = task.pixel_network().identity(), decoder_options(task.decoder, skip_head=task.skip_head)
    return repr((__version__, task.name, bool(task.network), network, weights, options, tracker))


def _is_whole(kept: Path, stamp: list[int]) -> bool:
    with suppress(OSError, EOFError, ValueError, zlib.error), gzip.open(kept) as lines:
        if json.loads(lines.readline()) == stamp:
            deque(lines, 0)  # The checksum comes last.
            return True
    return False


def _replayed(kept: Path, name: str, on_loss: Callable[[str], None]) -> Iterator[Findings]:
    with gzip.open(kept) as lines:
        lines.readline()
        for record in map(json.loads, lines):
            if isinstance(record, str):
                on_loss(record)
                continue
            rows, frame, seconds, taken = record
            predictions = [Prediction(**row) for row in rows]
            yield Findings(name, predictions, frame, Fraction(seconds), taken and datetime.fromisoformat(taken))


def kept_findings(path: Path, task: ClipTask, on_loss: Callable[[str], None] | None) -> Iterator[Findings]:
    """From the cache, with any damage told again, unless the file has changed."""
    key = repr((os.path.realpath(path), _purpose(task))).encode(errors="backslashreplace")
    kept, stamp = cache_folder() / "findings" / f"{digest(key)}.jsonl.gz", list(stamp_of(path))
    tell = reporter(on_loss)
    if _is_whole(kept, stamp):
        yield from _replayed(kept, str(path), tell)
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(gzip.open(stack.enter_context(atomic_output(kept)), "wt", 1))
        except VcmError as error:
            warnings.warn(f"the results are not kept: {error}", VcmWarning, stacklevel=2)
            file = stack.enter_context(open(os.devnull, "w"))

        def lose(message: str) -> None:
            print(json.dumps(message), file=file)
            tell(message)

        print(json.dumps(stamp), file=file)
        for found in findings_in(path, task, lose, str(path)):
            rows = [one.to_row() for one in found.predictions]
            print(json.dumps([rows, found.frame, str(found.time), found.taken and iso(found.taken)]), file=file)
            yield found
