"""Any timm classifier, and the wrapper that torchvision's classifiers share with them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import timm
import torch
from PIL import Image
from pydantic import PositiveInt
from timm.data import resolve_model_data_config
from torch import Tensor, nn

from vcm.core.errors import UsageError, unknown
from vcm.core.tensors import freeze
from vcm.core.types import Features
from vcm.data.text import read_names
from vcm_tasks.classifier import Classifier
from vcm_tasks.cutting import Cut
from vcm_tasks.zoo_weights import HUB, RANDOM, from_hub, load_state, read_state, seeded


class ZooClassifier(Classifier):
    def __init__(
        self,
        model: nn.Module,
        split: str | None,
        side: int,
        crop_fraction: float,
        interpolation: str,
        normalisation: tuple[Sequence[float], Sequence[float]],
        names: Sequence[str] | None,
    ) -> None:
        self.module, self.side, self.crop_fraction = model, side, min(1.0, crop_fraction)
        self.resample = Image.Resampling[interpolation.upper()]
        self.mean, self.deviation = ([255 * value for value in values] for values in normalisation)
        freeze(model)
        with torch.no_grad():
            self._cut = Cut(model, side, split)
            self._name_classes(model(torch.zeros(1, 3, side, side)).shape[1])
        if names and len(names) != len(self.categories):
            raise UsageError(f"classes= names {len(names)} classes, but these weights give {len(self.categories)}")
        if names:
            self.categories, self.category_aliases = dict(enumerate(names)), {}
        self.feature_shapes = {f"{self._cut.name}/{key}": shape for key, shape in self._cut.shapes.items()}

    def identity(self) -> dict[str, Any]:
        preprocessing = [self.side, self.crop_fraction, self.resample.name, *self.mean, *self.deviation]
        return {**super().identity(), "split": self._cut.name, "preprocessing": preprocessing}

    def front(self, batch: Tensor) -> Features:
        return {f"{self._cut.name}/{key}": value for key, value in self._cut.front(batch).items()}

    def tail(self, features: Features) -> Features:
        logits = self._cut.tail({name.rpartition("/")[2]: value for name, value in features.items()})
        return {"last": logits[:, None, :, None], "logits": logits}


def timm_network(
    name: str,
    split: str | None = None,
    weights: str = HUB,
    classes: Path | None = None,
    size: PositiveInt | None = None,
) -> ZooClassifier:
    if not timm.is_model(name):
        raise UsageError(unknown("timm model", name, timm.list_models()))
    names = read_names(classes) if classes else None
    options: dict[str, Any] = {"num_classes": len(names)} if names else {}
    with seeded():
        if weights == HUB:
            where = f"model.safetensors of timm/{name} from the Hugging Face hub"
            model = from_hub(f"timm:{name}", lambda: timm.create_model(name, pretrained=True), where)
        else:
            model = timm.create_model(name, **options)
    if weights not in (HUB, RANDOM):
        load_state(model, read_state(Path(weights)), weights)
    data = resolve_model_data_config(model)
    side = size or data["input_size"][-1]
    return ZooClassifier(
        model, split, side, data["crop_pct"], data["interpolation"], (data["mean"], data["std"]), names
    )
