"""torchvision's classifiers, its detectors with a feature pyramid, and its semantic segmentation models."""

import inspect
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from pydantic import PositiveInt
from torch import Tensor
from torch.nn import functional as F
from torchvision import models
from torchvision.models.detection.image_list import ImageList

from vcm.core.errors import UsageError, unknown
from vcm.core.interfaces import TaskNetwork
from vcm.core.losses import class_divergence
from vcm.core.tensors import freeze, to_batch
from vcm.core.types import Features, Pixels, Prediction, Size
from vcm.data.images import size_of
from vcm.data.text import read_names
from vcm_tasks.cutting import Given, with_parts
from vcm_tasks.framing import Framing, standardised
from vcm_tasks.predictions import MIN_SCORE, semantic_predictions
from vcm_tasks.pyramid import ProbedNetwork, PyramidDetector
from vcm_tasks.torchvision_weights import model_from_file, model_from_hub
from vcm_tasks.zoo_classifiers import ZooClassifier
from vcm_tasks.zoo_weights import HUB, RANDOM, from_hub, seeded

_NOT_OBJECTS = ("__background__", "N/A", "no person")


class TorchvisionDetector(PyramidDetector):
    """`split=fpn` codes the pyramid; `split=backbone` codes the backbone's stages before it."""

    def __init__(self, model: Any, split: str, names: Sequence[str]) -> None:
        if not hasattr(model.backbone, "fpn"):
            raise UsageError("only torchvision detectors with a feature pyramid can be split")
        if split not in ("fpn", "backbone"):
            raise UsageError(unknown("split", split, ("fpn", "backbone")))
        self.module, self._model, self._split = model, model, split
        has_masks = hasattr(model, "roi_heads") and model.roi_heads.has_mask()
        has_keypoints = hasattr(model, "roi_heads") and model.roi_heads.has_keypoint()
        self.task = "segmentation" if has_masks else "pose" if has_keypoints else "detection"
        self.categories = {number: name for number, name in enumerate(names) if name not in _NOT_OBJECTS}
        getattr(model, "roi_heads", model).score_thresh = MIN_SCORE
        freeze(model)
        self.feature_shapes = self._probe_shapes()

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "size": [*self._model.transform.min_size, self._model.transform.max_size]}

    def content_size(self, source: Size) -> Size:
        scale = min(self._model.transform.min_size[-1] / min(source), self._model.transform.max_size / max(source))
        return Size(*(max(1, int(side * scale)) for side in source))

    def preprocess(self, image: Pixels) -> Tensor:
        content, padded = self.content_size(size_of(image)), self.input_size(size_of(image))
        resized = F.interpolate(self.normalise(to_batch(image)), content[::-1], mode="bilinear")
        return F.pad(resized, (0, padded.width - content.width, 0, padded.height - content.height))

    def normalise(self, rgb: Tensor) -> Tensor:
        return standardised(rgb)

    def front(self, batch: Tensor) -> Features:
        maps = self._model.backbone(batch) if self._split == "fpn" else self._model.backbone.body(batch)
        # The `pool` level is a subsampling of the one before, so it need not be coded.
        return {f"{self._split}{name}": x for name, x in maps.items() if name != "pool"}

    def tail(self, features: Features) -> Features:
        levels = OrderedDict((name.removeprefix(self._split), features[name]) for name in self.feature_shapes)
        if self._split == "backbone":
            levels = self._model.backbone.fpn(levels)
        elif type(self._model.backbone.fpn.extra_blocks).__name__ == "LastLevelMaxPool":
            levels["pool"] = F.max_pool2d(next(reversed(levels.values())), 1, 2)
        outputs = {f"level/{name}": x for name, x in levels.items()}
        if hasattr(self._model, "rpn"):
            outputs |= {
                f"objectness/{number}": x for number, x in enumerate(self._model.rpn.head(list(levels.values()))[0])
            }
        return outputs

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        levels = OrderedDict(
            (name.removeprefix("level/"), x) for name, x in outputs.items() if name.startswith("level/")
        )
        blank = next(iter(levels.values())).new_zeros(())
        images = ImageList(blank.expand(1, 3, *self.input_size(source)[::-1]), [self.content_size(source)[::-1]])
        transform = Given((images, None), self._model.transform.postprocess)
        rest = with_parts(self._model, backbone=Given(levels), transform=transform)
        (found,) = rest([blank.expand(3, source.height, source.width)])
        masks = found["masks"][:, 0] > 0.5 if "masks" in found else None
        keypoints = None
        if "keypoints" in found:
            keypoints = torch.cat([found["keypoints"][..., :2], found["keypoints_scores"].sigmoid()[..., None]], 2)
        return self._predictions(found["boxes"], found["scores"], found["labels"].tolist(), masks, keypoints)


