"""What the training loop needs from a recipe, and the settings that every recipe has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator
from torch import Tensor, nn

from vcm.core.errors import VcmError
from vcm.core.options import Settings
from vcm.data.dataset import Dataset
from vcm.report.results import Results
from vcm.training.verdict import Verdict

Sample = TypeVar("Sample")


class Source(Settings):
    folder: Path
    weight: PositiveFloat = 1.0
    """How often each of its images is drawn, against those of other folders."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: Any) -> Any:
        return {"folder": value} if isinstance(value, str | Path) else value


class TrainingSettings(Settings):
    recipe: str
    data: list[Source] = Field(min_length=1)
    output: Path
    """The weights file to write. Its checkpoint and log go beside it."""
    snapshot: Path | None = None
    """A small copy of the checkpoint, written at each validation. A run with no checkpoint resumes from it."""
    steps: PositiveInt
    minutes: PositiveFloat | None = None
    """A time budget. The schedule then follows whichever of steps and minutes runs out first."""
    batch: PositiveInt = 8
    reuse: PositiveInt = 1
    """How many times each prepared sample is trained on. Saves running the frozen network again."""
    learning_rate: PositiveFloat = 1e-3
    validation_images: PositiveInt = 200
    validate_every: PositiveInt = 1000
    start_from: Path | None = None
    seed: int = Field(0, ge=0)
    device: str = "cpu"
    report: Path | None = None
    """A folder for a rate-accuracy report on the validation images, for recipes that can make one."""

    @field_validator("data", "model", check_fields=False, mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple | None) else [value]

    def inputs(self) -> list[Path]:
        """Every path that the run reads, a recipe's own settings included."""
        values = [value for key, value in self if key not in ("output", "report", "snapshot")]
        entries = [entry for value in values for entry in (value if isinstance(value, list) else [value])]
        return [source.folder for source in self.data] + [entry for entry in entries if isinstance(entry, Path)]

    def check_report(self, task: str) -> None:
        """Refuse, before any training, a report that unlabelled photos cannot give."""
        if self.report and task == "retrieval":
            raise VcmError(
                f"{self.report}: a report on retrieval needs class labels, and held-out photos have none. "
                "Leave out `report`, and run `vcm eval` on labelled images afterwards"
            )


class ReportPlan(NamedTuple):
    """An evaluation on images that were not trained on. The first codec is the one to beat."""

    dataset: Dataset
    task: str
    network: str
    codecs: list[str]
    classes: Sequence[str] = ()


class Recipe(ABC, Generic[Sample]):
    """One thing to train. The constructor takes an instance of `settings_class`."""

    settings_class: ClassVar[type[TrainingSettings]]
    settings: TrainingSettings
    module: nn.Module
    """Everything that a checkpoint must hold. Parameters that require gradients are trained."""

    weight_decay = 0.0
    """For matrices. Long runs need it, or the weights grow and learning slows."""
    notes: Sequence[str] = ()
    """What the user should know of the data, shown before training."""
    milestones: Sequence[float] = ()
    """Shares of the run at which to validate as well, such as where one loss gives way to another."""

    @classmethod
    def build(cls, settings: Any) -> "Recipe[Any]":
        """A recipe may hand some of its settings to another class."""
        return cls(settings)  # type: ignore[call-arg]

    def pace(self, progress: float) -> tuple[float, float]:
        """The place in the learning rate's schedule, and a factor for the rate. Each stage may have its own."""
        return progress, 1.0

    def initialise(self) -> None:
        """Set starting weights from the data. Not called on resume."""

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> list[Sample]:
        """Prepare fresh training samples."""

    @abstractmethod
    def loss(self, batch: Sequence[Sample], progress: float) -> Tensor:
        """`progress` runs from 0 to 1 over the schedule."""

    @abstractmethod
    def validate(self) -> dict[str, float]:
        """Figures on images that are never trained on."""

    @abstractmethod
    def export(self) -> None:
        """Write the result to `settings.output`."""

    @torch.no_grad()
    def gather_statistics(self, batches: int) -> None:
        """Run the loss without learning, so that what it counts comes from the final weights."""
        random = np.random.default_rng(self.settings.seed)
        for _ in range(batches):
            self.loss(self.draw(self.settings.batch, random), 1.0)

    def report_plan(self) -> ReportPlan | None:
        return None

    def conclude(self, results: Results | None) -> Verdict | None:
        """Act on the report's results, if there is a report."""
        return None
