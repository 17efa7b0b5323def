"""The two interfaces that carry everything, a network and a codec, and the tracker that clips add."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from vcm.core.errors import UsageError
from vcm.core.types import Decoded, Features, Pixels, Point, Prediction, Size

if TYPE_CHECKING:
    from torch import Tensor, nn

    from vcm.data.video.reader import Clip

FRAMES_ALONE = "each frame alone"


class FeatureShape(NamedTuple):
    channels: int
    stride: int


class Compute(NamedTuple):
    """Multiply-adds for one image: from pixels to bytes, and from bytes to predictions or to a picture."""

    encoder: int
    decoder: int


class DecodedFrame(NamedTuple):
    number: int
    """Counts from 1."""
    decoded: Decoded
    step: int = 1
    """The distance between coded frames, if the codec skips some."""


class Targets(NamedTuple):
    """One training crop's labels, in its own pixels and the network's category ids."""

    categories: list[int]
    corners: Tensor
    """One row an object. Empty for classification."""
    masks: Tensor | None = None


class Traceable(NamedTuple):
    """A network under torch, in which fine-tuning finds the features to match."""

    run: Callable[[Tensor], object]
    """Takes a batch of RGB crops in 0..255, at the scale that the network sees. Its result is not used."""
    weights: Mapping[str, Tensor]
    """Their names are the names of its layers."""
    size: Size
    """One at which it surely runs."""


class Network(ABC):
    """Anything that makes predictions, which is all that an evaluation needs of a task network."""

    task: str
    """`classification`, `detection`, `segmentation`, `semantic`, `pose` or `retrieval`."""
    categories: Mapping[int, str]
    category_aliases: Mapping[str, int] = MappingProxyType({})
    """Other names by which datasets know the categories."""
    made_from: str | None = None
    """Its spec, if it was built from one."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Everything that decides the predictions. Caches are keyed by it."""

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """Its `identity`, wherever it is split. That takes longer to work out than a prediction does."""
        return {key: value for key, value in self.identity().items() if key not in ("split", "distil_at")}

    @abstractmethod
    def predict(self, decoded: Decoded, source: Size) -> list[Prediction]:
        """Predictions in source pixels, best first. A stream that holds the answers gives just those."""

    def serves(self, task: str) -> bool:
        """Masks and keypoints come with boxes, and boxes can be tracked."""
        has_boxes = self.task in ("detection", "segmentation", "pose")
        return task == self.task or (has_boxes and task in ("detection", "tracking"))

    def seen_size(self, source: Size) -> Size:
        """The size to which the network scales a whole image, before it crops or pads."""
        return source

    def move_to(self, device: str) -> None:  # noqa: B027
        """Run on this torch device from now on, if the network can choose."""

    def multiply_adds(self, image: Pixels) -> int | None:
        """For one prediction, if they can be counted."""
        return None

    def traceable(self) -> Traceable | None:
        """The network under torch, if it can be differentiated."""
        return None

    def in_halves(self) -> TaskNetwork | None:
        """The network as a front and a tail, if it can be split."""
        return None


class PixelNetwork(Network):
    """A task network that is not split, and so reads nothing but pictures.

    Example:
        >>> class Brightness(vcm.PixelNetwork):
        ...     task, categories = "classification", {0: "night", 1: "day"}
        ...
        ...     def identity(self):
        ...         return {"version": 1}
        ...
        ...     def predict_pixels(self, image):
        ...         day = int(image.mean() > 80)
        ...         return [vcm.Prediction(day, self.categories[day], 1.0)]
    """

    @abstractmethod
    def predict_pixels(self, image: Pixels) -> list[Prediction]:
        """Predictions in the image's pixels, best first."""

    def predict(self, decoded: Decoded, source: Size) -> list[Prediction]:
        if isinstance(decoded, list):
            return decoded
        if isinstance(decoded, dict):
            raise UsageError("this network reads only pictures, and the stream holds another network's features")
        if decoded.shape[1::-1] != source:
            import numpy as np
            from PIL import Image

            decoded = np.array(Image.fromarray(decoded).resize(source, Image.Resampling.BICUBIC))
        return self.predict_pixels(decoded)


