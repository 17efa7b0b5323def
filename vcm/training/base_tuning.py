"""Tuning the base's importance map, and perhaps its machine decoder, for the user's network, classes and images.

A network's gradient is too noisy to teach the encoder in minutes where objects are. So the importance map first learns
to do what `--regions` would do with the true boxes, which needs no gradient and works for any network. Then, if the
network can be differentiated, it learns from that.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.quality import spread_qualities
from vcm.codec.layers.base.coder import halved, halvings_for
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.base.regions import steered
from vcm.codec.model import Model
from vcm.core.boxes import Box
from vcm.core.errors import UsageError
from vcm.core.interfaces import TaskNetwork
from vcm.core.losses import balanced_cost
from vcm.core.registry import STOCK_NETWORKS, WHOLE_IMAGE_TASKS
from vcm.core.tensors import to_batch
from vcm.core.types import Pixels, Size
from vcm.data.dataset import Item
from vcm.data.images import size_of
from vcm.nn.codec import ScalableCodec
from vcm.training.distillation import as_displayed
from vcm.training.photos import Crop, random_crop
from vcm.training.rate_lambdas import RateLambdas
from vcm.training.recipe import Recipe, ReportPlan
from vcm.training.tuning import FinetuneSettings, Tuning
from vcm.training.tuning_data import TuningData

_TUNED_PARTS = {"encoder": ["encoder"], "head": ["decoder"], "both": ["encoder", "decoder"]}
_CROP = 256
_MOST_SEEN = 352
_NETWORK_BATCH = 3
_CACHED_IMAGES = 500
_SURE_SCORE = 0.3
_INSIDE_WEIGHT = 4.0
"""Too little importance on an object costs more than too much on the background."""
_CALIBRATION_QUALITIES = (2.0, 4.5)
_GRADIENT_SHORTFALL = 1.4
"""A network's gradient underrates what finer coding gains by about this factor, so λ is lowered for it."""


class BaseSample(NamedTuple):
    picture: Tensor
    crop: Crop
    labels: Item
    boxes: list[Box]
    """In the crop's pixels."""


class _BaseTuning(Tuning[BaseNetwork]):
    def __init__(self, layer: BaseNetwork, tuned_parts: Sequence[str]) -> None:
        super().__init__(layer, tuned_parts)
        self.prices = RateLambdas(torch.ones(QUALITY_COUNT, device=layer.device))


