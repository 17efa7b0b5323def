"""Training the temporal prior on a frozen objects layer, in the closed loop that the encoder runs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.entropy.coder import SymbolWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.features import skip_flags
from vcm.codec.layers.features.motion import STRIDE, find_vectors, luma_of
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.features.temporal import Memory, TemporalDesign, TemporalNetwork
from vcm.codec.model import Model
from vcm.core.errors import VcmError
from vcm.core.tensors import join_features
from vcm.core.types import Features, Size
from vcm.training.calibration import calibrate
from vcm.training.motion import Clips, moving_photo
from vcm.training.photos import Photos
from vcm.training.recipe import Recipe, Source, TrainingSettings

_GAPS = (1, 1, 1, 1, 2, 2, 3, 4, 6)
_MAX_NOISE = 2.5


class TemporalSettings(TrainingSettings):
    photos: list[Source] = []
    """Set in synthetic motion. `data` holds the real clips."""
    synthetic_share: float = Field(0.3, ge=0, le=1)
    synthetic_pan: NonNegativeFloat = 0
    """The most pixels a frame that the camera moves over those photos. With 0 it is still or slow."""
    model: list[Path] = []
    width: PositiveInt = 96
    motion_width: NonNegativeInt = 0
    """Of the learned part of moving a latent. With 0, no motion is sent."""
    frames: int = Field(6, ge=2)
    crop: int = Field(224, ge=32, multiple_of=32)
    long_side: tuple[PositiveInt, PositiveInt] = (360, 460)
    rate_weight: NonNegativeFloat = 0.03
    """Squared quantiser steps that the quantiser gives up to save a bit."""
    bit_price: PositiveFloat = 0.045
    """The same price in skipping and in the loss. Higher ones save bits, and let accuracy sag after an intra frame."""
    statistics_crops: PositiveInt = 300


class Run(NamedTuple):
    latents: Tensor
    """One a frame."""
    intra: Tensor
    """The first, as decoded."""
    intra_bits: Tensor
    last_features: Features
    quality: float
    gap: int
    vectors: Tensor
    """Of each inter frame."""


class TemporalRecipe(Recipe[Run]):
    settings_class = TemporalSettings
    settings: TemporalSettings
    module: TemporalNetwork

    def __init__(self, settings: TemporalSettings) -> None:
        self.settings = settings
        self._clips = Clips(settings.data, settings.validation_images)
        self._photos = Photos(settings.photos, 1) if settings.photos else None
        model = Model(settings.model, device=settings.device)
        self._objects: FeatureNetwork = model.current("objects").module
        self._network = model.split_network(self._objects.design.network)
        self._size = Size(settings.crop, settings.crop)
        sizes = self._objects.design.sizes
        design = TemporalDesign(
            objects=self._objects.decoder_id.hex(),
            channels=sizes.channels,
            width=settings.width,
            prior_width=sizes.prior_width,
            motion_width=settings.motion_width,
        )
        if settings.motion_width and sizes.stride != STRIDE:
            raise VcmError(f"motion_width needs an objects layer of stride {STRIDE}, not {sizes.stride}")
        self.module = TemporalNetwork(design).to(settings.device)

    @torch.no_grad()
    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.continue_from(self.settings.start_from, fresh="mover.")
        else:  # A change between frames is structured much as a latent is, so begin from the intra prior.
            prior, intra = self.module.prior, self._objects.prior.state_dict()
            prior.start.weight[:, :QUALITY_COUNT] = intra.pop("start.weight")
            prior.load_state_dict(intra, strict=False)
            for name, parameter in prior.named_parameters():
                if name.startswith(("see_context.embed", "see_context.reduce")):
                    parameter.mul_(0.05)
        self.module.encoder.rounding.fill_(self.settings.rate_weight)
        self.module.encoder.skipping.fill_(self.settings.bit_price)

    def _run(self, path: Path | None, quality: float, gap: int, random: np.random.Generator) -> Run:
        layout = (self.settings.frames, gap, self.settings.crop, self.settings.long_side, random)
        if path is None and self._photos and random.random() < self.settings.synthetic_share:
            frames = moving_photo(self._photos.draw(1, random)[0], *layout, self.settings.synthetic_pan)
        else:
            frames = self._clips.run(path or self._clips.draw(1, random)[0], *layout)
        noise = torch.from_numpy(random.standard_normal(frames.shape, np.float32)) * random.uniform(0, _MAX_NOISE)
        batch = self._network.normalise((frames + noise).clamp(0, 255))
        features = self._network.front(batch.to(self.settings.device))
        latents = self._objects.analyse(features, self._size, quality)
        last = {name: x[-1:].clone() for name, x in features.items()}
        intra, bits = self._objects.estimate(latents[:1], quality, rounding="real")
        return Run(latents, intra, bits, last, quality, gap, self._vectors(luma_of(batch), latents.cpu()))

    def _vectors(self, lumas: np.ndarray, latents: Tensor) -> Tensor:
        found = [Memory.after_intra(latents[:1]).motion.vectors]
        for before, now, latent in zip(lumas, lumas[1:], latents[1:].split(1), strict=False):
            found.append(find_vectors(now, before, latent, found[-1]) if self.module.mover else found[-1])
        return torch.from_numpy(np.stack(found[1:])).to(self.settings.device)

    def draw(self, count: int, random: np.random.Generator) -> list[Run]:
        qualities = [stored_quality(quality) for quality in random.uniform(0.5, 6.2, count).clip(1, QUALITY_COUNT)]
        return [self._run(None, quality, int(random.choice(_GAPS)), random) for quality in qualities]

    def _distortion(self, latent: Tensor, batch: Sequence[Run]) -> Tensor:
        features = self._objects.synthesise(latent, self._size, torch.tensor([run.quality for run in batch]))
        teacher = self._network.tail(join_features([run.last_features for run in batch]))
        return self._network.distillation_loss(self._network.tail(features), teacher)

    def _code(self, batch: Sequence[Run], forced_share: float) -> tuple[Tensor, Tensor, Tensor]:
        """Each run's mean bits and squared error an inter frame, and its last latent."""
        quality, gap = torch.tensor([[run.quality, run.gap] for run in batch], device=self.settings.device).T
        memory, costs = Memory.after_intra(torch.cat([run.intra for run in batch])), []
        latents, motions = (
            torch.stack([run.latents[1:] for run in batch], 1),
            torch.stack([run.vectors for run in batch], 1),
        )
        for latent, vectors in zip(latents, motions, strict=True):
            forced = (torch.rand_like(latent[:, :1, ::2, ::2]) < forced_share).float()
            memory = memory._replace(latent=memory.latent.detach(), change=memory.change.detach())
            memory, bits = self.module(latent, memory, quality, gap, vectors, forced)
            costs.append(torch.stack([bits, (memory.latent - latent).square().sum((1, 2, 3))]))
        bits, error = torch.stack(costs).mean(0)
        return bits, error, memory.latent

    def loss(self, batch: Sequence[Run], progress: float) -> Tensor:
        # An untrained prior would skip nearly everything, and then never learn.
        first_share = 0.0 if self.settings.start_from else 0.6
        bits, error, _ = self._code(batch, forced_share=max(0.02, first_share - 3 * progress))
        # The latent's error, and not the task's loss, because that is what the encoder's choices go by.
        usual_bits = 1000 * 2 ** torch.tensor([run.quality for run in batch], device=bits.device)
        return ((bits + error / self.settings.bit_price) / usual_bits).mean()

    @cached_property
    def _validation_runs(self) -> dict[int, list[Run]]:
        random, paths = np.random.default_rng(0), self._clips.validation
        return {quality: [self._run(path, quality, 1, random) for path in paths] for quality in (1, 3, 5)}

    def validate(self) -> dict[str, float]:
        figures = {}
        for quality, runs in self._validation_runs.items():
            bits, _, inter = self._code(runs, 0)
            last = torch.cat([run.latents[-1:] for run in runs])
            intra = self._objects.estimate(last, torch.full((len(runs),), quality), rounding="real")[0]
            figures[f"q{quality} bits over intra"] = float(bits.sum() / sum(run.intra_bits for run in runs))
            figures[f"q{quality} distortion over intra"] = float(
                self._distortion(inter, runs).sum() / self._distortion(intra, runs).sum()
            )
        return figures

    @torch.no_grad()
    def export(self) -> None:
        layer, random = self.module.as_stored(), np.random.default_rng(self.settings.seed)
        flag_counts = np.zeros((skip_flags.CONTEXTS, 2), np.int64)

        def writers() -> Iterator[SymbolWriter]:
            for _ in range(self.settings.statistics_crops):
                (run,), writer = self.draw(1, random), SymbolWriter()
                memory = Memory.after_intra(self._objects.compress(run.latents[:1], run.quality)[1] * UNIT)
                for latent, vectors in zip(run.latents[1:].split(1), run.vectors.cpu(), strict=True):
                    memory = layer.write(writer, latent, memory._replace(vectors=vectors), run.quality, run.gap)
                for tables, symbols, indices in writer.batches:
                    if tables is layer.flag_tables:
                        np.add.at(flag_counts, (indices, -symbols), 1)
                yield writer

        calibrate({layer.exact_model.tables: layer.prior}, writers())
        layer.flag_frequencies.copy_(torch.from_numpy(skip_flags.fit_frequencies(flag_counts)))
        layer.save(self.settings.output)
