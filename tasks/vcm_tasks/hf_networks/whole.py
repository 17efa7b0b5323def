"""Any Transformers classifier, detector or segmenter, run whole and read by its own processor."""

import inspect
from typing import Any

import numpy as np
import torch
from pycocotools import mask as coco_mask
from torch import Tensor

from vcm.core.class_names import background_outputs, name_classes
from vcm.core.errors import UsageError, VcmError
from vcm.core.interfaces import PixelNetwork, Traceable
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Pixels, Prediction, Size
from vcm.data.images import size_of
from vcm.data.masks import encode_mask
from vcm_tasks.framing import standardised
from vcm_tasks.hf_networks.pretrained import Pretrained, pads
from vcm_tasks.predictions import class_predictions, semantic_predictions
from vcm_tasks.reduced_precision import computing_in, store_in
from vcm_tasks.zoo_weights import first_line

_READERS = {
    "detection": "post_process_object_detection",
    "segmentation": "post_process_instance_segmentation",
    "semantic": "post_process_semantic_segmentation",
}
_REDUCES_LABELS = ("do_reduce_labels", "reduce_labels")
"""With either, 0 is void in the model's label maps, and its first class is 1. Older configs have the second."""


def _canvas(inputs: Any, source: Size) -> Size:
    """The padded input, in the image's pixels. Processors pad below and right, and train for shares of it all."""
    if (mask := inputs.get("pixel_mask")) is None:
        return source
    shares = (mask[0, 0].float().mean().item(), mask[0, :, 0].float().mean().item())
    return Size(*(round(side / share) for side, share in zip(source, shares, strict=True)))


class WholeNetwork(PixelNetwork):
    def __init__(self, pretrained: Pretrained, task: str) -> None:
        self.task, self._pretrained, self._model = task, pretrained, pretrained.model
        if task in _READERS and not hasattr(pretrained.processor, _READERS[task]):
            raise UsageError(f"its processor cannot read its outputs for {task}")
        self.categories, self._shift = pretrained.names, 0
        """What is added to the model's class numbers to give those of the labels."""
        if task == "classification":
            names = [name for _, name in sorted(self._model.config.id2label.items())]
            self._shift = -background_outputs(len(names), names)
            names = names[-self._shift :]
            self.categories, aliases = name_classes(len(names), names)
            if aliases:  # ImageNet's, which Transformers names by their whole descriptions.
                self.categories, self.category_aliases = name_classes(len(names))
        elif task == "semantic" and any(getattr(pretrained.processor, key, False) for key in _REDUCES_LABELS):
            self._shift, self.categories = 1, {index + 1: name for index, name in pretrained.names.items()}
        store_in(pretrained.precision, self._model)
        if pretrained.resized:
            self._outputs(np.zeros((64, 64, 3), np.uint8))  # Many models take only one size; say so now.

    def identity(self) -> dict[str, Any]:
        unusual = {"class_shift": self._shift, "padded": pads(self._pretrained.processor)}
        return {**self._pretrained.identity(), "task": self.task, **{key: one for key, one in unusual.items() if one}}

    def seen_size(self, source: Size) -> Size:
        return self._pretrained.seen_size(source)

    def move_to(self, device: str) -> None:
        self._model.to(device)

    def multiply_adds(self, image: Pixels) -> int | None:
        return count_multiply_adds(lambda: self._outputs(image))

    def traceable(self) -> Traceable:
        processor, model = self._pretrained.processor, self._model.requires_grad_(False)
        colours = (
            (processor.image_mean, processor.image_std) if getattr(processor, "do_normalize", False) else ([0], [1])
        )
        height, width = self._pretrained.inputs(np.zeros((640, 640, 3), np.uint8))["pixel_values"].shape[2:]

        def run(rgb: Tensor) -> object:
            batch = standardised(rgb, *colours) if getattr(processor, "do_rescale", True) else rgb
            return model(pixel_values=batch.flip(1) if getattr(processor, "do_flip_channel_order", False) else batch)

        return Traceable(run, dict(model.named_parameters()), Size(width, height))

    @torch.no_grad()
    def _outputs(self, image: Pixels) -> tuple[Any, Size]:
        """With the canvas that they span."""
        try:
            inputs = self._pretrained.inputs(image).to(self._model.device)  # type: ignore[attr-defined]
            with computing_in(self._pretrained.precision, inputs["pixel_values"]):
                outputs = self._model(**inputs)
        except (ValueError, TypeError, RuntimeError) as error:
            kind = type(self._model).__name__
            raise VcmError(f"{kind} fails on an image of {size_of(image)}: {first_line(error)}") from error
        for name, value in outputs.items():
            if isinstance(value, Tensor) and value.is_floating_point():
                outputs[name] = value.float()
        return outputs, _canvas(inputs, size_of(image))

    def predict_pixels(self, image: Pixels) -> list[Prediction]:
        (outputs, canvas), source = self._outputs(image), size_of(image)
        if self.task == "classification":
            logits, config = outputs.logits[0], self._model.config
            independent = config.problem_type == "multi_label_classification" or config.num_labels == 1
            scores = logits.sigmoid() if independent else logits.softmax(0)
            return class_predictions(self.categories, scores[-self._shift :])
        if self.task == "detection":
            return self._pretrained.detections(outputs, canvas)
        if self.task == "segmentation":
            return self._instances(outputs, canvas, source)
        (classes,) = self._pretrained.processor.post_process_semantic_segmentation(outputs, target_sizes=[canvas[::-1]])
        classes = classes[: source.height, : source.width] + self._shift
        return semantic_predictions(self.categories, classes, classes.new_ones(classes.shape, dtype=torch.float32))

    def _instances(self, outputs: Any, canvas: Size, source: Size) -> list[Prediction]:
        """Where masks may overlap, unlikely ones do no harm. Where they share one map, the usual threshold stays."""
        read, score = self._pretrained.processor.post_process_instance_segmentation, self._pretrained.score
        options: dict[str, Any] = {} if score is None else {"threshold": score}
        if "return_binary_maps" in inspect.signature(read).parameters:
            options = {"threshold": 0.0, **options, "return_binary_maps": True}
        (found,) = read(outputs, target_sizes=[canvas[::-1]], **options)
        maps, predictions = found["segmentation"][..., : source.height, : source.width], []
        for number, segment in enumerate(found["segments_info"]):
            mask = encode_mask((maps[number] > 0 if maps.ndim == 3 else maps == segment["id"]).cpu().numpy())
            if (category := int(segment["label_id"])) in self.categories:
                name, box = self.categories[category], coco_mask.toBbox(mask).tolist()
                predictions.append(Prediction(category, name, round(float(segment["score"]), 5), box, mask))
        return sorted(predictions, key=lambda prediction: -prediction.score)
