"""What passes between an evaluation's driver and its workers. An item is an image or a clip."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from vcm.core.types import Point, Prediction, Size
from vcm.data.categories import ClassMatch
from vcm.data.dataset import Item
from vcm.metrics.metric import Tally
from vcm.report.results import Seconds

OWN_SCALE = "network"
"""As a point's `scale`: each image is coded at the scale at which the network sees it."""
UNCOMPRESSED = -1
"""As a step's codec. Its point 0 is the original, and any other is the seed of a little noise that is added to it."""


@dataclass(frozen=True)
class NetworkSetup:
    """A task network, and the classes that it is scored on. For the task picture, `spec` is None."""

    spec: str | None
    classes: ClassMatch = field(default_factory=lambda: ClassMatch({}, []))
    scale: int | str | None = None
    """The further scale that anchors get for large images: a percentage, or `OWN_SCALE` if the images differ."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build the same evaluator as the driver's."""

    task: str
    networks: tuple[NetworkSetup, ...]
    codecs: tuple[str, ...]
    device: str = "cpu"
    protocol: str = "coco"
    of_clips: bool = False
    keep_predictions: bool = False
    codes_only: tuple[int, ...] = ()
    """Load no network, and only fill the cache with the streams of the codecs of these numbers."""
    scored_ages: tuple[int, int, int] | None = None
    """Score only some frames of a clip: an intra period, and the first and the last age within it."""
    run: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)
    """Stamps what commands and plug-ins make, since they may have changed by the next run."""


class Step(NamedTuple):
    """One measurement of an item, by the numbers of a codec, its operating point and a task network."""

    codec: int
    point: int
    network: int


@dataclass(frozen=True)
class Work:
    item: Item
    scales: Mapping[int, int]
    """For the number of each network that scores the item: the percentage at which it sees it."""
    survey: tuple[str, int] | None = None
    """A clip's digest and its number of frames, so that no worker has to read it through for them."""
    steps: tuple[Step, ...] = ()
    """If not all."""


@dataclass(frozen=True)
class Outcome:
    tally: Tally
    seconds: Seconds
    predictions: list[Prediction] | None = None


@dataclass(frozen=True)
class Failure:
    """In place of the outcome of a step that failed, or of the result of an item that cannot be read."""

    message: str


@dataclass(frozen=True)
class ItemResult:
    size: Size
    frames: int
    digests: dict[int, str]
    """For each network, of the pixels and the labels that were scored."""
    outcomes: dict[Step, Outcome | Failure]


Measured = ItemResult | Failure


def at_scale(point: Point, scale: int) -> Point:
    return {**point, "scale": scale} if point.get("scale") == OWN_SCALE else point
