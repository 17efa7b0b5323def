"""The pipeline for each item: encode, bytes, decode, task network, tally. An image is a clip of one frame.

Everything slow goes through the cache.
"""

import json
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcm import __version__
from vcm.core.errors import VcmError, naming
from vcm.core.interfaces import AnswerCodec, DecodedFrame, Network, StoredCodec
from vcm.core.tracking import Detected, every_frame
from vcm.core.types import Pixels, Point, Prediction
from vcm.data.dataset import Item
from vcm.data.masks import in_pixels
from vcm.evaluation.cache import Cache, Entry, Maker, cache_key
from vcm.evaluation.job import UNCOMPRESSED, Failure, ItemResult, Job, Measured, Outcome, Step, Work, at_scale
from vcm.evaluation.scorer import CodecUnderTest, Scorer
from vcm.evaluation.sources import Source, TimedFrames, open_source
from vcm.metrics.choose import AGREEMENT
from vcm.metrics.picture import ClipFidelity, Fidelity
from vcm.report.results import NOISE_LEVELS, Seconds
from vcm.system.files import digest
from vcm.system.programs import processor_seconds

_NOISE_SEEDS = 3

Reading = dict[str, Any]
"""A network's predictions on each coded frame, or the picture's fidelity, and the time that they took."""


@dataclass(frozen=True)
class Version:
    """What a network is given of an item: a codec's stream, or else the original, with noise if there is a seed."""

    tested: CodecUnderTest | None = None
    point: Point | None = None
    data: bytes = b""
    seed: int = 0

    def frames(self, source: Source) -> TimedFrames:
        if self.tested:
            return source.decode(self.tested, self.data)
        random = np.random.default_rng(self.seed)
        frames = (_with_noise(frame, random) if self.seed else frame for frame in source.frames())
        return ((DecodedFrame(number, frame), 0.0) for number, frame in enumerate(frames, 1))


ORIGINAL = Version()


def _with_noise(frame: Pixels, random: np.random.Generator) -> Pixels:
    noise = random.integers(-NOISE_LEVELS, NOISE_LEVELS + 1, frame.shape, np.int16)
    return (frame + noise).clip(0, 255).astype(np.uint8)


def _detected(reading: Reading) -> list[Detected]:
    return [Detected(number, [Prediction(**row) for row in rows], step) for number, rows, step in reading["frames"]]


