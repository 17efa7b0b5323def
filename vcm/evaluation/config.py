"""What an evaluation is asked to do. A YAML config has the same keys."""

from pathlib import Path
from typing import Any

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from vcm.core.errors import unknown
from vcm.core.options import split_commas
from vcm.core.registry import TASKS, is_object
from vcm.data.dataset import Dataset
from vcm.data.labels.formats import open_dataset
from vcm.report.options import ReportOptions


class EvalConfig(ReportOptions):
    task: str
    """Or several, with commas or as a list."""
    data: str
    codecs: list[str] = Field(min_length=1)
    output: Path
    images: Path | None = None
    split: str | None = None
    format: str | None = None
    """The label format, if the data has several."""
    sample_range: tuple[float, float] | None = None
    """The values of deep samples that become black and white."""
    stored_colours: bool = False
    """Pass over images' colour profiles, as COCO's and MPEG's own tools do, and do not convert them to sRGB."""
    network: str | list[str] | None = None
    """With several, each reads the same streams."""
    classes: list[str] = []
    class_map: dict[str, str] = {}
    limit: PositiveInt | None = None
    quick: bool = False
    """Measure a large grid on a sample, and on the whole set only points that span its front."""
    within: PositiveFloat | None = None
    """Seek only each codec's cheapest setting that scores within so many points of uncompressed."""
    frames: PositiveInt | None = None
    """Use only the first frames of each clip."""
    fps: float | str | None = None
    """The frame rate of clips that do not state one. It also makes a folder of images a clip."""
    analysis_fps: PositiveFloat | None = None
    """Keep only every so many frames of each clip, which leaves about this rate. No codec sees the others."""
    examples: NonNegativeInt = 3
    include: list[Path] = []
    """Earlier results on the same images, whose curves join the report without being measured again."""
    cache: Path | None = None
    """Where streams and predictions are kept, if not in the user's cache folder."""
    workers: PositiveInt | None = None
    device: str = "cpu"
    ray: str | None = None
    perceptual: bool = False
    """Add LPIPS to the task picture. It fetches VGG-16's weights."""
    write_back: str | None = None
    """FiftyOne only: the prefix of the fields that receive each codec's predictions and bits."""

    @property
    def tasks(self) -> list[str]:
        return self.task.split(",")

    @property
    def networks(self) -> list[str]:
        named = [self.network] if isinstance(self.network, str) else self.network or []
        return list(dict.fromkeys(filter(None, named)))

    @property
    def specs(self) -> list[str]:
        return [*self.codecs, *self.networks]

    @property
    def has_objects(self) -> bool:
        return any(is_object(kind, spec) for kind in ("codec", "network") for spec in self.specs)

    def open_dataset(self, task: str | None = None) -> Dataset:
        choices = self.model_dump(include={"split", "format", "sample_range", "stored_colours"})
        return open_dataset(self.data, task or self.tasks[0], self.images, self.fps, **choices)

    def open_datasets(self) -> dict[str, Dataset]:
        """By task, since the task decides which labels are read."""
        return {task: self.open_dataset(task) for task in self.tasks}

    @field_validator("network")
    @classmethod
    def _one_as_text(cls, value: str | list[str] | None) -> str | list[str] | None:
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    @field_validator("task", mode="before")
    @classmethod
    def _known_tasks(cls, value: Any) -> str:
        listed = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        tasks = dict.fromkeys(split_commas(listed.lower()))
        for task in tasks:
            if task not in TASKS:
                raise ValueError(unknown("task", task, TASKS))
        return ",".join(tasks)

    @field_validator("data", "split", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, Path | int) else value

    @field_validator("codecs", "include", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value

    _split_classes = field_validator("classes", mode="before")(split_commas)
