"""The results of an evaluation, and their files: results.json, and samples.npz for the bootstrap."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from vcm.core.errors import VcmError
from vcm.core.options import describe
from vcm.core.types import Point
from vcm.data.text import read_json
from vcm.metrics.metric import Tally
from vcm.system.files import PathLike, digest, read_bytes, write_atomically

FORMAT = 1
RESULTS_FILE = "results.json"
SAMPLES_FILE = "samples.npz"
ANSWERS = "answers"
NOISE_LEVELS = 2


def results_file(path: PathLike) -> Path:
    return Path(path) / RESULTS_FILE if Path(path).is_dir() else Path(path)


def point_label(point: Point) -> str:
    return ",".join(
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in point.items()
    )


class Seconds(BaseModel):
    """Mean processor time an image or a frame, on one thread, from when the work was first done."""

    encode: float = 0.0
    decode: float = 0.0
    network: float = 0.0


class Measurement(BaseModel):
    """The rate and the scores at one operating point of a codec, over the whole set."""

    point: dict[str, int | float | str]
    bpp: float
    kbps: float | None = None
    """For clips."""
    metrics: dict[str, float | None]
    seconds: Seconds = Seconds()
    samples: Tally = Field(default={}, exclude=True, repr=False)
    """Each image's tally, with its `stream.bytes` and `stream.pixels`. Empty for imported curves."""

    model_config = {"arbitrary_types_allowed": True}


class Search(BaseModel):
    """How a curve's points were chosen, if not all of its codec's were measured."""

    points: int
    """That the codec has."""
    sample: int
    """The number of images on which all of them were measured."""
    within: float | None = None
    """If only the cheapest setting for this loss was sought, and no curve."""


class Curve(BaseModel):
    """One codec's measurements. `identity` holds its versions and weights, and is empty if the curve was imported."""

    spec: str
    name: str
    identity: dict[str, Any] = {}
    multiply_adds: tuple[int, int] | None = None
    """At the encoder and at the decoder, for a 640x480 image."""
    points: list[Measurement]
    search: Search | None = None

    @property
    def is_curve(self) -> bool:
        """A search for one setting leaves a few points near it, which say nothing of other rates."""
        return not (self.search and self.search.within)

    def rate_points(self, metric: str) -> list[tuple[float, float]]:
        """Each point's bits per pixel and its score by this metric, as `bd_rate` takes them."""
        values = [point.metrics.get(metric) for point in self.points]
        return [
            (point.bpp, np.nan if value is None else value) for point, value in zip(self.points, values, strict=True)
        ]


class DatasetRecord(BaseModel):
    name: str
    format: str
    protocol: str = "coco"
    images: int
    """Or clips, if there are `frames`."""
    frames: int = 0
    clips: list[str] = []
    digest: str
    """Of the pixels and the labels that were scored."""
    split: str | None = None
    found: str = ""
    """The format, split and counts, before any limit."""
    notes: list[str] = []
    model_labelled: bool = False
    classes: list[str] = []
    unmatched_classes: list[str] = []
    images_of_other_classes: int = 0
    unreadable: list[str] = []

    @property
    def extent(self) -> str:
        count = f"{self.images} {'clip' if self.frames else 'image'}{'s' * (self.images != 1)}"
        return f"{count}, {self.frames} frames" if self.frames else count


class NetworkRecord(BaseModel):
    spec: str
    identity: dict[str, Any]
    multiply_adds: int | None
    keys: list[str] = []
    """Those of its spec that say how it is fed and read."""


class ClassRecord(BaseModel):
    category: int
    """As the network numbers it."""
    name: str
    count: int
    """Of its labelled objects, or of its images."""
    uncompressed: float | None


class Panel(BaseModel):
    caption: str
    jpeg: str
    """In base 64."""
    boxes: list[tuple[str, float, float, float, float]] = []
    """A label, then x, y, width and height in fractions of the panel."""
    keypoints: list[tuple[float, float]] = []
    notes: list[str] = []
    spec: str | None = None
    """Of the codec. The report puts its label before the caption."""


