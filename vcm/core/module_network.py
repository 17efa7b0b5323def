"""A plain `nn.Module` as a task network."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from vcm.core.class_names import name_classes
from vcm.core.errors import UsageError
from vcm.core.interfaces import PixelNetwork
from vcm.core.tensors import evaluating, tensor_digest
from vcm.core.types import Pixels, Prediction

_BEST = 5
_GREY = np.full((224, 224, 3), 128, np.uint8)


def _usual_transform(module: nn.Module) -> Callable[[Image.Image], Tensor]:
    """A timm model says how it wants its input. For any other, timm's defaults are ImageNet's usual ones."""
    from timm.data import create_transform, resolve_model_data_config

    if hasattr(module, "pretrained_cfg"):
        return create_transform(**resolve_model_data_config(module))
    return create_transform(224, interpolation="bilinear", crop_pct=224 / 256)


class Classifier(PixelNetwork):
    """An `nn.Module` from a batch of images to logits, for `vcm.infer` and `vcm.evaluate`.

    It runs in evaluation mode on the device where it is, and is left as it was.

    Args:
        module: Gives N x classes, or an object with such `logits`.
        classes: Their names. Without names, a thousand classes are ImageNet's, and others go by their numbers.
        transform: From a Pillow image to one sample. The default is a timm model's own, and for other modules
            ImageNet's: the short side scaled to 256, the central 224 x 224, and its mean and deviation.

    Example:
        >>> network = vcm.nn.Classifier(module, ["cat", "dog"], torchvision.transforms.ToTensor())
        >>> vcm.infer("photo.vcm", "classification", network=network)[0].label
    """

    task = "classification"

    def __init__(
        self,
        module: nn.Module,
        classes: Sequence[str] | None = None,
        transform: Callable[[Image.Image], Tensor] | None = None,
    ) -> None:
        self.module, self._transform = module, transform or _usual_transform(module)
        count = len(self._logits(_GREY))
        self.categories, self.category_aliases = name_classes(count, classes)

    def _logits(self, image: Pixels) -> Tensor:
        name, weight = type(self.module).__name__, next(self.module.parameters(), torch.zeros(()))
        batch = self._transform(Image.fromarray(image))[None].to(weight)
        try:
            with evaluating(self.module):
                output = self.module(batch)
        except (RuntimeError, TypeError, ValueError, AssertionError) as error:
            cause = str(error).strip().partition("\n")[0]
            advice = "vcm.nn.Classifier takes another transform"
            raise UsageError(f"{name} cannot take a batch of {tuple(batch.shape)} ({cause}); {advice}") from error
        logits = getattr(output, "logits", output)
        if not isinstance(logits, Tensor) or logits.ndim != 2 or len(logits) != 1 or logits.shape[1] < 2:
            found = f"a tensor of {tuple(logits.shape)}" if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
            raise UsageError(f"{name} gives {found}, not logits of N x classes; wrap it in a vcm.FunctionNetwork")
        return logits[0].float()

    def identity(self) -> dict[str, Any]:
        return {"class": type(self.module).__qualname__, "weights": tensor_digest(self.module.state_dict())}

    def move_to(self, device: str) -> None:
        if device != "cpu":  # That is only the default, and the module is the caller's.
            self.module.to(device)

    def predict_pixels(self, image: Pixels) -> list[Prediction]:
        scores, categories = self._logits(image).softmax(0).topk(min(_BEST, len(self.categories)))
        pairs = zip(categories.tolist(), scores.tolist(), strict=True)
        return [Prediction(category, self.categories[category], score) for category, score in pairs]
