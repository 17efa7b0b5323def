"""Training a head on the base, for the recipe `head` with `layer: base`."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.head import BaseHead, BaseHeadDesign, Framing, aligned, aligned_channels
from vcm.codec.model import Model
from vcm.core.losses import feature_error
from vcm.core.precision import quick_precision
from vcm.core.registry import WHOLE_IMAGE_TASKS
from vcm.core.tensors import join_features, to_batch
from vcm.core.types import Features, Pixels, Size
from vcm.data.images import read_image
from vcm.training.photos import Photos, random_crop
from vcm.training.recipe import Recipe, ReportPlan
from vcm.training.runs import InterFrames, drawn_quality

if TYPE_CHECKING:
    from vcm.training.recipes.head import HeadSettings

_STATISTICS_CROPS = 32
_QUALITIES_TO_HALVE_THE_ERROR = 3


class BaseHeadSample(NamedTuple):
    aligned: Callable[[], Tensor]
    quality: float
    features: Features
    teacher: Callable[[], Features]


class BaseHeadRecipe(Recipe[BaseHeadSample]):
    settings: "HeadSettings"
    module: BaseHead
    weight_decay = 0.05

    def __init__(self, settings: "HeadSettings") -> None:
        self.settings, model = settings, Model(settings.model, device=settings.device)
        self._photos = Photos(settings.data, settings.validation_images)
        self._base, self._network = model.current("base").module, model.split_network(settings.network)
        self._clips = InterFrames(settings.clips, model) if settings.clips else None
        settings.check_report(self._network.task)
        light = model.choices("fast-decoder", bytes.fromhex(self._base.coder_id))
        sizes = light[0].module.design.sizes if light else None
        sizes = BaseHead.load(settings.start_from).design.trunk if settings.start_from else sizes
        design = BaseHeadDesign(
            layer=self._base.decoder_id.hex(),
            inputs=aligned_channels(sizes or self._base.design.decoder),
            trunk=sizes,
            network=settings.network,
            task=self._network.task,
            features=dict(self._network.feature_shapes),
            width=settings.width,
            blocks=settings.blocks,
        )
        self.module = BaseHead(design).to(settings.device)
        if self.module.trunk and not settings.start_from:
            self.module.trunk.load_state_dict(light[0].module.network.state_dict())
        self._tunes_trunk = bool(sizes) and settings.tune_trunk
        if self.module.trunk:
            self.module.trunk.requires_grad_(self._tunes_trunk)
        self.module.to(memory_format=torch.channels_last)
        usual = self._network.input_size(Size(640, 480))
        side = min(usual) if self._network.task in WHOLE_IMAGE_TASKS else settings.crop
        self._size = Size(side, side)

    @torch.no_grad()
    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
            return
        samples = self.draw(min(_STATISTICS_CROPS, 4 * self.settings.batch), np.random.default_rng(self.settings.seed))
        self.module.standardise([sample.features for sample in samples], self._size)

    def _computing(self) -> torch.autocast:
        return quick_precision(self.module.device, self.settings.bfloat16)

    def _sample(self, path: Path, random: np.random.Generator) -> BaseHeadSample:
        photo, scale = read_image(path), math.exp(random.uniform(*np.log(self.settings.scales)))
        side = round(self._size.width / scale)
        long_side = (round(self.settings.long_side[0] / scale), round(self.settings.long_side[1] / scale))
        image = random_crop(photo, side, long_side, random).of(photo)
        return self._of(image, self._base.exact.encode(image, drawn_quality(random))[1])

    def _of(self, image: Pixels, latent: BaseLatent) -> BaseHeadSample:
        framing, quality = Framing((0, 0, *latent.source), self._size, self._size), latent.quality
        maps = partial(aligned, self.module.trunk or self._base.decoder, latent, framing)
        seen = to_batch(np.array(Image.fromarray(image).resize(self._size, Image.Resampling.BILINEAR)))
        features = self._network.front(self._network.normalise(seen.to(self.settings.device)))
        return BaseHeadSample(
            maps if self._tunes_trunk else cache(maps), quality, features, cache(lambda: self._network.tail(features))
        )

    def draw(self, count: int, random: np.random.Generator) -> list[BaseHeadSample]:
        if self._clips and (frames := self._clips.draw(count, random)):
            return [self._of(*one) for one in frames]
        return [self._sample(path, random) for path in self._photos.draw(count, random)]

    def _error_in_tail(self, decoded: Features, teacher: Features) -> Tensor:
        outputs = self._network.tail(decoded)
        maps = {name: value for name, value in teacher.items() if value.ndim == 4}
        return self._network.distillation_loss(outputs, teacher) + (feature_error(outputs, maps) if maps else 0)

    def loss(self, batch: Sequence[BaseHeadSample], progress: float) -> Tensor:
        maps, qualities, features, teachers = zip(*batch, strict=True)
        with self._computing():
            decoded = self.module(torch.cat([one() for one in maps]), self._size)
        errors = self.settings.feature_weight * feature_error(decoded, join_features(features))
        if progress >= self.settings.tail_from:
            # The tail's gradient is mostly noise until the features are nearly right.
            errors = errors + progress**2 * self._error_in_tail(decoded, join_features([one() for one in teachers]))
        return (errors * torch.exp2((errors.new_tensor(qualities) - 3) / _QUALITIES_TO_HALVE_THE_ERROR)).mean()

    @cached_property
    def _validation_samples(self) -> list[BaseHeadSample]:
        random = np.random.default_rng(0)
        return [self._sample(path, random) for path in self._photos.validation]

    def validate(self) -> dict[str, float]:
        return {"loss": float(np.mean([self.loss([sample], 1.0).item() for sample in self._validation_samples]))}

    def export(self) -> None:
        self.module.save(self.settings.output)

    def report_plan(self) -> ReportPlan:
        ours = f"vcm:layer=head,model={'+'.join(map(str, [self.settings.output, *self.settings.model]))}"
        codecs = [self.settings.compare_with, ours]
        return ReportPlan(self._photos.validation_set(), self._network.task, self.settings.network, codecs)