class Example(BaseModel):
    name: str
    panels: list[Panel]


class Results(BaseModel):
    """One task on one data set by one task network, with a curve for each codec under test.

    Example:
        >>> results = vcm.Results.load("results")
        >>> {curve.spec: curve.rate_points(results.metrics[0]) for curve in results.curves}
    """

    format: int = FORMAT
    task: str
    metrics: list[str] = Field(min_length=1)
    """The first is the headline."""
    rate_unit: str = "bpp"
    dataset: DatasetRecord
    network: NetworkRecord | None = None
    uncompressed: Measurement | None = None
    chance: float = 0.0
    """The headline score that the predictions on the originals would get by luck."""
    classes: list[ClassRecord] = []
    """The most frequent first."""
    noise_floor: list[dict[str, float | None]] = []
    """For tracking: the metrics on the originals plus uniform noise of up to `NOISE_LEVELS` grey levels, by seed."""
    curves: list[Curve] = Field(min_length=1)
    examples: list[Example] = []
    within: float | None = None
    """The one loss that the report was asked about."""
    settings: dict[str, Any] = {}
    versions: dict[str, str] = {}
    samples_digest: str | None = None
    answers: Curve | None = None
    """The cost of sending the network's answers, measured unasked beside a codec that codes features."""
    failures: list[str] = []
    """The points that were left out because they failed on some image, and why."""
    unserved: list[str] = []
    """The codecs that serve only the run's other networks, and why."""
    other_networks: list["Results"] = []
    """With several tasks or networks, these are the first one's results, and here are those of the rest."""

    @property
    def by_network(self) -> list["Results"]:
        return [self, *self.other_networks]

    @property
    def shown_curves(self) -> list[Curve]:
        asked_for = any(curve.name == ANSWERS for curve in self.curves)
        return [*self.curves, self.answers] if self.answers and not asked_for else self.curves

    def save(self, folder: Path) -> None:
        """Write results.json and samples.npz into a folder, for `load` and `vcm report`."""
        for name, content in self.files().items():
            write_atomically(folder / name, content)

    def files(self) -> dict[str, bytes | str]:
        arrays: dict[str, Any] = {
            f"{curve_number}/{point_number}/{name}": column
            for curve_number, curve in enumerate(self._stored_curves())
            for point_number, point in enumerate(curve.points)
            for name, column in point.samples.items()
        }
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        self.samples_digest = digest(buffer.getvalue())
        return {SAMPLES_FILE: buffer.getvalue(), RESULTS_FILE: self.model_dump_json(indent=1) + "\n"}

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read the results that an evaluation stored.

        Args:
            path: Its folder, or its results.json.

        Returns:
            The results. Without the matching samples.npz, a report of them has no intervals and no scores by class.
        """
        file = results_file(path)
        content = read_json(file)
        version = content.get("format") if isinstance(content, dict) else None
        if version != FORMAT:
            raise VcmError(f"{file}: results format {version}, but this vcm reads format {FORMAT}")
        try:
            results = cls.model_validate(content)
        except ValidationError as error:
            raise VcmError(f"{file}: {describe(error)}") from error
        samples = file.with_name(SAMPLES_FILE)
        if samples.exists() and digest(data := read_bytes(samples)) == results.samples_digest:
            try:
                results._attach(data)
            except (zipfile.BadZipFile, ValueError, IndexError) as error:
                raise VcmError(f"{samples}: does not fit {file.name}") from error
        return results

    def _stored_curves(self) -> list[Curve]:
        """The originals' results come last, where files that lack them have nothing."""
        originals = [Curve(spec="", name="", points=[one.uncompressed]) for one in self.by_network if one.uncompressed]
        return [*(curve for results in self.by_network for curve in results.curves), *originals]

    def _attach(self, data: bytes) -> None:
        curves = self._stored_curves()
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            for key in arrays:
                curve, point, name = key.split("/")
                curves[int(curve)].points[int(point)].samples[name] = arrays[key]
