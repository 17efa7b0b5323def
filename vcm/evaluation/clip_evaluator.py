"""The straight line for clips. A clip takes the place of an image, and each of its points is a job of its own."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vcm import __version__
from vcm.codec.layers.vvc.pictures import fit_to_source
from vcm.core.errors import VcmError, naming
from vcm.core.interfaces import DecodedFrame
from vcm.core.tracking import Detected, every_frame
from vcm.core.types import Pixels, Point, Prediction
from vcm.data.dataset import Instance, Item
from vcm.data.masks import in_pixels
from vcm.data.video.reader import Clip
from vcm.evaluation.cache import Entry, cache_key
from vcm.evaluation.clip_fidelity import ClipFidelity
from vcm.evaluation.job import Failure, ImageResult, Measured, Outcome, Unreadable, Work, at_scale
from vcm.evaluation.judge import AnswerCodec, Entrant, Judge, Rig, predictions_of
from vcm.metrics.metric import PixelMetric, Tally, TaskMetric
from vcm.report.results import NOISE_LEVELS, Seconds
from vcm.system.files import digest
from vcm.system.programs import processor_seconds

_NOISE_SEEDS = (1, 2, 3)


@dataclass(frozen=True)
class Footage:
    """A clip that has been read through once."""

    item: Item
    clip: Clip
    content: str
    frames: int


@dataclass(frozen=True)
class ClipWork:
    footage: Footage
    codec: int | None
    """None for the uncompressed clip."""
    points: dict[int, Point]
    """By judge. They share one piece of work, so that no two workers code the same stream."""
    noise_seed: int | None = None


Outcomes = dict[int, Outcome | Failure]


def survey(item: Item, most_frames: int | None) -> Footage | Unreadable:
    assert item.clip is not None
    try:
        clip = replace(item.clip, limit=most_frames).at_true_rate()
        hasher, frames = hashlib.sha256(f"{clip.size} {clip.rate}".encode()), 0
        for frame in clip.frames():
            hasher.update(frame.data)
            frames += 1
    except VcmError as error:
        return Unreadable(str(error))
    instances = [one for one in item.instances if (one.frame or 0) <= frames]
    return Footage(replace(item, instances=instances), clip, hasher.hexdigest(), frames)


def _with_noise(frames: Iterable[Pixels], seed: int) -> Iterable[Pixels]:
    random = np.random.default_rng(seed)
    for frame in frames:
        yield (
            (frame + random.integers(-NOISE_LEVELS, NOISE_LEVELS + 1, frame.shape, np.int16))
            .clip(0, 255)
            .astype(np.uint8)
        )


def _origin(footage: Footage, noise_seed: int | None) -> Any:
    return footage.content if noise_seed is None else (footage.content, NOISE_LEVELS, noise_seed)


def _coded_origin(footage: Footage, entrant: Entrant, data: bytes) -> Any:
    return (footage.content, entrant.name, entrant.identity), digest(data)


class ClipEvaluator(Rig):
    of_clips = True

    def measure(self, work: ClipWork) -> Outcomes:
        footage, judges = work.footage, {number: self.judges[number] for number in work.points}
        if self.job.codes_only:
            for number, judge in judges.items():
                if work.codec is not None and work.codec in judge.entrants:
                    with suppress(Exception):  # It will fail again, and be reported, when the stream is judged.
                        self._stream(judge, judge.entrants[work.codec], footage, work.points[number])
            return {}
        if work.codec is not None:
            return {
                number: self._measure_point(judge, judge.entrants[work.codec], footage, work.points[number])
                for number, judge in judges.items()
            }
        length = 3 * footage.clip.size.pixels * footage.frames
        with naming(footage.item.path):
            return {
                number: self._outcome(judge, footage, self._original(judge, footage, work.noise_seed), length, 0.0)
                for number, judge in judges.items()
            }

    def _measure_point(self, judge: Judge, entrant: Entrant, footage: Footage, point: Point) -> Outcome | Failure:
        try:
            data, encoding = self._stream(judge, entrant, footage, point)
            origin = _coded_origin(footage, entrant, data)
            reading = self._read(judge, footage, origin, lambda: entrant.codec.decode_clip(data))
            return self._outcome(judge, footage, reading, len(data), encoding)
        except Exception as error:  # Whatever a codec raises, the other points are still worth having.
            return Failure.of(footage.item, error)

    def _stream(self, judge: Judge, entrant: Entrant, footage: Footage, point: Point) -> Entry:
        codec, key = entrant.codec, entrant.stream_key(footage.content, point)
        if not isinstance(codec, AnswerCodec):
            return self.cache.get_or_make(key, lambda: codec.encode_clip(footage.clip, point))
        original = self._original(judge, footage)
        frames = map(predictions_of, original["frames"])
        data, seconds = self.cache.get_or_make(key, lambda: codec.pack_clip(frames, footage.clip.size, point))
        return Entry(data, seconds + original["seconds"]["network"])

    def _outcome(
        self, judge: Judge, footage: Footage, reading: dict[str, Any], length: int, encoding: float
    ) -> Outcome:
        clip, frames = footage.clip, footage.frames
        stream = {"bytes": length, "pixels": clip.size.pixels * frames, "seconds": frames / clip.rate}
        if judge.network is None:
            tally = {name: np.array([mean]) for name, mean in reading["fidelity"].items()}
        else:
            found = judge.scored(self._predictions(reading, clip))
            tally = self._tally(judge, self._labels(judge, footage), found, frames)
        tally |= {f"stream.{name}": np.array([value], float) for name, value in stream.items()}
        seconds = {"encode": encoding, **reading["seconds"]}
        return Outcome(tally, Seconds(**{name: total / frames for name, total in seconds.items()}))

    def _original(self, judge: Judge, footage: Footage, noise_seed: int | None = None) -> dict[str, Any]:
        def frames() -> Iterable[DecodedFrame]:
            seen = footage.clip.frames() if noise_seed is None else _with_noise(footage.clip.frames(), noise_seed)
            return (DecodedFrame(*pair) for pair in enumerate(seen, 1))

        return self._read(judge, footage, _origin(footage, noise_seed), frames)

    def _reading_key(self, judge: Judge, origin: Any) -> str:
        return cache_key("clip", origin, judge.network_identity or judge.metric.names, self.job.device, __version__)

    def cached_entries(self, work: ClipWork) -> tuple[dict[str, Entry], bool]:
        """What the cache has for a piece of work, and whether that is everything."""
        footage, keys = work.footage, list[str]()
        for number, point in work.points.items():
            judge = self.judges[number]
            keys += [self._reading_key(judge, _origin(footage, seed)) for seed in (None, work.noise_seed)]
            if work.codec is not None:
                keys.append((entrant := judge.entrants[work.codec]).stream_key(footage.content, point))
                if stream := self.cache.get(keys[-1]):
                    keys.append(self._reading_key(judge, _coded_origin(footage, entrant, stream.data)))
        found = {key: entry for key in keys if (entry := self.cache.get(key))}
        return found, len(found) == len(set(keys))

    def _read(
        self, judge: Judge, footage: Footage, origin: Any, decode: Callable[[], Iterable[DecodedFrame]]
    ) -> dict[str, Any]:
        """Each coded frame's detections, or the picture's fidelity.

        Tracking comes after the cache, so detection and tracking share entries.
        """
        size, metric = footage.clip.size, judge.metric

        def make() -> bytes:
            fidelity = ClipFidelity(metric, footage.clip.frames()) if isinstance(metric, PixelMetric) else None
            start, judging, frames = processor_seconds(), 0.0, []
            for number, decoded, step in decode():
                decoded = fit_to_source(decoded, size) if isinstance(decoded, np.ndarray) else decoded
                before, found = processor_seconds(), list[Prediction]()
                if fidelity:
                    fidelity.add(number, decoded)
                elif judge.network:
                    found = decoded if isinstance(decoded, list) else judge.network.predict(decoded, size)
                judging += processor_seconds() - before
                frames.append({"number": number, "step": step, "predictions": [one.to_row() for one in found]})
            if not frames or frames[-1]["number"] != footage.frames:
                raise VcmError(f"a codec gave back {len(frames)} frames of {footage.frames}")
            seconds = {"decode": processor_seconds() - start - judging}
            if fidelity:
                return json.dumps({"fidelity": fidelity.means(), "seconds": seconds}).encode()
            return json.dumps({"frames": frames, "seconds": seconds | {"network": judging}}).encode()

        return json.loads(self.cache.get_or_make(self._reading_key(judge, origin), make).data)

    def _predictions(self, reading: dict[str, Any], clip: Clip) -> list[Prediction]:
        detected = (Detected(frame["number"], predictions_of(frame), frame["step"]) for frame in reading["frames"])
        return [one for _, found in every_frame(detected, self.job.task, clip.rate) for one in found]

    def _labels(self, judge: Judge, footage: Footage) -> Item:
        item = footage.item
        if self.job.model_labelled:
            found = self._predictions(self._original(judge, footage), footage.clip)
            item = replace(item, instances=judge.model_labels(found))
        return in_pixels(judge.brief.classes.translate(item), footage.clip.size, self.job.task == "segmentation")

    def _tally(self, judge: Judge, labels: Item, predictions: list[Prediction], frames: int) -> Tally:
        assert isinstance(judge.metric, TaskMetric)
        if self.job.task == "tracking":
            return judge.metric.tally(labels, predictions)
        truths, found = [list[Instance]() for _ in range(frames)], [list[Prediction]() for _ in range(frames)]
        for instance in labels.instances:
            truths[(instance.frame or 1) - 1].append(instance)
        for prediction in predictions:
            found[(prediction.frame or 1) - 1].append(prediction)
        if self.job.scored_ages:
            period, first, last = self.job.scored_ages
            for index in (index for index in range(frames) if not first <= index % period <= last):
                truths[index], found[index] = [], []
        tallies = [judge.metric.tally(replace(labels, instances=a), b) for a, b in zip(truths, found, strict=True)]
        return {name: np.concatenate([tally[name] for tally in tallies]) for name in tallies[0]}


def _pieces(judges: Sequence[Judge], work: Work, footage: Footage, is_tracking: bool) -> list[ClipWork]:
    points: dict[tuple[int, int], dict[int, Point]] = {}
    for judge, scale in work.scales.items():
        for number, entrant in judges[judge].entrants.items():
            for index, point in enumerate(entrant.points):
                points.setdefault((number, index), {})[judge] = at_scale(point, scale)
    noisy = [ClipWork(footage, None, {judge: {} for judge in work.scales}, seed) for seed in _NOISE_SEEDS * is_tracking]
    return [ClipWork(footage, number, points[number, index]) for number, index in sorted(points)] + noisy


def measure_clips(
    evaluator: ClipEvaluator,
    works: Sequence[Work],
    most_frames: int | None,
    run: Callable[[Sequence[ClipWork]], list[Outcomes]],
) -> list[Measured]:
    """`run` measures a list of work and gives the outcomes in order."""
    surveyed = [survey(work.item, most_frames) for work in works]
    readable = [(work, one) for work, one in zip(works, surveyed, strict=True) if isinstance(one, Footage)]
    originals = [ClipWork(footage, None, {judge: {} for judge in work.scales}) for work, footage in readable]
    pieces = [_pieces(evaluator.judges, work, footage, evaluator.job.task == "tracking") for work, footage in readable]
    outcomes = run([*originals, *(piece for own in pieces for piece in own)]) if readable else []
    wholes, coded, pieces_of = iter(outcomes[: len(readable)]), iter(outcomes[len(readable) :]), iter(pieces)

    def measured(footage: Footage) -> Measured:
        labels = [(one.category, list(one.bbox), one.crowd, one.frame, one.track_id) for one in footage.item.instances]
        results = {
            judge: ImageResult(cache_key(footage.content, labels), footage.clip.size, whole, {}, footage.frames)
            for judge, whole in next(wholes).items()
            if isinstance(whole, Outcome)
        }
        for piece in next(pieces_of):
            for judge, outcome in next(coded).items():
                if piece.codec is not None:
                    results[judge].coded.setdefault(piece.codec, []).append(outcome)
                elif isinstance(outcome, Outcome):
                    results[judge].noisy.append(outcome)
        return results

    return [measured(one) if isinstance(one, Footage) else one for one in surveyed]
