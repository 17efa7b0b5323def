"""An item's frames, and the calls that code them. This is all that differs between an image and a clip."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from vcm.codec.layers.vvc.pictures import fit_to_source
from vcm.core.errors import VcmError
from vcm.core.interfaces import AnswerCodec, Codec, DecodedFrame, StoredCodec
from vcm.core.types import Pixels, Point, Prediction
from vcm.data.dataset import Item
from vcm.data.images import pixel_digest, size_of
from vcm.evaluation.cache import cache_key
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.job import Work
from vcm.evaluation.scorer import CodecUnderTest
from vcm.system.files import digest
from vcm.system.programs import processor_seconds

TimedFrames = Iterable[tuple[DecodedFrame, float]]
"""Each frame with the processor time that decoding it took."""


class ImageSource:
    length, rate = 1, None

    def __init__(self, item: Item) -> None:
        self.item, self.image = item, item.read()
        self.size, self.content = size_of(self.image), pixel_digest(self.image)
        self.is_flat = self.image.min() == self.image.max()
        self._last: tuple[object, Pixels, float] | None = None

    def frames(self) -> Iterable[Pixels]:
        return [self.image]

    def encode(self, codec: Codec, point: Point) -> bytes:
        return codec.encode(self.image, point)

    def pack(self, codec: AnswerCodec, frames: list[list[Prediction]], point: Point) -> bytes:
        return codec.pack(frames[0], self.size, point)

    def decode(self, tested: CodecUnderTest, data: bytes) -> TimedFrames:
        """The last picture is kept for the next network."""
        key = tested.spec, tested.identity, data
        if self._last is None or self._last[0] != key:
            start, codec = processor_seconds(), tested.codec
            decoded = (
                codec.decode_with(data, self._read_alike) if isinstance(codec, StoredCodec) else codec.decode(data)
            )
            if isinstance(decoded, dict | list):
                return [(DecodedFrame(1, decoded), processor_seconds() - start)]
            self._last = key, fit_to_source(decoded, self.size), processor_seconds() - start
        return [(DecodedFrame(1, self._last[1].copy()), self._last[2])]

    def _read_alike(self, path: Path) -> Pixels:
        with suppress(VcmError):  # The labelled size decides which way up it is, unless the file was scaled.
            return replace(self.item, path=path).read()
        return replace(self.item, path=path, size=None).read()

    def digest(self, labels: Item, task: str) -> str:
        """Stored results join a report by this, so it must not change."""
        boxes = [(one.category, list(one.bbox), one.crowd, str(one.segmentation)) for one in labels.instances]
        label_map = digest(labels.label_map.read_bytes()) if labels.label_map else None
        points = [(list(one.keypoints or ()), one.area) for one in labels.instances]
        poses = [[*points, *labels.keypoint_sigmas]] if task == "pose" else []
        verified = sorted(labels.verified or ())
        return cache_key(self.content, cache_key(labels.category, boxes, verified, label_map, *poses))


class ClipSource:
    is_flat = False

    def __init__(self, item: Item, content: str, length: int) -> None:
        assert item.clip is not None
        self.item, self.content, self.length = item, content, length
        self._clip, self.size, self.rate = item.clip, item.clip.size, item.clip.rate

    def frames(self) -> Iterable[Pixels]:
        return self._clip.frames()

    def encode(self, codec: Codec, point: Point) -> bytes:
        return codec.encode_clip(self._clip, point)

    def pack(self, codec: AnswerCodec, frames: list[list[Prediction]], point: Point) -> bytes:
        return codec.pack_clip(frames, self.size, point)

    def decode(self, tested: CodecUnderTest, data: bytes) -> Iterator[tuple[DecodedFrame, float]]:
        start = processor_seconds()
        for frame in tested.codec.decode_clip(data):
            if isinstance(frame.decoded, np.ndarray):
                frame = frame._replace(decoded=fit_to_source(frame.decoded, self.size))
            yield frame, processor_seconds() - start
            start = processor_seconds()

    def digest(self, labels: Item, task: str) -> str:
        rows = [(one.category, list(one.bbox), one.crowd, one.frame, one.track_id) for one in self.item.instances]
        return cache_key(self.content, rows)


Source = ImageSource | ClipSource


def open_source(work: Work) -> Source:
    return ClipSource(work.item, *work.survey) if work.survey else ImageSource(work.item)


def surveyed(work: Work, config: EvalConfig) -> Work:
    """Read a clip through once, and cut it and its labels to the frames that are measured."""
    assert work.item.clip is not None
    clip = replace(work.item.clip, limit=config.frames).at_true_rate()
    step = max(1, round(clip.rate / config.analysis_fps)) if config.analysis_fps else 1
    clip = clip.thinned(step)
    hasher, length = hashlib.sha256(f"{clip.size} {clip.rate}".encode()), 0
    for frame in clip.frames():
        hasher.update(frame.data)
        length += 1
    numbers = {1 + index * step: 1 + index for index in range(length)}
    instances, unscored = (
        [replace(one, frame=numbers[one.frame]) for one in some if one.frame in numbers]
        for some in (work.item.instances, work.item.unscored)
    )
    item = replace(work.item, clip=clip, instances=instances, unscored=unscored)
    return replace(work, item=item, survey=(hasher.hexdigest(), length))
