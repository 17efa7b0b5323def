"""The interface of a codec that sends a network's answers."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

from vcm.core.interfaces import Codec
from vcm.core.types import Point, Prediction, Size


class AnswerCodec(Codec):
    """A codec of a network's predictions. The evaluation has those already, so the network need not run again."""

    @abstractmethod
    def pack(self, predictions: Sequence[Prediction], source: Size, point: Point) -> bytes: ...

    @abstractmethod
    def pack_clip(self, frames: Iterable[Sequence[Prediction]], source: Size, point: Point) -> bytes: ...
