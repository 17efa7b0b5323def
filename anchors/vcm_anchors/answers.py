"""The bound that a feature layer must face: run the whole network on the camera, and send only its predictions."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from pydantic import Field

from vcm.core.errors import UsageError
from vcm.core.interfaces import AnswerCodec, DecodedFrame, Network
from vcm.core.types import Pixels, Point, Prediction, Size
from vcm.data.images import size_of
from vcm.data.video.reader import Clip
from vcm_anchors.answer_format import PRECISIONS, VERSION, AnswerFormat
from vcm_anchors.digits import length_prefixed, split_prefixed

_EVERY_PRECISION = tuple(PRECISIONS)
_TOP_ONE_AND_FIVE = (1, 5)


class Answers(AnswerCodec):
    """A higher `precision` keeps objects of lower scores, and places them more finely. Classes are the best that many.

    A clip's frames are sent one by one, and tracked where they arrive.
    """

    def __init__(self, precision: tuple[Annotated[int, Field(ge=1, le=len(PRECISIONS))], ...] = ()) -> None:
        self._precisions = precision

    def prepare(self, task: str, network: Network | None) -> None:
        if network is None:
            raise UsageError("answers sends a network's predictions, so it cannot serve the picture task")
        self._network = network
        if task == "retrieval":
            raise UsageError("answers has no format for embeddings")
        self._format = AnswerFormat("detection" if task == "tracking" else task, network.categories)
        self._precisions = self._precisions or (_TOP_ONE_AND_FIVE if task == "classification" else _EVERY_PRECISION)

    def points(self) -> list[Point]:
        return [{"precision": precision} for precision in self._precisions or _EVERY_PRECISION]

    def identity(self) -> dict[str, Any]:
        return {"format": VERSION, "task": self._format.task, "network": self._network.identity()}

    def encode(self, image: Pixels, point: Point) -> bytes:
        return self.pack(self._network.predict(image, size_of(image)), size_of(image), point)

    def pack(self, predictions: Sequence[Prediction], source: Size, point: Point) -> bytes:
        return self._format.write(predictions, source, int(point["precision"]))

    def decode(self, data: bytes) -> list[Prediction]:
        return self._format.read(data)

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        return self.pack_clip((self._network.predict(frame, clip.size) for frame in clip.frames()), clip.size, point)

    def pack_clip(self, frames: Iterable[Sequence[Prediction]], source: Size, point: Point) -> bytes:
        return b"".join(length_prefixed(self.pack(found, source, point)) for found in frames)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        number, rest = 0, memoryview(data)
        while rest:
            (frame, rest), number = split_prefixed(rest), number + 1
            yield DecodedFrame(number, self.decode(bytes(frame)))