class Evaluator:
    """Streams are keyed by what decides their bytes, so the task networks share all that they can."""

    def __init__(self, job: Job, cache: Cache, networks: Sequence[Network | None] = ()) -> None:
        self.job, self.cache = job, cache
        loaded = zip(job.networks, networks or [None] * len(job.networks), strict=True)
        self.scorers = [Scorer(job, setup, network) for setup, network in loaded]

    def steps(self, work: Work) -> list[Step]:
        """In an order in which all the networks read a stream while it is decoded."""
        steps = []
        for network in work.scales:
            scorer = self.scorers[network]
            counts = {number: len(tested.points) for number, tested in scorer.codecs.items()}
            if scorer.network:
                counts[UNCOMPRESSED] = 1 + _NOISE_SEEDS * (self.job.task == "tracking")
            steps += [Step(codec, point, network) for codec, count in counts.items() for point in range(count)]
        return sorted(step for step in steps if step in work.steps or not work.steps)

    def measure(self, work: Work) -> Measured:
        try:
            source = open_source(work)
        except VcmError as error:
            return Failure(str(error))
        result = ItemResult(source.size, source.length, {}, {})
        if self.job.codes_only:
            for step in self.steps(work):
                with suppress(Exception):  # It will fail again, and be reported, when the stream is scored.
                    self.stream(source, self.scorers[step.network], *self._coding(work, step))
            return result
        with naming(work.item.path):
            labels = {network: self._labels(source, self.scorers[network]) for network in work.scales}
            result.digests.update({network: source.digest(own, self.job.task) for network, own in labels.items()})
            for step in self.steps(work):
                result.outcomes[step] = self._measure_step(work, source, step, labels[step.network])
        return result

    def digest(self, work: Work, network: int) -> str:
        """What `measure` would give as the item's digest."""
        return (source := open_source(work)).digest(self._labels(source, self.scorers[network]), self.job.task)

    def _coding(self, work: Work, step: Step) -> tuple[CodecUnderTest, Point]:
        tested = self.scorers[step.network].codecs[step.codec]
        return tested, at_scale(tested.points[step.point], work.scales[step.network])

    def _measure_step(self, work: Work, source: Source, step: Step, labels: Item) -> Outcome | Failure:
        scorer = self.scorers[step.network]
        if step.codec == UNCOMPRESSED:
            return self._outcome(source, scorer, labels, Version(seed=step.point), 0.0)
        tested, point = self._coding(work, step)
        try:
            stream = self.stream(source, scorer, tested, point)
            return self._outcome(source, scorer, labels, Version(tested, point, stream.data), stream.seconds)
        except Exception as error:  # Whatever a codec raises, the other points are still worth having.
            cause = str(error) if isinstance(error, VcmError) else f"{type(error).__name__}: {error}"
            return Failure(f"{work.item.name}: {' '.join(cause.split())}")

    def _labels(self, source: Source, scorer: Scorer) -> Item:
        item = source.item
        if self.job.protocol == AGREEMENT:
            item = scorer.model_labelled(item, self.predictions(source, scorer))
        with_masks = self.job.task in ("segmentation", "semantic")
        return in_pixels(scorer.setup.classes.translate(item), source.size, with_masks)

    def _outcome(self, source: Source, scorer: Scorer, labels: Item, version: Version, encoding: float) -> Outcome:
        reading, found = self._read(source, scorer, version), list[Prediction]()
        if scorer.network:
            found = self._in_every_frame(source, reading)
            tally = scorer.tally(labels, found, source.length, lambda: self.predictions(source, scorer))
        else:
            tally = {name: np.array([mean]) for name, mean in reading["fidelity"].items()}
        pixels = source.size.pixels * source.length
        stream: dict[str, float] = {"bytes": len(version.data) if version.tested else 3 * pixels, "pixels": pixels}
        if source.rate:
            stream["seconds"] = float(source.length / source.rate)
        tally |= {f"stream.{name}": np.array([value]) for name, value in stream.items()}
        seconds = {name: total / source.length for name, total in {"encode": encoding, **reading["seconds"]}.items()}
        return Outcome(tally, Seconds(**seconds), found if self.job.keep_predictions else None)

    def stream(self, source: Source, scorer: Scorer, tested: CodecUnderTest, point: Point) -> Entry:
        codec, maker = tested.codec, tested.encoder(point)
        if isinstance(codec, StoredCodec):
            return Entry(codec.stored(source.item.name, source.item.path, point), 0.0)
        if not isinstance(codec, AnswerCodec):
            key = tested.stream_key(source.content, point)
            return self.cache.get_or_make(key, maker, lambda: source.encode(codec, point), _unless_flat(source, bytes))
        original = self._read(source, scorer, ORIGINAL)
        key = tested.stream_key(_with_answers(source, original), point)
        frames = [frame.predictions for frame in _detected(original)]
        entry = self.cache.get_or_make(key, maker, lambda: source.pack(codec, frames, point))
        return entry._replace(seconds=entry.seconds + original["seconds"]["network"])

    def predictions(self, source: Source, scorer: Scorer, version: Version = ORIGINAL) -> list[Prediction]:
        return self._in_every_frame(source, self._read(source, scorer, version))

    def _in_every_frame(self, source: Source, reading: Reading) -> list[Prediction]:
        """Tracking comes after the cache, so that it shares the entries of detection."""
        if source.rate is None:
            return _detected(reading)[0].predictions
        return [one for _, found in every_frame(_detected(reading), self.job.task, source.rate) for one in found]

    def _reading_key(self, source: Source, scorer: Scorer, version: Version) -> tuple[str, Maker]:
        tested, task = version.tested, "detection" if self.job.task == "tracking" else self.job.task
        seen = (tested.name, tested.identity, tested.files) if tested else (NOISE_LEVELS, version.seed)
        reader = cache_key(seen, task, scorer.identity, self.job.device, __version__)
        maker = Maker(cache_key(reader, version.point), cache_key(scorer.stamp, tested and tested.stamp))
        return cache_key(source.content, reader, digest(version.data)), maker

    def _read(self, source: Source, scorer: Scorer, version: Version) -> Reading:
        key, maker = self._reading_key(source, scorer, version)
        evidence = _unless_flat(source, _evidence)
        return json.loads(self.cache.get_or_make(key, maker, lambda: _reading(source, scorer, version), evidence).data)

    def cached_entries(self, work: Work) -> tuple[dict[str, Entry], bool]:
        """What the cache has for a piece of work, and whether that is everything."""
        source, found = open_source(work), []
        for step in self.steps(work):
            scorer = self.scorers[step.network]
            versions = [ORIGINAL] if scorer.network else []
            if step.codec == UNCOMPRESSED:
                versions.append(Version(seed=step.point))
            else:
                tested, point = self._coding(work, step)
                content, original = source.content, self.cache.get(self._reading_key(source, scorer, ORIGINAL)[0])
                if original and isinstance(tested.codec, AnswerCodec):
                    content = _with_answers(source, json.loads(original.data))
                found.append(self.cache.look_up(key := tested.stream_key(content, point), tested.encoder(point)))
                if stream := found[-1][0].get(key):
                    versions.append(Version(tested, point, stream.data))
            found += [self.cache.look_up(*self._reading_key(source, scorer, version)) for version in versions]
        entries = {key: entry for own, _ in found for key, entry in own.items()}
        return entries, all(serves for _, serves in found)


