"""The straight line for one image: encode, bytes, decode, network, tally. Everything slow goes through the cache."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vcm import __version__
from vcm.codec.layers.vvc.pictures import fit_to_source
from vcm.core.errors import VcmError, naming
from vcm.core.types import Decoded, Pixels, Point
from vcm.data.dataset import Item
from vcm.data.images import pixel_digest, size_of
from vcm.data.masks import in_pixels
from vcm.evaluation.cache import Cache, Entry, cache_key
from vcm.evaluation.job import Failure, ImageResult, Job, Measured, Outcome, Unreadable, Work, at_scale
from vcm.evaluation.judge import AnswerCodec, Entrant, Judge, Rig, predictions_of
from vcm.metrics.metric import PixelMetric, TaskMetric, as_picture
from vcm.report.results import Seconds
from vcm.system.files import digest
from vcm.system.programs import processor_seconds

Reading = dict[str, Any]
"""What a network or the picture metric made of one picture, and the time that it took."""


class Subject:
    """One image, its streams, and what each judge makes of them."""

    def __init__(self, job: Job, cache: Cache, image: Pixels) -> None:
        self._job, self._cache = job, cache
        self.image, self.size, self.content = image, size_of(image), pixel_digest(image)
        self._last_decoded: tuple[str, Decoded, float] | None = None

    def stream(self, judge: Judge, entrant: Entrant, point: Point) -> Entry:
        codec, key = entrant.codec, entrant.stream_key(self.content, point)
        if not isinstance(codec, AnswerCodec):
            return self._cache.get_or_make(key, lambda: codec.encode(self.image, point))
        original = self.read_out(judge)
        data, seconds = self._cache.get_or_make(key, lambda: codec.pack(predictions_of(original), self.size, point))
        return Entry(data, seconds + original["seconds"]["network"])

    def decode(self, entrant: Entrant, data: bytes) -> tuple[Decoded, float]:
        """Also gives the time. The last picture is kept for the next judge."""
        key = cache_key(entrant.name, entrant.identity, digest(data))
        if self._last_decoded is None or self._last_decoded[0] != key:
            start, decoded = processor_seconds(), entrant.codec.decode(data)
            if isinstance(decoded, dict | list):
                return decoded, processor_seconds() - start
            self._last_decoded = key, fit_to_source(decoded, self.size), processor_seconds() - start
        return self._last_decoded[1].copy(), self._last_decoded[2]

    def reading_key(self, judge: Judge, entrant: Entrant | None = None, data: bytes = b"") -> str:
        job, codec = self._job, entrant and (entrant.spec.partition(":")[0], entrant.identity)
        judged_by = judge.network_identity or judge.metric.names
        return cache_key(self.content, codec, digest(data), job.task, judged_by, job.device, __version__)

    def read_out(self, judge: Judge, entrant: Entrant | None = None, data: bytes = b"") -> Reading:
        """Decode a stream, or take the original, and judge it."""

        def make() -> bytes:
            decoded, decoding = self.decode(entrant, data) if entrant else (self.image, 0.0)
            seconds, start = {"decode": decoding}, processor_seconds()
            if judge.network is not None:
                found = decoded if isinstance(decoded, list) else judge.network.predict(decoded, self.size)
                seconds["network"] = processor_seconds() - start
                return json.dumps({"predictions": [one.to_row() for one in found], "seconds": seconds}).encode()
            assert isinstance(judge.metric, PixelMetric)
            tally = {name: one.tolist() for name, one in judge.metric.tally(self.image, as_picture(decoded)).items()}
            return json.dumps({"tally": tally, "seconds": seconds}).encode()

        return json.loads(self._cache.get_or_make(self.reading_key(judge, entrant, data), make).data)


class Evaluator(Rig):
    def measure(self, work: Work) -> Measured:
        try:
            subject = Subject(self.job, self.cache, work.item.read())
        except VcmError as error:
            return Unreadable(str(error))
        if self.job.codes_only:
            for _, _, judge, entrant, point in self._steps(work):
                with suppress(Exception):  # It will fail again, and be reported, when the stream is judged.
                    subject.stream(self.judges[judge], entrant, point)
            return {}
        with naming(work.item.path):
            begun = {judge: self._begin(self.judges[judge], work.item, subject) for judge in work.scales}
        for number, _, judge, entrant, point in self._steps(work):
            labels, result = begun[judge]
            result.coded[number].append(self._measure_point(self.judges[judge], labels, subject, entrant, point))
        return {judge: result for judge, (_, result) in begun.items()}

    def _steps(self, work: Work) -> list[tuple[int, int, int, Entrant, Point]]:
        """By codec, point and judge, so that all judges read a stream while it is decoded."""
        steps = [
            (number, index, judge, entrant, at_scale(point, scale))
            for judge, scale in work.scales.items()
            for number, entrant in self.judges[judge].entrants.items()
            for index, point in enumerate(entrant.points)
        ]
        return sorted(steps, key=lambda step: step[:3])

    def _begin(self, judge: Judge, item: Item, subject: Subject) -> tuple[Item, ImageResult]:
        original = subject.read_out(judge) if judge.network else None
        if self.job.model_labelled and original is not None:
            found = predictions_of(original)
            if self.job.task != "classification":
                item = replace(item, instances=judge.model_labels(found))
            elif not found:
                raise VcmError(f"{judge.brief.network} gave no class")
            else:
                item = replace(item, category=found[0].category_id)
        with_masks = self.job.task in ("segmentation", "semantic")
        labels = in_pixels(judge.brief.classes.translate(item), subject.size, with_masks)
        whole = self._outcome(judge, labels, subject, original, subject.image.nbytes, 0.0) if original else None
        scored = cache_key(subject.content, self._label_digest(labels))
        return labels, ImageResult(scored, subject.size, whole, {number: [] for number in judge.entrants})

    def _measure_point(
        self, judge: Judge, labels: Item, subject: Subject, entrant: Entrant, point: Point
    ) -> Outcome | Failure:
        try:
            data, seconds = subject.stream(judge, entrant, point)
            return self._outcome(judge, labels, subject, subject.read_out(judge, entrant, data), len(data), seconds)
        except Exception as error:  # Whatever a codec raises, the other points are still worth having.
            return Failure.of(labels, error)

    def cached_entries(self, work: Work) -> tuple[dict[str, Entry], bool]:
        """What the cache has for an image, and whether that is everything."""
        subject = Subject(self.job, self.cache, work.item.read())
        keys = [subject.reading_key(self.judges[judge]) for judge in work.scales if self.judges[judge].network]
        for _, _, judge, entrant, point in self._steps(work):
            keys.append(entrant.stream_key(subject.content, point))
            if stream := self.cache.get(keys[-1]):
                keys.append(subject.reading_key(self.judges[judge], entrant, stream.data))
        found = {key: entry for key in keys if (entry := self.cache.get(key))}
        return found, len(found) == len(set(keys))

    def _label_digest(self, labels: Item) -> str:
        boxes = [(one.category, list(one.bbox), one.crowd, str(one.segmentation)) for one in labels.instances]
        label_map = digest(labels.label_map.read_bytes()) if labels.label_map else None
        poses = [[(list(one.keypoints or ()), one.area) for one in labels.instances]] if self.job.task == "pose" else []
        return cache_key(labels.category, boxes, sorted(labels.verified or ()), label_map, *poses)

    def _outcome(
        self, judge: Judge, labels: Item, subject: Subject, reading: Reading, length: int, encoding: float
    ) -> Outcome:
        predictions = predictions_of(reading)
        if isinstance(judge.metric, TaskMetric):
            tally = judge.metric.tally(labels, judge.scored(predictions))
        else:
            tally = {name: np.array(column) for name, column in reading["tally"].items()}
        tally |= {"stream.bytes": np.array([length]), "stream.pixels": np.array([subject.size.pixels])}
        seconds = Seconds(encode=encoding, **reading["seconds"])
        return Outcome(tally, seconds, predictions if self.job.keep_predictions else None)
