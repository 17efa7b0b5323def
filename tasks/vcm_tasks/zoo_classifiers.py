"""Any timm classifier, and the wrapper that torchvision's classifiers share with them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import timm
import torch
from PIL import Image
from pydantic import PositiveInt
from timm.data import resolve_model_data_config
from torch import Tensor, nn

from vcm.core.class_names import name_classes
from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.losses import relative_error
from vcm.core.tensors import freeze, to_batch
from vcm.core.types import Features, Pixels, Size
from vcm.data.text import read_names
from vcm_tasks.classifier import Classifier
from vcm_tasks.cutting import Cut
from vcm_tasks.framing import Framing
from vcm_tasks.reduced_precision import Precision, computing_in, store_in
from vcm_tasks.zoo_weights import HUB, RANDOM, first_line, from_hub, load_state, read_state, seeded


class ZooClassifier(Classifier):
    """With `distil_at`, the tail ends at that module, and training matches its output in place of the logits.

    An early split needs this. Through many layers, the logits' gradient is nearly all noise.
    """

    def __init__(
        self,
        model: nn.Module,
        split: str | None,
        framing: Framing,
        normalisation: tuple[Sequence[float], Sequence[float]],
        names: Sequence[str] | None,
        precision: Precision = "float32",
        distil_at: str | None = None,
    ) -> None:
        self.module, self.side, self._framing, self._precision = model, framing.side, framing, precision
        self.mean, self.deviation = ([255 * value for value in values] for values in normalisation)
        freeze(model)
        with torch.no_grad():
            try:
                count = model(torch.zeros(1, 3, self.side, self.side)).shape[1]
            except (RuntimeError, AssertionError) as error:
                raise UsageError(f"this network cannot take size={self.side}: {first_line(error)}") from error
            self._cut = Cut(model, self.side, split)
            self._rest = Cut(model, self.side, distil_at) if distil_at else None
        if self._rest and self._rest.position <= self._cut.position:
            raise UsageError(f"distil_at={distil_at} must come after the split, {self._cut.name}")
        store_in(precision, model)
        self.categories, self.category_aliases = name_classes(count, names)
        self.feature_shapes = {f"{self._cut.name}/{key}": shape for key, shape in self._cut.shapes.items()}

    def identity(self) -> dict[str, Any]:
        preprocessing = [*self._framing.describe(), *self.mean, *self.deviation]
        distilled = {"distil_at": self._rest.name} if self._rest else {}
        return {**super().identity(), "split": self._cut.name, "preprocessing": preprocessing, **distilled}

    def source_region(self, source: Size) -> tuple[float, float, float, float]:
        return self._framing.region(source)

    def preprocess(self, image: Pixels) -> Tensor:
        return self.normalise(to_batch(self._framing.of(image)))

    def front(self, batch: Tensor) -> Features:
        with computing_in(self._precision, batch):
            return {f"{self._cut.name}/{key}": value.float() for key, value in self._cut.front(batch).items()}

    def tail(self, features: Features) -> Features:
        maps = {name.rpartition("/")[2]: value for name, value in features.items()}
        with computing_in(self._precision, maps["map"]):
            if self._rest:
                return {key: value.float() for key, value in self._cut.tail_until(maps, self._rest).items()}
            logits = self._cut.tail(maps).float()
        return {"last": logits[:, None, :, None], "logits": logits}

    def _logits(self, outputs: Features) -> Tensor:
        if self._rest is None:
            return outputs["logits"]
        with computing_in(self._precision, outputs["map"]):
            return self._rest.tail(outputs).float()

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        if self._rest is None:
            return super().distillation_loss(outputs, teacher)
        return relative_error(outputs["map"], teacher["map"])


def _stock_config(name: str) -> Any:
    if not timm.is_model(name):
        raise UsageError(unknown("timm model", name, timm.list_models()))
    try:
        return timm.get_pretrained_cfg(name)
    except RuntimeError as error:
        tagged = timm.list_pretrained(f"{name.partition('.')[0]}.*")
        raise UsageError(unknown("timm model", name, tagged)) from error


def _from_file(name: str, path: str, options: dict[str, Any], sized: dict[str, Any]) -> nn.Module:
    """The file's position embeddings may be for the size that is asked for, or for the model's usual one."""
    state = read_state(Path(path))
    model: Any = timm.create_model(name, **options, **sized)
    try:
        load_state(model, state, path)
    except VcmError:
        if not sized or not hasattr(model, "set_input_size"):
            raise
        model = timm.create_model(name, **options)
        load_state(model, state, path)
        model.set_input_size(img_size=(sized["img_size"],) * 2)
    return model


def timm_network(
    name: str,
    split: str | None = None,
    weights: str = HUB,
    classes: Path | None = None,
    size: PositiveInt | None = None,
    precision: Precision = "float32",
    distil_at: str | None = None,
) -> ZooClassifier:
    stock = _stock_config(name)
    names = read_names(classes) if classes else None
    options: dict[str, Any] = {"num_classes": len(names)} if names else {}
    sized: dict[str, Any] = {"img_size": size} if size and stock and stock.fixed_input_size else {}
    with seeded():
        if weights == HUB:
            where = f"model.safetensors of timm/{name} from the Hugging Face hub"
            model = from_hub(f"timm:{name}", lambda: timm.create_model(name, pretrained=True, **sized), where)
        elif weights == RANDOM:
            model = timm.create_model(name, **options, **sized)
        else:
            model = _from_file(name, weights, options, sized)
    data = resolve_model_data_config(model)
    side = size or data["input_size"][-1]
    framing = Framing(
        side,
        math.floor(side / data["crop_pct"]),
        Image.Resampling[data["interpolation"].upper()],
        data["crop_mode"],
        tuple(round(255 * value) if data["crop_mode"] == "border" else 0 for value in data["mean"]),
    )
    return ZooClassifier(model, split, framing, (data["mean"], data["std"]), names, precision, distil_at)