class TorchvisionSemantic(ProbedNetwork):
    """Split after the backbone. Gives one prediction a class present, with its pixels as a mask."""

    task = "semantic"

    def __init__(self, model: Any, short_side: int, names: Sequence[str]) -> None:
        self.module, self._model, self._short_side = model, model, short_side
        self.categories = dict(enumerate(names))
        self.category_aliases = {"background": 0} if names[0] == "__background__" else {}
        freeze(model)
        self.feature_shapes = self._probe_shapes()

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "size": self._short_side}

    def input_size(self, source: Size) -> Size:
        return Size(*(side * self._short_side // min(source) for side in source))

    def preprocess(self, image: Pixels) -> Tensor:
        size = self.input_size(size_of(image))
        return self.normalise(F.interpolate(to_batch(image), size[::-1], mode="bilinear", antialias=True))

    def normalise(self, rgb: Tensor) -> Tensor:
        return standardised(rgb)

    def front(self, batch: Tensor) -> Features:
        return {name: x for name, x in self._model.backbone(batch).items() if name != "aux"}

    def tail(self, features: Features) -> Features:
        return {"logits": self._model.classifier(features.get("out", features))}

    def postprocess(self, outputs: Features, source: Size) -> list[Prediction]:
        confidence, classes = F.interpolate(outputs["logits"], source[::-1], mode="bilinear")[0].softmax(0).max(0)
        return semantic_predictions(self.categories, classes, confidence)

    def distillation_loss(self, outputs: Features, teacher: Features) -> Tensor:
        divergence = class_divergence(outputs["logits"], teacher["logits"]).mean((1, 2))
        return super().distillation_loss(outputs, teacher) + divergence


def torchvision_network(
    name: str,
    split: str | None = None,
    weights: str = HUB,
    classes: Path | None = None,
    size: PositiveInt | None = None,
    distil_at: str | None = None,
) -> TaskNetwork:
    modules = {"detection": models.detection, "semantic": models.segmentation, "classification": models}
    families = {member: family for family, module in modules.items() for member in models.list_models(module)}
    if (family := families.get(name)) is None:
        raise UsageError(unknown("torchvision model", name, families))
    if distil_at and family != "classification":
        raise UsageError("distil_at= applies only to classifiers")
    stock = models.get_model_weights(name).DEFAULT
    names = read_names(classes) if classes else stock.meta["categories"]
    options: dict[str, Any] = {"num_classes": len(names)}
    if "weights_backbone" in inspect.signature(models.get_model_builder(name)).parameters:
        options["weights_backbone"] = None
    if family == "detection" and size:
        options |= {"min_size": size, "max_size": size * 1333 // 800}
    preset = stock.transforms()
    if name.startswith("vit_") and weights != HUB:
        options["image_size"] = size or preset.crop_size[0]
    with seeded():
        if weights == HUB:
            model = from_hub(f"torchvision:{name}", lambda: model_from_hub(name, stock, options), stock.url)
        elif weights == RANDOM:
            model = models.get_model(name, weights=None, **options)
        else:
            model = model_from_file(name, weights, options)
    if family == "detection":
        return TorchvisionDetector(model, split or "fpn", names)
    if family == "semantic":
        if split not in (None, "backbone"):
            raise UsageError(unknown("split", str(split), ["backbone"]))
        return TorchvisionSemantic(model, size or preset.resize_size[0], names)
    side, resample = size or preset.crop_size[0], Image.Resampling[preset.interpolation.value.upper()]
    framing = Framing(side, side * preset.resize_size[0] // preset.crop_size[0], resample)
    return ZooClassifier(
        model, split, framing, (preset.mean, preset.std), names if classes else None, distil_at=distil_at
    )
