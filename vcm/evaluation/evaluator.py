"""The straight line for one image: encode, bytes, decode, network, tally. Everything slow goes through the cache."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vcm import __version__
from vcm.codec.standard.vvc import fit_to_source
from vcm.core.errors import VcmError, naming
from vcm.core.interfaces import Codec, TaskNetwork
from vcm.core.options import parse_spec
from vcm.core.registry import make_codec, make_network
from vcm.core.types import Features, Pixels, Point, Prediction, Size
from vcm.data.categories import ClassMatch
from vcm.data.dataset import Instance, Item
from vcm.data.images import pixel_digest, size_of
from vcm.data.masks import in_pixels
from vcm.evaluation.cache import Cache, Entry, cache_key, processor_seconds
from vcm.metrics.choose import metric_for
from vcm.metrics.metric import PixelMetric, Tally, TaskMetric
from vcm.report.results import Seconds
from vcm.system.files import digest

MODEL_LABEL_SCORE = 0.4
"""Without labels, the network's detections on the originals that score this much stand in for them."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build the same evaluator as the driver's."""

    task: str
    network: str | None
    codecs: tuple[str, ...]
    device: str = "cpu"
    protocol: str = "coco"
    classes: ClassMatch = field(default_factory=lambda: ClassMatch({}, []))
    model_labelled: bool = False
    keep_predictions: bool = False


@dataclass(frozen=True)
class Outcome:
    """One image at one operating point, or uncompressed."""

    tally: Tally
    seconds: Seconds
    predictions: list[Prediction] | None = None


@dataclass(frozen=True)
class ImageResult:
    digest: str
    size: Size
    uncompressed: Outcome | None
    coded: list[list[Outcome]]
    """By codec, then by point."""
    frames: int = 0
    """If it is a clip."""


@dataclass(frozen=True)
class Unreadable:
    message: str


class Rig(ABC):
    """The network, codecs and metric of a job."""

    def __init__(self, job: Job, cache: Cache, network: TaskNetwork | None = None) -> None:
        self.job, self.cache = job, cache
        self.network = network or (make_network(job.network, job.device) if job.network else None)
        self.codecs: list[Codec] = [make_codec(spec) for spec in job.codecs]
        for codec in self.codecs:
            codec.prepare(job.task, self.network)
        self.identities = [codec.identity() for codec in self.codecs]
        self.network_identity = self.network.identity() if self.network else None
        self.metric = metric_for(job.task, job.protocol, job.classes.ids)

    @abstractmethod
    def measure(self, work: Any, /) -> Any:
        """Do one piece of work, as a worker process would."""


class Evaluator(Rig):
    def measure(self, item: Item) -> ImageResult | Unreadable:
        try:
            image = item.read()
        except VcmError as error:
            return Unreadable(str(error))
        content = pixel_digest(image)
        with naming(item.path):
            original = self.read_out(content, image, None, b"") if self.network else None
            labels = self._labels(item, image, original)
            coded = [
                [self._measure_point(content, image, labels, number, point) for point in codec.points()]
                for number, codec in enumerate(self.codecs)
            ]
        uncompressed = self._outcome(labels, image, original, image.nbytes, 0.0) if original else None
        return ImageResult(cache_key(content, self._label_digest(labels)), size_of(image), uncompressed, coded)

    def _measure_point(self, content: str, image: Pixels, labels: Item, number: int, point: Point) -> Outcome:
        stream = self.stream(content, image, number, point)
        reading = self.read_out(content, image, number, stream.data)
        return self._outcome(labels, image, reading, len(stream.data), stream.seconds)

    def _stream_key(self, content: str, number: int, point: Point) -> str:
        return cache_key(content, parse_spec(self.job.codecs[number])[0], self.identities[number], point)

    def _reading_key(self, content: str, number: int | None, data: bytes) -> str:
        codec = None if number is None else (self.job.codecs[number].partition(":")[0], self.identities[number])
        return cache_key(
            content, codec, digest(data), self.job.task, self.network_identity, self.job.device, __version__
        )

    def stream(self, content: str, image: Pixels, number: int, point: Point) -> Entry:
        key = self._stream_key(content, number, point)
        return self.cache.get_or_make(key, lambda: self.codecs[number].encode(image, point))

    def decode(self, number: int, data: bytes, image: Pixels) -> Pixels | Features:
        decoded = self.codecs[number].decode(data)
        return decoded if isinstance(decoded, dict) else fit_to_source(decoded, size_of(image))

    def read_out(self, content: str, image: Pixels, number: int | None, data: bytes) -> dict[str, Any]:
        """Decode a stream, or take the original, and give what the network or the picture metric makes of it."""

        def make() -> bytes:
            start = processor_seconds()
            decoded = image if number is None else self.decode(number, data, image)
            seconds = {"decode": processor_seconds() - start}
            if self.network is not None:
                rows = [prediction.to_row() for prediction in self.network.predict(decoded, size_of(image))]
                seconds["network"] = processor_seconds() - start - seconds["decode"]
                return json.dumps({"predictions": rows, "seconds": seconds}).encode()
            if isinstance(decoded, dict) or not isinstance(self.metric, PixelMetric):
                raise VcmError(f"{self.job.codecs[number or 0]} gives features, so it has no picture to score")
            tally = {name: column.tolist() for name, column in self.metric.tally(image, decoded).items()}
            return json.dumps({"tally": tally, "seconds": seconds}).encode()

        return json.loads(self.cache.get_or_make(self._reading_key(content, number, data), make).data)

    def cached_entries(self, image: Pixels) -> tuple[dict[str, Entry], bool]:
        """What the cache has for an image, and whether that is everything."""
        content = pixel_digest(image)
        keys = [self._reading_key(content, None, b"")] if self.network else []
        for number, codec in enumerate(self.codecs):
            for point in codec.points():
                keys.append(self._stream_key(content, number, point))
                if stream := self.cache.get(keys[-1]):
                    keys.append(self._reading_key(content, number, stream.data))
        found = {key: entry for key in keys if (entry := self.cache.get(key))}
        return found, len(found) == len(set(keys))

    def _labels(self, item: Item, image: Pixels, original: dict[str, Any] | None) -> Item:
        if self.job.model_labelled and original is not None:
            item = _model_labels(item, predictions_of(original), self.job.task)
        with_masks = self.job.task in ("segmentation", "semantic")
        return in_pixels(self.job.classes.translate(item), size_of(image), with_masks)

    def _label_digest(self, labels: Item) -> str:
        boxes = [(one.category, list(one.bbox), one.crowd, str(one.segmentation)) for one in labels.instances]
        label_map = digest(labels.label_map.read_bytes()) if labels.label_map else None
        return cache_key(labels.category, boxes, sorted(labels.verified or ()), label_map)

    def _outcome(self, labels: Item, image: Pixels, reading: dict[str, Any], length: int, encoding: float) -> Outcome:
        predictions = predictions_of(reading)
        if isinstance(self.metric, TaskMetric):
            scored = set(self.job.classes.ids.values())
            kept = (
                predictions
                if self.job.task == "classification"
                else [p for p in predictions if p.category_id in scored]
            )
            tally = self.metric.tally(labels, kept)
        else:
            tally = {name: np.array(column) for name, column in reading["tally"].items()}
        tally |= {"stream.bytes": np.array([length]), "stream.pixels": np.array([size_of(image).pixels])}
        seconds = Seconds(encode=encoding, **reading["seconds"])
        return Outcome(tally, seconds, predictions if self.job.keep_predictions else None)


def predictions_of(reading: dict[str, Any]) -> list[Prediction]:
    return [Prediction(**row) for row in reading.get("predictions", [])]


def _model_labels(item: Item, predictions: Sequence[Prediction], task: str) -> Item:
    if task == "classification":
        return replace(item, category=predictions[0].category_id)
    confident = [one for one in predictions if one.score >= MODEL_LABEL_SCORE or task == "semantic"]
    instances = [Instance(one.category_id, one.bbox or (0, 0, 0, 0), 1.0, False, one.segmentation) for one in confident]
    return replace(item, instances=instances)