class TaskNetwork(Network):
    """A frozen network, split in two::

    pixels -> preprocess -> front -> features -> tail -> outputs -> predictions
    """

    feature_shapes: Mapping[str, FeatureShape]
    module: nn.Module
    """Holds every weight, so that the network can be hashed and moved between devices."""

    @abstractmethod
    def input_size(self, source: Size) -> Size:
        """The size of the tensor that `preprocess` makes from an image of this size."""

    def content_size(self, source: Size) -> Size:
        """The top-left part of that tensor which holds the image and not padding."""
        return self.input_size(source)

    def source_region(self, source: Size) -> tuple[float, float, float, float]:
        """The corners of the part of the image that the network sees."""
        return 0, 0, source.width, source.height

    def seen_size(self, source: Size) -> Size:
        left, top, right, bottom = self.source_region(source)
        width, height = self.content_size(source)
        return Size(round(width * source.width / (right - left)), round(height * source.height / (bottom - top)))

    @abstractmethod
    def preprocess(self, image: Pixels) -> Tensor:
        """Resize, pad and normalise an image into a batch of one."""

    @abstractmethod
    def normalise(self, rgb: Tensor) -> Tensor:
        """Turn a batch of RGB crops in 0..255 into network input, at the size they have."""

    @abstractmethod
    def front(self, batch: Tensor) -> Features:
        """Run the layers before the split."""

    @abstractmethod
    def tail(self, features: Features) -> Features:
        """Run the layers after the split, differentiably."""

    @abstractmethod
    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        """Turn the outputs for one image into predictions in source pixels, best first."""

    @abstractmethod
    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        """How far each sample's outputs are from those on uncompressed features."""

    def class_loss(self, outputs: Features, teacher: Features, categories: Collection[int]) -> Tensor:
        """The distillation loss when only some categories matter."""
        return self.distillation_loss(outputs, teacher)

    def label_loss(self, outputs: Features, targets: Sequence[Targets], categories: Collection[int]) -> Tensor | None:
        """The task's own loss for each sample, or None if this network can only be distilled."""
        return None

    def identity(self) -> dict[str, Any]:
        from vcm.core.tensors import tensor_digest

        return {"class": type(self).__qualname__, "weights": tensor_digest(self.module.state_dict())}

    def move_to(self, device: str) -> None:
        self.module.to(device)

    def traceable(self) -> Traceable:
        weights, size = dict(self.module.named_parameters()), self.input_size(Size(640, 640))
        return Traceable(lambda rgb: self.tail(self.front(self.normalise(rgb))), weights, size)

    def in_halves(self) -> TaskNetwork:
        return self

    def multiply_adds(self, image: Pixels) -> int | None:
        from vcm.core.tensors import count_multiply_adds

        return count_multiply_adds(lambda: self.predict(image, Size(image.shape[1], image.shape[0])))

    def predict(self, decoded: Decoded, source: Size) -> list[Prediction]:
        """Predict from pixels or from features at the split."""
        import torch

        if isinstance(decoded, list):
            return decoded
        device = next(self.module.parameters()).device
        with torch.no_grad():
            if isinstance(decoded, dict):
                features = {name: value.to(device) for name, value in decoded.items()}
            else:
                features = self.front(self.preprocess(decoded).to(device))
            return self.postprocess(self.tail(features), source)


class Codec(ABC):
    """Anything that turns an image into bytes, and those bytes alone into pixels, features or predictions.

    The constructor's typed keyword arguments are the keys of the codec's spec. A subclass needs `points`, `identity`,
    `encode` and `decode`. docs/plugins.md has a whole example.
    """

    codes_features = False
    """Whether `decode` gives features, as `prepare` may decide. Reports then show the cost of the answers too."""

    def prepare(self, task: str, network: Network | None) -> None:  # noqa: B027
        """Learn what the streams are for. Called once, before anything else.

        With several networks there is an instance for each, and those with equal identities share their streams.
        """

    @abstractmethod
    def points(self) -> list[Point]:
        """The operating points to measure."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Everything but the image and the point that decides the bytes and their decoding. Caches are keyed by it."""

    def decoder_identity(self) -> dict[str, Any]:
        """What changes the decoding but not the bytes, such as a post-filter.

        Keep it out of `identity`, and the codec reuses the cached streams.
        """
        return {}

    def points_at_scale(self, scale: int) -> list[Point]:
        """Further points, with `scale` in percent, for images so large that the network sees them below 25%."""
        return []

    @abstractmethod
    def encode(self, image: Pixels, point: Point) -> bytes:
        """Code an RGB array of height x width x 3 at one of `points`. The length of the result is the rate."""

    @abstractmethod
    def decode(self, data: bytes) -> Decoded:
        """Give pixels, features or predictions. The evaluation crops or scales pixels back to the source size."""

    def compute(self, image: Pixels) -> Compute | None:
        """Count multiply-adds, where that measure applies."""
        return None

    def clip_identity(self) -> dict[str, Any]:
        """As `identity`, for clips. A codec with inter coding replaces this and the next two methods."""
        return {**self.identity(), "configuration": FRAMES_ALONE}

    def encode_clip(self, clip: Clip, point: Point) -> bytes:
        """Code the frames of `clip.frames()` into one stream. By default each is coded alone."""
        coded = (self.encode(frame, point) for frame in clip.frames())
        return b"".join(len(data).to_bytes(4, "big") + data for data in coded)

    def decode_clip(self, data: bytes) -> Iterator[DecodedFrame]:
        """Give the coded frames in display order."""
        offset, number = 0, 0
        while offset < len(data):
            end, number = offset + 4 + int.from_bytes(data[offset : offset + 4], "big"), number + 1
            yield DecodedFrame(number, self.decode(data[offset + 4 : end]))
            offset = end


class AnswerCodec(Codec):
    """A codec of a network's predictions. The evaluation has those already, so the network need not run again."""

    @abstractmethod
    def pack(self, predictions: Sequence[Prediction], source: Size, point: Point) -> bytes: ...

    @abstractmethod
    def pack_clip(self, frames: Iterable[Sequence[Prediction]], source: Size, point: Point) -> bytes: ...


class StoredCodec(Codec):
    """A codec whose streams exist already, as files."""

    @abstractmethod
    def stored(self, name: str, source: Path, point: Point) -> bytes:
        """The stream for the image or clip of this name in its set, whose own file is `source`."""

    @abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Fail, before any work, unless each of these has its files."""

    @abstractmethod
    def decode_with(self, data: bytes, read: Callable[[Path], Pixels]) -> Pixels:
        """`read` turns an image file and maps its colours as the set's own images are."""

    def encode(self, image: Pixels, point: Point) -> bytes:
        raise UsageError("this codec only reads files that were coded before")


class Tracker(ABC):
    """Links detections over time. The constructor takes the number of updates a second."""

    @classmethod
    @abstractmethod
    def identity(cls) -> dict[str, Any]: ...

    @abstractmethod
    def update(self, detections: Sequence[Prediction]) -> list[Prediction]:
        """The next frame's detections that belong to a track, with their `track_id`."""

    @abstractmethod
    def miss(self, frames: int) -> None:
        """Let this many updates pass unseen."""
