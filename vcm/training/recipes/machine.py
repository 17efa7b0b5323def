"""Training a machine layer by distillation from its frozen network. It needs no labels."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.quality import quality_weights, spread_qualities
from vcm.codec.entropy.coder import SymbolWriter
from vcm.codec.layers.features.entropy_model import Rounding
from vcm.codec.layers.features.network import FeatureDesign, FeatureNetwork, FeatureSizes
from vcm.core.errors import VcmError
from vcm.core.losses import balanced_cost, feature_error
from vcm.core.registry import make_split_network
from vcm.core.tensors import join_features, split_features
from vcm.core.types import Features, Size
from vcm.training.calibration import calibrate
from vcm.training.linear_start import start_from_linear_coder
from vcm.training.photos import Photos, crop_batch
from vcm.training.recipe import Recipe, ReportPlan, TrainingSettings

_RATE_RAMP = 1 / 16


class MachineSettings(TrainingSettings):
    network: str
    """The network whose front the encoder runs."""
    teacher: str | None = None
    """The network to distil, if it is another one with the same front."""
    sizes: FeatureSizes
    lambdas: list[PositiveFloat] = Field(min_length=QUALITY_COUNT, max_length=QUALITY_COUNT)
    """The price of one bit per crop pixel at each quality."""
    crop: int = Field(ge=32)
    long_side: tuple[PositiveInt, PositiveInt]
    """Photos are scaled to a long side in this range before they are cropped."""
    feature_weight: NonNegativeFloat = 0.1
    """Of the error in the coded features themselves, which keeps the layer useful to other heads."""
    settle: float = Field(0.1, ge=0, le=1)
    """The last part of the schedule, in which the encoder is frozen and the rest learns from real symbols."""
    rate_weight: NonNegativeFloat = 0.0
    statistics_crops: PositiveInt = 320
    """How many crops the linear start and the frequency tables are fitted on."""
    compare_with: str = "vvc"


class Distilled(NamedTuple):
    features: Features
    teacher: Features


class MachineRecipe(Recipe[Distilled]):
    settings_class = MachineSettings
    settings: MachineSettings
    module: FeatureNetwork

    def __init__(self, settings: MachineSettings) -> None:
        self.settings = settings
        self._photos = Photos(settings.data, settings.validation_images)
        self._network = make_split_network(settings.teacher or settings.network, settings.device)
        settings.check_report(self._network.task)
        shapes, stride = dict(self._network.feature_shapes), settings.sizes.stride
        design = FeatureDesign(network=settings.network, features=shapes, sizes=settings.sizes)
        self.module = FeatureNetwork(design).to(settings.device)
        if settings.sizes.channels > sum(self.module.stacking.widths):
            raise VcmError(f"sizes.channels is more than the {sum(self.module.stacking.widths)} values to be coded")
        if any(max(stride, shape.stride) % min(stride, shape.stride) for shape in shapes.values()):
            raise VcmError(f"sizes.stride must divide, or be a multiple of, each feature's stride: {shapes}")
        self._size = Size(settings.crop, settings.crop)
        self._log_lambdas = torch.tensor(settings.lambdas, device=settings.device).log()

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from)
            self._rescale_for(self._log_lambdas - math.log(self._size.pixels))
        else:
            batches = list(self._statistics_batches())
            start_from_linear_coder(self.module, self._network, batches, self._size, self._log_lambdas.exp())
        self.module.encoder.rate_weight.fill_(self.settings.rate_weight)
        self.module.encoder.log_bit_prices.copy_(self._log_lambdas - math.log(self._size.pixels))

    @torch.no_grad()
    def _rescale_for(self, log_bit_prices: Tensor) -> None:
        """A quantiser's best step grows as the root of a bit's price. Gains would take long to learn that."""
        layer = self.module
        finer = (layer.encoder.log_bit_prices - log_bit_prices)[:, None] / 2
        layer.encoder.log_gains.add_(finer)
        layer.adapter.log_gains.add_(finer)
        layer.prior.raise_scales(finer / math.log(2))

    def _features(self, paths: Sequence[Path], random: np.random.Generator) -> Features:
        crops = crop_batch(paths, self.settings.crop, self.settings.long_side, random, self.settings.device)
        return self._network.front(self._network.normalise(crops))

    def _statistics_batches(self) -> Iterator[Features]:
        random, batch = np.random.default_rng(self.settings.seed), self.settings.batch
        for _ in range(0, self.settings.statistics_crops, batch):
            yield self._features(self._photos.draw(batch, random), random)

    def draw(self, count: int, random: np.random.Generator) -> list[Distilled]:
        features = self._features(self._photos.draw(count, random), random)
        return list(map(Distilled, split_features(features), split_features(self._network.tail(features))))

    def _code(self, features: Features, quality: Tensor, rounding: Rounding) -> tuple[Features, Tensor]:
        """The decoded features, and each sample's bits per pixel."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and rounding != "real"):
            latent = self.module.analyse(features, self._size, quality)
        latent, bits = self.module.estimate(latent, quality, rounding)
        return self.module.synthesise(latent, self._size, quality), bits / self._size.pixels

    def loss(self, batch: Sequence[Distilled], progress: float) -> Tensor:
        features, teacher = (join_features(maps) for maps in zip(*batch, strict=True))
        quality = spread_qualities(len(batch), self.settings.device)
        decoded, bpp = self._code(features, quality, "real" if progress > 1 - self.settings.settle else "noise")
        distortion = self._network.distillation_loss(self._network.tail(decoded), teacher)
        distortion = distortion + self.settings.feature_weight * feature_error(decoded, features)
        lambdas = (quality_weights(quality) @ self._log_lambdas).exp()
        ramp = 1.0 if self.settings.start_from else min(1.0, 0.1 + progress / _RATE_RAMP)
        return balanced_cost(distortion, ramp * bpp, lambdas).mean()

    @cached_property
    def _validation_batches(self) -> list[Distilled]:
        random, paths = np.random.default_rng(0), self._photos.validation
        batches = [self._features(paths[start : start + 8], random) for start in range(0, len(paths), 8)]
        return [Distilled(features, self._network.tail(features)) for features in batches]

    def validate(self) -> dict[str, float]:
        figures = {}
        for quality in (1, 3, 6):
            rates, distortions = [], []
            for features, teacher in self._validation_batches:
                qualities = torch.full((len(next(iter(features.values()))),), quality, device=self.settings.device)
                decoded, bpp = self._code(features, qualities, rounding="real")
                rates.append(bpp)
                distortions.append(self._network.distillation_loss(self._network.tail(decoded), teacher))
            figures[f"q{quality} estimated bpp"] = torch.cat(rates).mean().item()
            figures[f"q{quality} distortion"] = torch.cat(distortions).mean().item()
        return figures

    @torch.no_grad()
    def export(self) -> None:
        layer = self.module.as_stored()

        def writers() -> Iterator[SymbolWriter]:
            for batch in self._statistics_batches():
                writer, samples = SymbolWriter(), split_features(batch)
                for features, drawn in zip(samples, spread_qualities(len(samples), "cpu").tolist(), strict=True):
                    quality = stored_quality(drawn)
                    layer.write(writer, layer.analyse(features, self._size, quality), quality)
                yield writer

        calibrate({layer.exact_model.tables: layer.prior}, writers())
        layer.save(self.settings.output)

    def report_plan(self) -> ReportPlan:
        codecs = [self.settings.compare_with, f"vcm:model={self.settings.output}"]
        return ReportPlan(
            self._photos.validation_set(), self._network.task, self.settings.teacher or self.settings.network, codecs
        )
