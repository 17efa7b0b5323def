"""Training the mask head on labelled masks, with the detector frozen."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from pycocotools import mask as coco_mask
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from vcm.core.errors import VcmError
from vcm.core.tensors import halved, join_features, to_batch
from vcm.core.types import Features
from vcm.data.dataset import Item
from vcm.data.images import size_of
from vcm.data.labels.formats import open_dataset
from vcm.data.masks import in_pixels
from vcm.system.weight_files import load_tensors, save_tensors
from vcm.training.photos import held_out
from vcm.training.recipe import Recipe, TrainingSettings
from vcm_tasks.detector import LONG_SIDE, PADDING_VALUE, YoloxNano
from vcm_tasks.mask_head import MASK_SIDE, MaskHead, grow, sampling_grid

_MAX_MASKS = 8
_MIN_SIDE = 6
_BOX_JITTER = 0.05


class MaskSettings(TrainingSettings):
    crop: int = Field(288, ge=64, multiple_of=32)


class MaskSample(NamedTuple):
    outputs: Features
    corners: Tensor
    masks: Tensor


class MaskRecipe(Recipe[MaskSample]):
    settings_class = MaskSettings
    settings: MaskSettings
    module: MaskHead

    def __init__(self, settings: MaskSettings) -> None:
        self.settings = settings
        self.module = MaskHead().to(settings.device)
        self._detector = YoloxNano()
        self._detector.module.to(settings.device)
        items = [
            item
            for source in settings.data
            for item in open_dataset(source.folder, "segmentation", training=True).items
            if any(instance.segmentation and not instance.crowd for instance in item.instances)
        ]
        aside = held_out([item.path.name for item in items], settings.validation_images)
        self._training = [item for item in items if item.path.name not in aside]
        self._validation = [item for item in items if item.path.name in aside]
        if not self._training:
            raise VcmError(f"{settings.data[0].folder}: needs at least two images with labelled masks")

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.load_state_dict(load_tensors(self.settings.start_from)[0])

    def draw(self, count: int, random: np.random.Generator) -> list[MaskSample]:
        return [self._sample(self._training[index], random) for index in random.choice(len(self._training), count)]

    def _sample(self, item: Item, random: np.random.Generator) -> MaskSample:
        """A randomly scaled, mirrored and tinted crop around one of the objects."""
        image, side = item.read(), self.settings.crop
        item = in_pixels(item, size_of(image), with_masks=True)
        instances = [instance for instance in item.instances if instance.segmentation and not instance.crowd]
        instances = [instances[index] for index in random.permutation(len(instances))[: 2 * _MAX_MASKS]]
        x, y, width, height = instances[0].bbox
        extent = side * max(image.shape[:2]) / (LONG_SIDE * np.exp(random.uniform(-0.5, 0.3, 2)).mean())
        extents = extent * np.exp(random.uniform(-0.12, 0.12, 2))
        start = np.array([x + width / 2, y + height / 2]) - extents * random.uniform(0.3, 0.7, 2)
        slack = np.array(size_of(image)) - extents
        start = start.clip(np.minimum(slack, 0), np.maximum(slack, 0))
        region = (round(start[0]), round(start[1]), round(start[0] + extents[0]), round(start[1] + extents[1]))

        def cropped(array: np.ndarray) -> np.ndarray:
            return np.array(Image.fromarray(array).crop(region).resize((side, side), Image.Resampling.BILINEAR))

        inside = to_batch(cropped(np.full(image.shape[:2], 255, np.uint8))[..., None]) / 255
        tint = torch.from_numpy(random.uniform(0.7, 1.2) * random.uniform(0.9, 1.1, (1, 3, 1, 1))).float()
        rgb = (to_batch(cropped(image)) * tint).clamp(0, 255) + (1 - inside) * PADDING_VALUE
        full_masks = (coco_mask.decode(instance.segmentation) for instance in instances)
        masks = torch.from_numpy(np.stack([cropped(mask * 255) for mask in full_masks]))
        if random.random() < 0.5:
            rgb, masks = rgb.flip(3), masks.flip(2)
        corners = _bounds(masks > 127)
        visible = ((corners[:, 2:] - corners[:, :2]).amax(1) >= _MIN_SIDE).nonzero()[:_MAX_MASKS, 0]
        device = self.settings.device
        outputs = self._detector.tail(self._detector.front(self._detector.normalise(rgb.to(device))))
        return MaskSample(outputs, corners[visible].to(device), masks[visible].to(device))

    def _logits_and_targets(self, batch: Sequence[MaskSample], jitter: float) -> tuple[Tensor, Tensor]:
        boxes = []
        for sample in batch:
            sides = (sample.corners[:, 2:] - sample.corners[:, :2]).repeat(1, 2)
            boxes.append(sample.corners + jitter * (sides + 8) * torch.randn_like(sides))
        grid = sampling_grid(grow(torch.cat(boxes)), MASK_SIDE, self.settings.crop, self.settings.crop)
        masks = torch.cat([sample.masks for sample in batch])[:, None] / 255
        outputs = join_features([sample.outputs for sample in batch])
        return self.module(self.module.project(outputs), boxes), F.grid_sample(masks, grid, align_corners=False)[:, 0]

    def loss(self, batch: Sequence[MaskSample], progress: float) -> Tensor:
        logits, targets = self._logits_and_targets(batch, _BOX_JITTER)
        cross_entropy = F.binary_cross_entropy_with_logits(logits, targets, reduction="none").mean((1, 2))
        return (cross_entropy + 1 - _overlap(logits.sigmoid(), targets)).sum() / max(1, len(logits))

    @cached_property
    def _validation_samples(self) -> list[MaskSample]:
        random = np.random.default_rng(0)
        return [self._sample(item, random) for item in self._validation]

    def validate(self) -> dict[str, float]:
        logits, targets = self._logits_and_targets(self._validation_samples, jitter=0)
        return {"mask IoU": _overlap((logits > 0).float(), (targets > 0.5).float()).mean().item()}

    def export(self) -> None:
        save_tensors(self.settings.output, halved(self.module.state_dict()), {"kind": "mask-head", "format": 1})


def _overlap(masks: Tensor, targets: Tensor) -> Tensor:
    shared = (masks * targets).sum((1, 2))
    return (shared + 1) / ((masks + targets).sum((1, 2)) - shared + 1)


def _bounds(masks: Tensor) -> Tensor:
    """Corners of each mask. An empty mask gets a box of negative size."""
    side = masks.shape[1]
    places = torch.arange(side)
    present = torch.stack([masks.any(1), masks.any(2)], 1)
    return torch.cat([places.where(present, side).amin(2), (places + 1).where(present, 0).amax(2)], 1).float()
