"""A task network with its metric, and each codec under test as prepared for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vcm.core.errors import UsageError, VcmError
from vcm.core.interfaces import Codec, Network
from vcm.core.options import in_file, parse_spec
from vcm.core.registry import WHOLE_IMAGE_TASKS, is_object, make_codec, make_network
from vcm.core.types import Point, Prediction
from vcm.data.dataset import Instance, Item
from vcm.evaluation.cache import Maker, cache_key
from vcm.evaluation.job import Job, NetworkSetup
from vcm.evaluation.provenance import is_ours, named_files, source_digest
from vcm.metrics.choose import metric_for
from vcm.metrics.metric import STRETCHES, Tally, TaskMetric
from vcm.metrics.soft_agreement import WithSoftAgreement, soft_tally
from vcm.report.results import ANSWERS

Placed = TypeVar("Placed", Instance, Prediction)

MODEL_LABEL_SCORE = 0.4
"""Without labels, the network's detections on the originals that score this much stand in for them."""
KEYPOINT_SCORE = 0.5
_PERSON_SHARE_OF_BOX = 0.53


@dataclass(frozen=True)
class CodecUnderTest:
    spec: str
    codec: Codec
    points: list[Point]
    stream_identity: dict[str, Any]
    """What decides the bytes."""
    identity: dict[str, Any]
    """What decides their decoding too."""
    files: list[str]
    stamp: str

    @property
    def name(self) -> str:
        return ":".join((Path(place[0]).name, place[1])) if (place := in_file(self.spec)) else parse_spec(self.spec)[0]

    def stream_key(self, content: str, point: Point) -> str:
        return cache_key(content, self.name, self.stream_identity, point, *self.files)

    def encoder(self, point: Point) -> Maker:
        return Maker(self.stream_key("", point), self.stamp)


def runs_on_gpu(codec: str) -> bool:
    return not parse_spec(codec)[1].get("device", "cpu").startswith("cpu")


def stays_in_driver(codec: str) -> bool:
    """A GPU has room for one copy, and a caller's object need not survive pickling."""
    return runs_on_gpu(codec) or is_object("codec", codec)


def needs_network(codec: Codec) -> bool:
    return type(codec).prepare is not Codec.prepare


class Scorer:
    """`codecs` and `refusals` are by the codec's number in the job. The number after the last is for the answers
    that go beside a codec of features.
    """

    def __init__(self, job: Job, setup: NetworkSetup, network: Network | None = None) -> None:
        self.setup, self._job = setup, job
        wanted = None if job.codes_only else setup.spec
        self.network = network or (make_network(wanted, job.device) if wanted else None)
        self.metric = metric_for(job.task, job.protocol, setup.classes.ids, job.of_clips)
        self.identity: Any = self.metric.names
        """With `stamp`, what decides the reading of a decoded item."""
        self.stamp = source_digest()
        if self.network and setup.spec:
            self.identity = self.network.identity(), named_files("network", setup.spec)
            self.stamp = self._stamp("network", setup.spec, job.networks.index(setup))
        self.codecs: dict[int, CodecUnderTest] = {}
        self.refusals: dict[int, UsageError] = {}
        for number, spec in enumerate(job.codecs):
            if job.codes_only and number not in job.codes_only:
                continue
            codec = make_codec(spec)
            try:
                self.codecs[number] = self._prepared(number, spec, codec)
            except UsageError as error:
                self.refusals[number] = error
        own = self.codecs.values()
        has_answers = self.network and job.task != "retrieval"
        if has_answers and any(one.codec.codes_features for one in own) and all(one.name != ANSWERS for one in own):
            self.codecs[len(job.codecs)] = self._prepared(len(job.codecs), ANSWERS, make_codec(ANSWERS))

    def _stamp(self, kind: str, spec: str, number: int) -> str:
        return source_digest() if is_ours(kind, spec) else cache_key(self._job.run, kind, number)

    def _prepared(self, number: int, spec: str, codec: Codec) -> CodecUnderTest:
        codec.prepare(self._job.task, self.network)
        points, scale = list(codec.points()), self.setup.scale
        if scale is not None:
            points += [{**one, "scale": scale} for one in codec.points_at_scale(scale if isinstance(scale, int) else 1)]
        identity = codec.clip_identity() if self._job.of_clips else codec.identity()
        whole = {**identity, "decoding": decoding} if (decoding := codec.decoder_identity()) else identity
        stamp = cache_key(self._stamp("codec", spec, number), needs_network(codec) and self.stamp)
        return CodecUnderTest(spec, codec, points, identity, whole, named_files("codec", spec), stamp)

    def scored(self, predictions: Sequence[Prediction]) -> list[Prediction]:
        wanted = set(self.setup.classes.ids.values())
        return [one for one in predictions if one.category_id in wanted or self._job.task in WHOLE_IMAGE_TASKS]

    def _by_frame(self, objects: Sequence[Placed], length: int) -> list[list[Placed]]:
        frames, (period, first, last) = [list[Placed]() for _ in range(length)], self._job.scored_ages or (1, 0, 0)
        for one in objects:
            if first <= (index := (one.frame or 1) - 1 if self._job.of_clips else 0) % period <= last:
                frames[index].append(one)
        return frames

    def tally(
        self, labels: Item, predictions: Sequence[Prediction], length: int, original: Callable[[], list[Prediction]]
    ) -> Tally:
        """Tracks are matched over the whole clip, and anything else frame by frame."""
        assert isinstance(self.metric, TaskMetric)
        if self._job.task == "tracking":
            return self.metric.tally(labels, self.scored(predictions))
        truths, found = self._by_frame(labels.instances, length), self._by_frame(self.scored(predictions), length)
        tallies = [self.metric.tally(replace(labels, instances=a), b) for a, b in zip(truths, found, strict=True)]
        if isinstance(self.metric, WithSoftAgreement):
            for index, before in enumerate(self._by_frame(self.scored(original()), length)):
                tallies[index] |= soft_tally(before, found[index])
                for name, column in list(tallies[index].items()):
                    stretch = np.full(len(column), index * STRETCHES // length, np.uint8)
                    tallies[index][f"{name.partition('.')[0]}.stretch"] = stretch
        return {name: np.concatenate([tally[name] for tally in tallies]) for name in tallies[0]}

    def model_labelled(self, item: Item, predictions: Sequence[Prediction]) -> Item:
        """The item with the network's predictions on the original as its labels."""
        if self._job.task == "classification":
            if not predictions:
                raise VcmError(f"{self.setup.spec} gave no class")
            return replace(item, category=predictions[0].category_id)
        keeps_all = self._job.task in ("semantic", "tracking")  # These have no low scores to leave out.
        confident = [one for one in predictions if one.score >= MODEL_LABEL_SCORE or keeps_all]
        return replace(item, instances=[self._instance(one) for one in confident])

    def _instance(self, found: Prediction) -> Instance:
        box, area, keypoints = found.bbox or (0, 0, 0, 0), 1.0, None
        if self._job.task == "pose":
            area, keypoints = _PERSON_SHARE_OF_BOX * box[2] * box[3], list(found.keypoints or ())
            keypoints[2::3] = [2 * (score >= KEYPOINT_SCORE) for score in keypoints[2::3]]
        return Instance(found.category_id, box, area, False, found.segmentation, found.frame, found.track_id, keypoints)
