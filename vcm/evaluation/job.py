"""What passes between an evaluation's driver and its workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from vcm.core.errors import VcmError
from vcm.core.types import Point, Prediction, Size
from vcm.data.categories import ClassMatch
from vcm.data.dataset import Item
from vcm.metrics.metric import Tally
from vcm.report.results import Seconds

OWN_SCALE = "network"
"""As a point's `scale`: each image is coded at the scale at which the network sees it."""


@dataclass(frozen=True)
class Brief:
    """What one network is to judge. The picture task has a brief with no network."""

    network: str | None
    classes: ClassMatch = field(default_factory=lambda: ClassMatch({}, []))
    scale: int | str | None = None
    """The further scale that anchors get for large images: a percentage, or `OWN_SCALE` if the images differ."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build the same evaluator as the driver's."""

    task: str
    briefs: tuple[Brief, ...]
    codecs: tuple[str, ...]
    device: str = "cpu"
    protocol: str = "coco"
    model_labelled: bool = False
    keep_predictions: bool = False
    codes_only: bool = False
    """Load no network, and only fill the cache with the streams that need none."""
    scored_ages: tuple[int, int, int] | None = None
    """Score only some frames of a clip: an intra period, and the first and the last age within it."""


@dataclass(frozen=True)
class Work:
    item: Item
    scales: Mapping[int, int]
    """For the number of each brief that scores the item: the percentage at which its network sees it."""


@dataclass(frozen=True)
class Outcome:
    """One image at one operating point, or uncompressed."""

    tally: Tally
    seconds: Seconds
    predictions: list[Prediction] | None = None


@dataclass(frozen=True)
class Failure:
    """In place of an outcome, when the point failed on the image."""

    message: str

    @classmethod
    def of(cls, item: Item, error: Exception) -> "Failure":
        cause = str(error) if isinstance(error, VcmError) else f"{type(error).__name__}: {error}"
        return cls(f"{item.name}: {' '.join(cause.split())}")


@dataclass(frozen=True)
class ImageResult:
    """One image or clip, as one network judged it."""

    digest: str
    size: Size
    uncompressed: Outcome | None
    coded: dict[int, list[Outcome | Failure]]
    """By the codec's number, then by point."""
    frames: int = 0
    """If it is a clip."""
    noisy: list[Outcome] = field(default_factory=list)
    """For tracking: uncompressed, with a little noise of each seed."""


@dataclass(frozen=True)
class Unreadable:
    message: str


Measured = dict[int, ImageResult] | Unreadable
"""What comes of a piece of work, by the number of each brief."""


def at_scale(point: Point, scale: int) -> Point:
    return {**point, "scale": scale} if point.get("scale") == OWN_SCALE else point
