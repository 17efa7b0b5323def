"""What all fine-tuning shares: its settings, and never ending with worse weights than it began with."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from vcm.codec.layers.interface import DecoderName
from vcm.core.errors import unknown
from vcm.core.options import parse_spec, split_commas
from vcm.core.registry import MACHINE_TASKS
from vcm.report.results import Results
from vcm.training.recipe import Recipe, Sample, TrainingSettings
from vcm.training.verdict import Verdict, verdict_on


class FinetuneSettings(TrainingSettings):
    recipe: str = "finetune"
    task: str = ""
    uses: Literal["machines"] | None = None
    """With `machines`, the base is tuned. Otherwise it is the task's feature layer."""
    network: str | None = None
    """For the base (default: the task's stock network)."""
    box_share: float = Field(0.6, ge=0, le=1)
    """For the base: the first part of the encoder's time, in which its importance map learns where the objects are."""
    decoder: DecoderName | None = None
    """For the base: the machine decoder to start from."""
    features: list[str] = []
    """For the base: the network's layers whose inputs are matched (default: the ends of its stages)."""
    split: str | None = None
    format: str | None = None
    sample_range: tuple[float, float] | None = None
    """The values of deep samples that become black and white (default: one range, chosen from all the images)."""
    classes: list[str] = []
    class_map: dict[str, str] = {}
    """The network's name for each class that the labels name differently."""
    tune: Literal["encoder", "decoder", "head", "both"] = "encoder"
    """`decoder` and `head` both name the server's end."""
    use_labels: bool = True
    label_weight: float = Field(0.15, gt=0, le=1)
    """For a feature layer: the labels' share of the loss. A few labels alone are soon overfitted."""
    model: list[Path] = []
    steps: PositiveInt = 10**9
    minutes: PositiveFloat | None = 10.0
    reuse: PositiveInt = 2
    learning_rate: PositiveFloat = 5e-4
    validate_every: PositiveInt = 400

    _split_lists = field_validator("classes", "features", mode="before")(split_commas)

    @model_validator(mode="before")
    @classmethod
    def _defaults_for_the_base(cls, values: Any) -> Any:
        on_base = isinstance(values, dict) and values.get("uses")
        return {"batch": 4, "reuse": 1, "validate_every": 500, "validation_images": 64, **values} if on_base else values

    @model_validator(mode="after")
    def _check_purpose(self) -> Self:
        if self.task not in ("", *MACHINE_TASKS):
            raise ValueError(unknown("task", self.task, MACHINE_TASKS))
        if not (self.task or (self.uses and self.network)):
            raise ValueError("name a task, or tune for machines and name a network")
        if self.network and not self.uses:
            raise ValueError("a feature layer has its own network; another one needs --for machines")
        if (self.decoder or self.features) and not self.uses:
            raise ValueError("decoder and features apply to the base, so they need --for machines")
        return self

    def inputs(self) -> list[Path]:
        """With the files that the network's spec may name, such as its weights."""
        return [*super().inputs(), *map(Path, parse_spec(self.network or "")[1].values())]


class TuningRecipe(Recipe[Sample]):
    settings_class = FinetuneSettings
    settings: FinetuneSettings

    @abstractmethod
    def has_improved(self) -> bool:
        """Whether any weights had a lower loss on the held-out images than the starting ones."""

    @abstractmethod
    def export_start(self) -> None:
        """Write the weights that the run began with, in the form of `export`."""

    def conclude(self, results: Results | None) -> Verdict:
        """Tuned weights that do not pay are replaced by the starting ones."""
        if not self.has_improved():
            verdict = Verdict(None, "Nothing was saved on the held-out images")
        elif results is None:
            return Verdict(None, "Tuning lowered the loss on the held-out images, but the task was not scored on them.")
        else:
            verdict = verdict_on(results)
        if verdict.saving:
            return verdict._replace(sentence=f"{verdict.sentence}.")
        self.export_start()
        return Verdict(None, f"{verdict.sentence}, so {self.settings.output} holds the weights that it began with.")
