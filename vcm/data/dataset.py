"""A set of images with labels, whatever format it came in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from vcm.core.types import Pixels, Size
from vcm.data.images import read_image
from vcm.data.samples import SampleRange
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
    keypoints: Sequence[float] | None = None
    """x, y and visibility of each point in turn, in the units of `bbox`. 0 is not labelled, 1 hidden, 2 visible."""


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
    """Open Images and LVIS: the categories whose presence or absence someone checked in this image."""
    not_exhaustive: frozenset[int] = frozenset()
    """LVIS: the categories of which the image shows more objects than are labelled."""
    keypoint_sigmas: tuple[float, ...] = ()
    """Pose only: each keypoint's tolerance in the object keypoint similarity, if the labels state them."""
    label_map: Path | None = None
    """Semantic segmentation only: an image of class indices."""
    sample_id: str | None = None
    """FiftyOne only."""
    clip: Clip | None = None
    """If the item is a whole clip and not an image."""
    unscored: Sequence[Instance] = ()
    """MOTChallenge only: boxes that are neither scored nor distractors, but compete with those for a detection."""
    sample_range: SampleRange | None = None
    """The values of a deep image that become black and white."""
    upright: bool = True
    """Whether the labels are for the image as its EXIF orientation turns it, and not as it is stored."""
    stored_colours: bool = False
    """Whether the image's colour profile is passed over, and not converted to sRGB."""

    def renumbered(self, numbers: Mapping[int, int]) -> "Item":
        """With other category numbers, and without the categories that have none."""
        return replace(
            self,
            category=None if self.category is None else numbers.get(self.category),
            instances=[
                replace(one, category=numbers[one.category]) for one in self.instances if one.category in numbers
            ],
            verified=None if self.verified is None else frozenset(numbers[n] for n in self.verified if n in numbers),
            not_exhaustive=frozenset(numbers[n] for n in self.not_exhaustive if n in numbers),
        )

    def read(self) -> Pixels:
        return read_image(self.path, self.size, self.sample_range, self.upright, self.stored_colours)


@dataclass(frozen=True)
class Dataset:
    name: str
    format: str
    items: Sequence[Item]
    categories: Mapping[int, str] = field(default_factory=dict)
    """Empty where the labels are the network's own class indices."""
    protocol: str = "coco"
    """How detections are scored: `coco`, `lvis` or `open-images`."""
    split: str | None = None
    indices: Mapping[str, int] = field(default_factory=dict)
    """Each name's place in the class list, if the labels are such places. A network without names goes by them."""
    notes: Sequence[str] = ()
    """What a reader of the results should know: what was left out, and what was assumed."""

    @property
    def labelled(self) -> bool:
        return self.format not in ("images", UNLABELLED_CLIPS)

    def ignoring(self, name: str) -> "Dataset":
        """The objects of this class become regions in which no detection counts."""
        kept = {number: own for number, own in self.categories.items() if own.casefold() != name.casefold()}

        def spread(one: Instance) -> list[Instance]:
            return [one] if one.category in kept else [replace(one, category=number, crowd=True) for number in kept]

        items = [replace(item, instances=[new for one in item.instances for new in spread(one)]) for item in self.items]
        return replace(self, items=items, categories=kept)

    def describe(self) -> str:
        """Such as `yolo labels, split val: 128 images, 929 objects, 71 classes`. Crowds are not counted."""
        objects = [one for item in self.items for one in item.instances if not one.crowd]
        used = ({one.category for one in objects} | {item.category for item in self.items}) - {None}
        kind = "clip" if any(item.clip for item in self.items) else "image"
        counts = [counted(len(self.items), kind)]
        counts += [counted(number, noun) for number, noun in ((len(objects), "object"), (len(used), "class")) if number]
        found = f"{self.format} labels" if self.labelled else "no labels"
        return f"{found}{f', split {self.split}' if self.split else ''}: {', '.join(counts)}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 'es' if noun.endswith(('s', 'x')) else 's'}"


def left_out_note(names: Sequence[str], noun: str, why: str) -> list[str]:
    """No note if there are no names."""
    return [f"left out: {counted(len(names), noun)} {why}, such as {name}" for name in names[:1]]