class BaseTuningRecipe(Recipe[BaseSample]):
    settings_class = FinetuneSettings
    settings: FinetuneSettings
    module: _BaseTuning

    def __init__(self, settings: FinetuneSettings) -> None:
        self.settings, model = settings, Model(settings.model, device=settings.device)
        if not (spec := settings.network or STOCK_NETWORKS.get(settings.task)):
            raise UsageError(f"the task {settings.task} has no stock network; name one")
        self._spec, self._start, self._network = spec, model.current("base").module, model.network(spec)
        self._task = settings.task or self._network.task
        if not self._network.serves(self._task):
            raise UsageError(f"{spec} is a network for {self._network.task}, not for {self._task}")
        self._box_share = settings.box_share if self._network.serves("detection") and settings.tune != "head" else 0.0
        if not isinstance(self._network, TaskNetwork):
            if not self._network.serves("detection") or settings.tune != "encoder":
                raise UsageError(f"{spec} cannot be differentiated, so it can only tune the encoder, and by its boxes")
            self._box_share = 1.0
        self.milestones = (self._box_share,)  # The gradient may undo what the boxes taught, so this map competes too.
        self._data = TuningData(settings, self._task, self._network)
        self.notes, self._seen = self._data.notes, lru_cache(_CACHED_IMAGES)(self._look_at)
        self._items = [*self._data.training, *self._data.held_out.items]
        self._found: dict[int, list[Box]] = {}
        self.module = _BaseTuning(self._start, _TUNED_PARTS[settings.tune])
        self._side, self._seen_side = self._sides(size_of(self._items[0].read()))

    def _sides(self, usual: Size) -> tuple[int, int]:
        """Of a crop, for the base and for the network."""
        if isinstance(self._network, TaskNetwork) and self._network.task in WHOLE_IMAGE_TASKS:
            return (min(self._network.input_size(usual)),) * 2
        scale = self._network.seen_size(usual).width / halved(usual, halvings_for(usual, self._network)).width
        seen = min(_MOST_SEEN, max(32, round(_CROP * scale / 32) * 32))
        return min(2 * _CROP, round(seen / scale)), seen

    def _look_at(self, number: int) -> tuple[Pixels, Item]:
        image = self._items[number].read()
        return image, self._data.labels(self._items[number], size_of(image))

    def _boxes(self, number: int) -> list[Box]:
        image, labels = self._seen(number)
        if self._data.labelled or not self._box_share:
            return [one.bbox for one in labels.instances]
        if number not in self._found:
            sure = (one for one in self._network.predict(image, size_of(image)) if one.score >= _SURE_SCORE)
            self._found[number] = [one.bbox for one in sure if one.bbox and one.category_id in self._data.categories]
        return self._found[number]

    def _sample(self, number: int, random: np.random.Generator) -> BaseSample:
        image, labels = self._seen(number)
        size = size_of(image)
        long_side = max(halved(size, halvings_for(size, self._network)))
        if self._network.task in WHOLE_IMAGE_TASKS:
            long_side = self._side * max(size) // min(size)
        crop = random_crop(image, self._side, (round(0.75 * long_side), round(1.25 * long_side)), random)
        corners = [crop.corners(box) for box in self._boxes(number)]
        boxes: list[Box] = [(*one[:2], *(one[2:] - one[:2])) for one in corners if (one[2:] > one[:2]).all()]
        return BaseSample(to_batch(crop.of(image)), crop, labels, boxes)

    def draw(self, count: int, random: np.random.Generator) -> list[BaseSample]:
        return [
            self._sample(number, random) for number in random.integers(len(self._data.training), size=count).tolist()
        ]

    def _pictures(self, batch: Sequence[BaseSample]) -> Tensor:
        return torch.cat([one.picture for one in batch]).contiguous().to(self.settings.device)

    def _box_error(self, layer: BaseNetwork, batch: Sequence[BaseSample], quality: Tensor) -> Tensor:
        pictures, errors = self._pictures(batch), []
        with torch.no_grad():
            _, usual = self._start.analyse(pictures, quality)
        opened = [np.ones((1, 1, *importance.shape[2:]), np.float32) for importance in usual]
        wanted = zip(*(steered(opened, one.boxes, 0) for one in batch), strict=True)
        for importance, before, factors in zip(layer.analyse(pictures, quality)[1], usual, wanted, strict=True):
            factor = torch.from_numpy(np.concatenate(factors)).to(importance)
            weight = 1 + (_INSIDE_WEIGHT - 1) * (factor == 1)
            errors.append((weight * (importance - before * factor).square()).mean((1, 2, 3)))
        return torch.stack(errors).mean(0)

    def _distortion_and_rate(
        self, layer: BaseNetwork, batch: Sequence[BaseSample], quality: Tensor
    ) -> tuple[Tensor, Tensor]:
        network, original = self._network, self._pictures(batch)
        assert isinstance(network, TaskNetwork)
        codec = ScalableCodec.around(layer)
        decoded = codec.base_picture(coded := codec.code_base(original, quality), quality)
        seen = F.interpolate(
            torch.cat([as_displayed(decoded), original]), self._seen_side, mode="bilinear", antialias=True
        )
        with torch.no_grad():
            teacher = network.tail(network.front(network.normalise(seen[len(batch) :])))
        outputs = network.tail(network.front(network.normalise(seen[: len(batch)])))
        targets = [self._data.targets(one.labels, one.crop._replace(side=self._seen_side)) for one in batch]
        return self._data.distortion(outputs, teacher, targets), coded.rate.bpp

    def _measured(self, layer: BaseNetwork, samples: Sequence[BaseSample], quality: float) -> tuple[float, float]:
        torch.manual_seed(self.settings.seed)
        batches = [samples[start : start + _NETWORK_BATCH] for start in range(0, len(samples), _NETWORK_BATCH)]
        pairs = [
            self._distortion_and_rate(layer, batch, torch.full((len(batch),), quality, device=self.settings.device))
            for batch in batches
        ]
        distortion, rate = (max(1e-6, torch.cat(values).mean().item()) for values in zip(*pairs, strict=True))
        return distortion, rate

    @torch.no_grad()
    def initialise(self) -> None:
        """Set λ to the slope of this network's rate-distortion curve, by a power law through two qualities."""
        if isinstance(self._network, TaskNetwork):
            samples = self.draw(2 * self.settings.batch, np.random.default_rng(self.settings.seed))
            distortions, rates = np.log([self._measured(self._start, samples, one) for one in _CALIBRATION_QUALITIES]).T
            exponent = np.clip(-np.diff(distortions)[0] / max(np.diff(rates)[0], 1e-3), 0.1, 2)
            line = np.polyfit(_CALIBRATION_QUALITIES, np.log(exponent) + distortions - rates, 1)
            self.module.prices.logarithms.copy_(
                torch.from_numpy(np.polyval(line, np.arange(QUALITY_COUNT) + 1)).float()
            )
        self.validate()

    def loss(self, batch: Sequence[BaseSample], progress: float) -> Tensor:
        if progress < self._box_share:
            return self._box_error(self.module.layer, batch, spread_qualities(len(batch), self.settings.device)).mean()
        quality = spread_qualities(len(batch := batch[:_NETWORK_BATCH]), self.settings.device)
        distortion, bpp = self._distortion_and_rate(self.module.layer, batch, quality)
        return balanced_cost(distortion, bpp, self.module.prices(quality) / _GRADIENT_SHORTFALL).mean()

    @cached_property
    def _validation_samples(self) -> list[BaseSample]:
        random = np.random.default_rng(0)
        return [self._sample(number, random) for number in range(len(self._data.training), len(self._items))]

    def validate(self) -> dict[str, float]:
        """Also keeps the layer, as it would be stored, if it is the best so far. The start competes too."""
        layer, samples, costs = self.module.layer.as_stored(), self._validation_samples, []
        for value in _CALIBRATION_QUALITIES:
            quality = torch.full((len(samples),), value, device=self.settings.device)
            if isinstance(self._network, TaskNetwork):
                distortion, rate = map(torch.tensor, self._measured(layer, samples, value))
                costs.append(balanced_cost(distortion, rate, self.module.prices(quality)[0]).item())
            else:
                costs.append(self._box_error(layer, samples, quality).mean().item())
        return self.module.compete(layer, float(np.mean(costs)))

    def export(self) -> None:
        self.module.save_best(self.settings, self._task)

    def report_plan(self) -> ReportPlan | None:
        if self._task == "retrieval" and not self._data.held_out.labelled:
            return None  # Only classes say what a query should find.
        return self._data.report_plan(self._spec, "layer=base")
