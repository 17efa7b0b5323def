"""One network with its metric, and each codec as prepared for it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Network
from vcm.core.options import parse_spec
from vcm.core.registry import WHOLE_IMAGE_TASKS, make_codec, make_network
from vcm.core.types import Point, Prediction, Size
from vcm.data.dataset import Instance
from vcm.evaluation.cache import Cache, cache_key
from vcm.evaluation.job import Brief, Job
from vcm.metrics.choose import metric_for
from vcm.report.results import ANSWERS

MODEL_LABEL_SCORE = 0.4
"""Without labels, the network's detections on the originals that score this much stand in for them."""
KEYPOINT_SCORE = 0.5
_PERSON_SHARE_OF_BOX = 0.53


class AnswerCodec(Codec):
    """A codec of a network's predictions. The evaluation has those already, so the network need not run again."""

    @abstractmethod
    def pack(self, predictions: Sequence[Prediction], source: Size, point: Point) -> bytes: ...

    @abstractmethod
    def pack_clip(self, frames: Iterable[Sequence[Prediction]], source: Size, point: Point) -> bytes: ...


@dataclass(frozen=True)
class Entrant:
    spec: str
    codec: Codec
    points: list[Point]
    stream_identity: dict[str, Any]
    """What decides the bytes."""
    identity: dict[str, Any]
    """What decides their decoding too."""

    @property
    def name(self) -> str:
        return parse_spec(self.spec)[0]

    def stream_key(self, content: str, point: Point) -> str:
        return cache_key(content, self.name, self.stream_identity, point)


def uses_gpu(device: str) -> bool:
    return device.partition(":")[0] != "cpu"


def runs_on_gpu(codec: str) -> bool:
    return uses_gpu(parse_spec(codec)[1].get("device", "cpu"))


def needs_network(codec: Codec) -> bool:
    return type(codec).prepare is not Codec.prepare


class Judge:
    """`entrants` and `refusals` are by the codec's number in the job. The number after the last is for the answers
    that go beside a codec of features.
    """

    def __init__(self, job: Job, brief: Brief, of_clips: bool, network: Network | None = None) -> None:
        self.brief, self._task, self._of_clips = brief, job.task, of_clips
        wanted = None if job.codes_only else brief.network
        self.network = network or (make_network(wanted, job.device) if wanted else None)
        self.network_identity = self.network.identity() if self.network else None
        self.metric = metric_for(job.task, job.protocol, brief.classes.ids)
        self.entrants: dict[int, Entrant] = {}
        self.refusals: dict[int, UsageError] = {}
        for number, spec in enumerate(job.codecs):
            if job.codes_only and runs_on_gpu(spec):
                continue
            codec = make_codec(spec)
            try:
                if not (job.codes_only and needs_network(codec)):
                    self.entrants[number] = self._entrant(spec, codec)
            except UsageError as error:
                self.refusals[number] = error
        own = self.entrants.values()
        has_answers = self.network and job.task != "retrieval"
        if has_answers and any(one.codec.codes_features for one in own) and all(one.name != ANSWERS for one in own):
            self.entrants[len(job.codecs)] = self._entrant(ANSWERS, make_codec(ANSWERS))

    def _entrant(self, spec: str, codec: Codec) -> Entrant:
        codec.prepare(self._task, self.network)
        points, scale = list(codec.points()), self.brief.scale
        if scale is not None:
            points += [{**one, "scale": scale} for one in codec.points_at_scale(scale if isinstance(scale, int) else 1)]
        identity, decoding = codec.clip_identity() if self._of_clips else codec.identity(), codec.decoder_identity()
        return Entrant(spec, codec, points, identity, {**identity, "decoding": decoding} if decoding else identity)

    def scored(self, predictions: Sequence[Prediction]) -> list[Prediction]:
        wanted = set(self.brief.classes.ids.values())
        return [one for one in predictions if one.category_id in wanted or self._task in WHOLE_IMAGE_TASKS]

    def model_labels(self, predictions: Sequence[Prediction]) -> list[Instance]:
        """A label map and a tracker's output have no low scores to leave out."""
        confident = [p for p in predictions if p.score >= MODEL_LABEL_SCORE or self._task in ("semantic", "tracking")]
        return [self._instance(one) for one in confident]

    def _instance(self, found: Prediction) -> Instance:
        box, area, keypoints = found.bbox or (0, 0, 0, 0), 1.0, None
        if self._task == "pose":
            area, keypoints = _PERSON_SHARE_OF_BOX * box[2] * box[3], list(found.keypoints or ())
            keypoints[2::3] = [2 * (score >= KEYPOINT_SCORE) for score in keypoints[2::3]]
        return Instance(found.category_id, box, area, False, found.segmentation, found.frame, found.track_id, keypoints)


class Rig(ABC):
    """The judges of a job. Streams are keyed by what decides their bytes, so the judges share all that they can."""

    of_clips = False

    def __init__(self, job: Job, cache: Cache, networks: Sequence[Network | None] = ()) -> None:
        self.job, self.cache = job, cache
        loaded = zip(job.briefs, networks or [None] * len(job.briefs), strict=True)
        self.judges = [Judge(job, brief, self.of_clips, network) for brief, network in loaded]

    @abstractmethod
    def measure(self, work: Any, /) -> Any:
        """Do one piece of work, as a worker process would."""


def predictions_of(reading: dict[str, Any]) -> list[Prediction]:
    return [Prediction(**row) for row in reading.get("predictions", [])]
