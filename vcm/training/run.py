"""Training from a config file."""

import os
from typing import Any

import torch
from pydantic import ValidationError

from vcm.data.text import read_yaml
from vcm.errors import VcmError, unknown
from vcm.files import PathLike
from vcm.options import describe
from vcm.registry import lookup, names
from vcm.tensors import checked_device
from vcm.training.loop import History, Trainer


def train(config: PathLike, *, progress: bool = True, **overrides: Any) -> History:
    """Run the recipe of a YAML config, resuming from its checkpoint if there is one. Keywords replace its keys."""
    values = read_yaml(config) | overrides
    name = str(values.get("recipe", ""))
    if name not in names("recipe"):
        raise VcmError(f"{config}: {unknown('recipe', name, names('recipe'))}")
    recipe_class = lookup("recipe", name)
    try:
        settings = recipe_class.settings_class.model_validate(values)
    except ValidationError as error:
        raise VcmError(f"{config}: {describe(error)}") from error
    checked_device(settings.device)
    if settings.device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
    torch.manual_seed(settings.seed)
    return Trainer(recipe_class(settings), progress).run()