def _with_answers(source: Source, original: Reading) -> str:
    """Coarse answers can hide a change in the network on one image, so their streams go by what they code."""
    return cache_key(source.content, original["frames"])


def _unless_flat(source: Source, evidence: Callable[[bytes], object]) -> Callable[[bytes], object]:
    """A flat image, such as a black first frame, comes out the same from many codecs, so it vouches for none."""
    return (lambda _: None) if source.is_flat else evidence


def _evidence(data: bytes) -> str:
    """A reading without its times. Finding nothing twice does not show that a network is the same."""
    reading = json.loads(data) | {"seconds": None}
    return json.dumps(reading) if reading["fidelity"] or any(rows for _, rows, _ in reading["frames"]) else ""


def _reading(source: Source, scorer: Scorer, version: Version) -> bytes:
    fidelity = ClipFidelity(scorer.metric, source.frames()) if isinstance(scorer.metric, Fidelity) else None
    frames, checksum, seconds = [], 0, {"decode": 0.0, "network": 0.0}
    for (number, decoded, step), decoding in version.frames(source):
        if isinstance(decoded, np.ndarray):  # So that a check sees a change that leaves these predictions alone.
            checksum = zlib.crc32(decoded.tobytes(), checksum)
        start, found = processor_seconds(), list[Prediction]()
        if fidelity:
            fidelity.add(number, decoded)
        elif scorer.network:
            found = decoded if isinstance(decoded, list) else scorer.network.predict(decoded, source.size)
            seconds["network"] += processor_seconds() - start
        seconds["decode"] += decoding
        frames.append((number, [one.to_row() for one in found], step))
    if not frames or frames[-1][0] != source.length:
        raise VcmError(f"a codec gave back {len(frames)} frames of {source.length}")
    means = fidelity and fidelity.means()
    return json.dumps({"frames": frames, "fidelity": means, "pixels": checksum, "seconds": seconds}).encode()
