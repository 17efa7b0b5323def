"""The interface that every layer implements, for images and clips alike. An image is a clip's first frame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader, Payload
from vcm.codec.blocks.tiles import Tile
from vcm.codec.layers.table import LayerKind, imported
from vcm.codec.model import Model, Weights
from vcm.core.boxes import Box
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import Network
from vcm.core.types import Decoded, Pixels, Size

T = TypeVar("T")
LookName = Literal["upscale", "denoise", "sharp"]
DecoderName = Literal["fast", "best"]
DecoderChoice = Literal[DecoderName, "picture"]

MAX_EFFORT = 10


@dataclass(frozen=True)
class EncoderOptions:
    """The encoder's choices that a decoder never learns."""

    view: int | Network | None = None
    """The least long side that the base must keep, or the network whose input decides that. None keeps all."""
    regions: Callable[[Pixels], Sequence[Box] | None] | None = None
    """Finds the boxes on which the base spends its bits."""
    effort: int = 0
    task: str | None = None
    """What a feature layer's effort is spent for, if not for its own network's task."""
    fps: float = 0
    """Of the frames that are coded, in a clip."""


@dataclass(frozen=True)
class DecoderOptions:
    """The decoder's choices. No stream depends on them."""

    look: LookName | None = None
    window: Tile | None = None
    """The only part of the picture that has to be right."""
    unfiltered: bool = False
    skip_head: bool = False
    always_head: bool = False
    """By default a head reads the base only at the qualities where it does better than the base's picture."""
    decoder: DecoderName | None = None
    """The base's machine decoder. By default it is the best for an image, and the fast one for a clip."""
    for_people: bool = False
    """Networks read the picture for people too, which can be as near to the source as they need."""


@dataclass
class InputFrame:
    """A frame to be coded, with what has been worked out about it. Rate control codes one frame many times."""

    pixels: Pixels
    _known: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]


class Route(NamedTuple):
    """How a layer serves a task."""

    network: Network
    read: Callable[[], Decoded]
    """Gives the network's input for the frame that the layer last decoded: features, or a picture.

    It may give the very same object again, if the frame has not changed.
    """
    head: Weights | None = None


class PeriodEncoder(Protocol):
    def add(self, frame: Pixels) -> None: ...

    def finish(self) -> bytes: ...


class LayerCodec(ABC):
    """Encodes or decodes one layer of one stream, and holds the latent of the last frame that it coded.

    `below` is the codec of the layer that this one depends on, which has always coded the same frame just before.
    Building one must be cheap, so weights are loaded on first use.
    """

    def __init__(
        self, model: Model, header: LayerHeader, size: Size, below: Any = None, options: EncoderOptions | None = None
    ) -> None:
        self.model, self.header, self.size, self.below = model, header, size, below
        self.quality, self.options = header.quality, options or EncoderOptions()

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        """The layers of this kind that a new stream gets, each naming the weights that will code it."""
        return [LayerHeader(kind, quality, model.current(kind.name).decoder_id if kind.weights else NO_DECODER)]

    @abstractmethod
    def encode(self, source: InputFrame, gap: int) -> bytes:
        """`gap` counts the frames since the last one that was coded, and is 0 for an intra frame."""

    @abstractmethod
    def decode(self, payload: bytes, gap: int) -> None:
        """Recover the latent. Bytes that no encoder could have written raise a `StreamError`."""

    def picture(self, options: DecoderOptions) -> Pixels:
        """The last frame at the source's size, if the layer's row says that it shows one."""
        raise StreamError(f"the {self.header.kind.name} layer holds no picture")

    def route(self, task: str, network: Network | None, options: DecoderOptions) -> Route | None:
        """How it serves the task, with this network or else with one of its own choice. None if it cannot."""
        return None

    def period_encoder(self, rate: Fraction) -> AbstractContextManager[PeriodEncoder] | None:
        """Takes the place of `encode` in a clip, for a layer that codes each intra period as a whole."""
        return None

    def frames(self, payload: Payload) -> Iterator[int]:
        """Decode a payload, and give each frame's number while that frame is the last one decoded."""
        self.decode(payload.data, payload.gap)
        yield payload.frame


def picture_reader(model: Model, task: str, network: Network | None) -> Network:
    """The network that was named, or else the task's stock network."""
    from vcm.core.registry import STOCK_NETWORKS

    if network is None and task not in STOCK_NETWORKS:
        raise UsageError(f"the task {task} has no stock network; name one to run on the picture")
    return network or model.network(STOCK_NETWORKS[task])


def open_codecs(
    model: Model, layers: Sequence[LayerHeader], size: Size, options: EncoderOptions | None = None
) -> list[LayerCodec]:
    """A codec for each layer. A layer must come after the one that it depends on."""
    codecs, by_name = [], dict[str | None, LayerCodec]()
    for layer in layers:
        codecs.append(imported(layer.kind.codec)(model, layer, size, by_name.get(layer.kind.depends_on), options))
        by_name[layer.kind.name] = codecs[-1]
    return codecs
