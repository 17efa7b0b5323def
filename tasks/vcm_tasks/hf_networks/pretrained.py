"""A Transformers model beside its image processor, and what is asked of the two."""

import json
from collections.abc import Mapping
from typing import Any

from PIL import Image
from torch import Tensor

from vcm.core.errors import UsageError
from vcm.core.tensors import tensor_digest
from vcm.core.types import Pixels, Prediction, Size
from vcm.system.files import digest
from vcm_tasks.predictions import object_predictions
from vcm_tasks.reduced_precision import Precision

_NOT_A_CLASS = "N/A"
_CONVNEXT_WARPS_FROM = 384
_NOT_SETTINGS = ("_name_or_path", "transformers_version")


def _sides(size: Any) -> dict[str, int]:
    return {key: side for key, side in dict(size or {}).items() if side}


def pads(processor: Any) -> bool:
    """Whether it pads a single image. Without a `pad_size`, it pads only to the largest of a batch."""
    return bool(_sides(getattr(processor, "pad_size", None))) and getattr(processor, "do_pad", None) is not False


def stop_cropping(processor: Any) -> None:
    """Boxes and masks are wanted for the whole image. A model with a fixed input keeps the size that it was cut to."""
    if getattr(processor, "do_center_crop", False):
        processor.do_center_crop = False
        if "height" in _sides(processor.size):
            processor.size = processor.crop_size


class Pretrained:
    def __init__(self, model: Any, processor: Any, size: int | None, score: float | None, precision: Precision) -> None:
        self.model, self.processor, self.score, self.precision = model, processor, score, precision
        self.resized = size is not None
        if size:
            self._scale_to(size)

    def _scale_to(self, side: int) -> None:
        """All of the processor's sizes change in the proportion that makes the least of them this."""
        sizes = {key: _sides(getattr(self.processor, key, None)) for key in ("size", "crop_size", "pad_size")}
        if not sizes["size"]:
            raise UsageError("its processor has no size to change")
        crops = sizes["crop_size"] and getattr(self.processor, "do_center_crop", True)
        least = min(sizes["crop_size" if crops else "size"].values())
        for key, sides in sizes.items():
            if sides:
                scaled = {name: length * side // least for name, length in sides.items()}
                setattr(self.processor, key, type(getattr(self.processor, key))(**scaled))

    @property
    def names(self) -> dict[int, str]:
        return {index: name for index, name in sorted(self.model.config.id2label.items()) if name != _NOT_A_CLASS}

    def identity(self) -> dict[str, Any]:
        config = {key: value for key, value in self.model.config.to_dict().items() if key not in _NOT_SETTINGS}
        settings = json.dumps([config, self.processor.to_dict()], sort_keys=True, default=str)
        return {
            "class": type(self.model).__name__,
            "weights": tensor_digest(self.model.state_dict()),
            "settings": digest(settings.encode()),
            "min_score": self.score,
            "precision": self.precision,
        }

    def seen_size(self, source: Size) -> Size:
        sides = _sides(getattr(self.processor, "size", None)) if getattr(self.processor, "do_resize", False) else {}
        if "height" in sides and "width" in sides:
            return Size(sides["width"], sides["height"])
        crop = getattr(self.processor, "crop_pct", None)
        if crop and sides.get("shortest_edge", _CONVNEXT_WARPS_FROM) < _CONVNEXT_WARPS_FROM:
            return source.scaled(sides["shortest_edge"] / crop / min(source))
        lengths = {"shortest_edge": min(source), "longest_edge": max(source)}
        lengths |= {"max_width": source.width, "max_height": source.height}
        return source.scaled(min((side / lengths[key] for key, side in sides.items() if key in lengths), default=1))

    def inputs(self, image: Pixels, **options: Any) -> Mapping[str, Any]:
        return self.processor(images=[Image.fromarray(image)], return_tensors="pt", **options)

    def detections(self, outputs: Any, canvas: Size) -> list[Prediction]:
        """`canvas` is the network's whole input, padding included, in the image's pixels."""
        (found,) = self.processor.post_process_object_detection(
            outputs, threshold=self.score or 0.0, target_sizes=[canvas[::-1]]
        )
        corners: Tensor = found["boxes"].reshape(-1, 4)
        return object_predictions(self.names, corners, found["scores"], found["labels"].tolist())
