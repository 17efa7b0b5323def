"""Training from a config file."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from vcm.core.errors import VcmError, unknown
from vcm.core.registry import lookup, names
from vcm.core.tensors import checked_device
from vcm.data.configs import load_settings
from vcm.data.text import read_yaml
from vcm.evaluation.config import EvalConfig
from vcm.evaluation.run import evaluate_dataset
from vcm.report.results import Results
from vcm.system.files import PathLike, refuse_overwriting
from vcm.training.loop import Trainer
from vcm.training.recipe import Recipe, ReportPlan, TrainingSettings
from vcm.training.verdict import Verdict


@dataclass(frozen=True)
class Trained:
    output: Path
    steps: int
    validations: list[dict[str, float]]
    report: Path | None
    """The folder of the report on held-out images, if one was made."""
    verdict: Verdict | None = None
    """For fine-tuning."""


def train(config: PathLike, *, progress: bool = True, **overrides: Any) -> Trained:
    """Run the recipe of a YAML config, resuming from its checkpoint if there is one. Keywords replace its keys."""
    values = read_yaml(config) | overrides
    name = str(values.get("recipe", ""))
    if name not in names("recipe"):
        raise VcmError(f"{config}: {unknown('recipe', name, names('recipe'))}")
    recipe_class = lookup("recipe", name)
    build = getattr(recipe_class, "build", recipe_class)
    return run_recipe(build, load_settings(recipe_class.settings_class, config, overrides), progress)


def run_recipe(recipe_class: Callable[[Any], Recipe[Any]], settings: TrainingSettings, progress: bool) -> Trained:
    checked_device(settings.device)
    if settings.device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
    for path in settings.inputs():
        refuse_overwriting(path, settings.output)
    torch.manual_seed(settings.seed)
    recipe = recipe_class(settings)
    history = (trainer := Trainer(recipe, progress)).run()
    if int(os.environ.get("RANK", "0")):
        return Trained(settings.output, history.step, history.validations, None)
    plan = recipe.report_plan() if settings.report else None
    results = _evaluated(plan, settings, progress) if plan else None
    verdict = recipe.conclude(results)
    trainer.finish()
    return Trained(settings.output, history.step, history.validations, settings.report if plan else None, verdict)


def _evaluated(plan: ReportPlan, settings: TrainingSettings, progress: bool) -> Results:
    assert settings.report is not None
    config = EvalConfig(
        task=plan.task,
        data=plan.dataset.name,
        codecs=plan.codecs,
        anchor=plan.codecs[0],
        network=plan.network,
        classes=list(plan.classes),
        output=settings.report,
        device=settings.device,
    )
    return evaluate_dataset(config, plan.dataset, progress)
