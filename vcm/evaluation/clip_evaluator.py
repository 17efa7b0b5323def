"""The straight line for clips. A clip takes the place of an image, and each of its points is a job of its own."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vcm import __version__
from vcm.codec.standard.vvc import fit_to_source
from vcm.core.errors import VcmError, naming
from vcm.core.interfaces import DecodedFrame, TaskNetwork
from vcm.core.options import parse_spec
from vcm.core.tracking import Detected, every_frame
from vcm.core.types import Point, Prediction
from vcm.data.dataset import Instance, Item
from vcm.data.masks import in_pixels
from vcm.data.video.reader import Clip
from vcm.evaluation.cache import Cache, cache_key, processor_seconds
from vcm.evaluation.evaluator import MODEL_LABEL_SCORE, ImageResult, Job, Outcome, Rig, Unreadable, predictions_of
from vcm.metrics.metric import Tally, TaskMetric
from vcm.report.results import Seconds
from vcm.system.files import digest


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
    codec: int | None = None
    """None for the uncompressed clip."""
    point: Point | None = None


def survey(item: Item, most_frames: int | None) -> Footage | Unreadable:
    assert item.clip is not None
    clip = replace(item.clip, limit=most_frames)
    hasher, frames = hashlib.sha256(f"{clip.size} {clip.rate}".encode()), 0
    try:
        for frame in clip.frames():
            hasher.update(frame.data)
            frames += 1
    except VcmError as error:
        return Unreadable(str(error))
    instances = [one for one in item.instances if (one.frame or 0) <= frames]
    return Footage(replace(item, instances=instances), clip, hasher.hexdigest(), frames)


class ClipEvaluator(Rig):
    network: TaskNetwork
    metric: TaskMetric

    def __init__(self, job: Job, cache: Cache, network: TaskNetwork | None = None) -> None:
        super().__init__(job, cache, network)
        self.identities = [codec.clip_identity() for codec in self.codecs]

    def measure(self, work: ClipWork) -> Outcome:
        footage, clip = work.footage, work.footage.clip
        with naming(footage.item.path):
            if work.codec is None:
                reading, length, encoding = self._original(footage), 3 * clip.size.pixels * footage.frames, 0.0
            else:
                codec, name = self.codecs[work.codec], parse_spec(self.job.codecs[work.codec])[0]
                origin = (footage.content, name, self.identities[work.codec])
                data, encoding = self.cache.get_or_make(
                    cache_key(*origin, work.point), lambda: codec.encode_clip(clip, work.point or {})
                )
                reading, length = (
                    self._read(footage, (origin, digest(data)), lambda: codec.decode_clip(data)),
                    len(data),
                )
        scored = set(self.job.classes.ids.values())
        found = [one for one in self._predictions(reading, clip) if one.category_id in scored]
        stream = {"bytes": length, "pixels": clip.size.pixels * footage.frames, "seconds": footage.frames / clip.rate}
        tally = self._tally(self._labels(footage), found, footage.frames)
        tally |= {f"stream.{name}": np.array([value], float) for name, value in stream.items()}
        seconds = {"encode": encoding, **reading["seconds"]}
        return Outcome(tally, Seconds(**{name: total / footage.frames for name, total in seconds.items()}))

    def _original(self, footage: Footage) -> dict[str, Any]:
        frames = footage.clip.frames
        return self._read(footage, footage.content, lambda: (DecodedFrame(*pair) for pair in enumerate(frames(), 1)))

    def _read(self, footage: Footage, origin: Any, decode: Callable[[], Iterable[DecodedFrame]]) -> dict[str, Any]:
        """Each coded frame's detections. Tracking comes after the cache, so detection and tracking share entries."""
        size = footage.clip.size

        def make() -> bytes:
            start, in_network, frames = processor_seconds(), 0.0, []
            for number, decoded, step in decode():
                decoded = decoded if isinstance(decoded, dict) else fit_to_source(decoded, size)
                before = processor_seconds()
                rows = [prediction.to_row() for prediction in self.network.predict(decoded, size)]
                in_network += processor_seconds() - before
                frames.append({"number": number, "step": step, "predictions": rows})
            if not frames or frames[-1]["number"] != footage.frames:
                raise VcmError(f"a codec gave back {len(frames)} frames of {footage.frames}")
            seconds = {"decode": processor_seconds() - start - in_network, "network": in_network}
            return json.dumps({"frames": frames, "seconds": seconds}).encode()

        key = cache_key("clip", origin, self.network_identity, self.job.device, __version__)
        return json.loads(self.cache.get_or_make(key, make).data)

    def _predictions(self, reading: dict[str, Any], clip: Clip) -> list[Prediction]:
        detected = (Detected(frame["number"], predictions_of(frame), frame["step"]) for frame in reading["frames"])
        return [one for _, found in every_frame(detected, self.job.task, clip.rate) for one in found]

    def _labels(self, footage: Footage) -> Item:
        item = footage.item
        if self.job.model_labelled:
            found = self._predictions(self._original(footage), footage.clip)
            instances = [
                Instance(one.category_id, one.bbox or (), 1.0, False, one.segmentation, one.frame, one.track_id)
                for one in found
                if one.score >= MODEL_LABEL_SCORE or self.job.task == "tracking"
            ]
            item = replace(item, instances=instances)
        return in_pixels(self.job.classes.translate(item), footage.clip.size, self.job.task == "segmentation")

    def _tally(self, labels: Item, predictions: list[Prediction], frames: int) -> Tally:
        if self.job.task == "tracking":
            return self.metric.tally(labels, predictions)
        truths, found = [list[Instance]() for _ in range(frames)], [list[Prediction]() for _ in range(frames)]
        for instance in labels.instances:
            truths[(instance.frame or 1) - 1].append(instance)
        for prediction in predictions:
            found[(prediction.frame or 1) - 1].append(prediction)
        tallies = [self.metric.tally(replace(labels, instances=a), b) for a, b in zip(truths, found, strict=True)]
        return {name: np.concatenate([tally[name] for tally in tallies]) for name in tallies[0]}


def measure_clips(
    evaluator: ClipEvaluator,
    items: Sequence[Item],
    most_frames: int | None,
    run: Callable[[Sequence[ClipWork]], list[Outcome]],
) -> list[ImageResult | Unreadable]:
    """`run` measures a list of work and gives the outcomes in order."""
    surveyed = [survey(item, most_frames) for item in items]
    readable = [footage for footage in surveyed if isinstance(footage, Footage)]
    points = [codec.points() for codec in evaluator.codecs]
    work = [ClipWork(footage) for footage in readable]
    work += [ClipWork(footage, n, point) for footage in readable for n, own in enumerate(points) for point in own]
    outcomes = run(work) if work else []
    originals, coded = iter(outcomes[: len(readable)]), iter(outcomes[len(readable) :])

    def result(footage: Footage) -> ImageResult:
        labels = [(one.category, list(one.bbox), one.crowd, one.frame, one.track_id) for one in footage.item.instances]
        by_codec = [[next(coded) for _ in own] for own in points]
        return ImageResult(
            cache_key(footage.content, labels), footage.clip.size, next(originals), by_codec, footage.frames
        )

    return [result(one) if isinstance(one, Footage) else one for one in surveyed]
