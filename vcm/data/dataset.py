"""A set of images with labels, whatever format it came in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vcm.core.types import Pixels, Size
from vcm.data.images import read_image
from vcm.data.video.reader import Clip

UNLABELLED_CLIPS = "clips"


@dataclass(frozen=True)
class Instance:
    """One labelled object. `bbox` is x, y, width, height in pixels, or in fractions if its item is `relative`."""

    category: int
    bbox: Sequence[float]
    area: float
    crowd: bool = False
    """A COCO crowd, an Open Images group-of box, or a MOTChallenge distractor."""
    segmentation: Any = None
    """COCO polygons or RLE, or the path of a mask image."""
    frame: int | None = None
    """In a clip, counting from 1."""
    track_id: int | None = None


@dataclass(frozen=True)
class Item:
    name: str
    path: Path
    size: Size | None = None
    """The size that the labels state, if they do."""
    category: int | None = None
    instances: Sequence[Instance] = ()
    relative: bool = False
    verified: frozenset[int] | None = None
    """Open Images only: the categories whose presence or absence someone checked in this image."""
    label_map: Path | None = None
    """Semantic segmentation only: an image of class indices."""
    sample_id: str | None = None
    """FiftyOne only."""
    clip: Clip | None = None
    """If the item is a whole clip and not an image."""

    def read(self) -> Pixels:
        return read_image(self.path, self.size)


@dataclass(frozen=True)
class Dataset:
    name: str
    format: str
    items: Sequence[Item]
    categories: Mapping[int, str] = field(default_factory=dict)
    """Empty where the labels are the network's own class indices."""
    protocol: str = "coco"
    """How detections are scored: `coco` or `open-images`."""

    @property
    def labelled(self) -> bool:
        return self.format not in ("images", UNLABELLED_CLIPS)
