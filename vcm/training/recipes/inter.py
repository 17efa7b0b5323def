"""Training inter coding, for the base or the picture, on frames from the real encoder's closed loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.tiles import Tile
from vcm.codec.inter.coder import RD_LAMBDA, STATES, Area, Steps
from vcm.codec.inter.network import InterDesign, InterNetwork
from vcm.codec.layers.base.codec import EVEN_STEPS, BaseCodec
from vcm.codec.layers.interface import EncoderOptions, InputFrame
from vcm.codec.layers.picture.codec import PictureCodec
from vcm.codec.layers.table import kind_named
from vcm.codec.model import Model
from vcm.codec.wavelet.correction import Conditioning, Prediction
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.likelihood import Likelihood
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Pyramid
from vcm.core.errors import VcmError
from vcm.core.tensors import from_batch
from vcm.core.types import Pixels, Size
from vcm.nn.predictions import batched
from vcm.training.codebook_fitting import CodebookFitting
from vcm.training.motion import Clips, moving_photo
from vcm.training.photos import Photos
from vcm.training.recipe import Recipe, Source, TrainingSettings

_GAPS = (1, 1, 1, 1, 2, 2, 3)
_MAX_NOISE = 2.5
_OTHER_STEPS = (1, 7)
"""Half the runs take theirs from this range, so that an encoder is free to choose."""
_QUALITIES_TO_DOUBLE_THE_BITS = 1.5


class InterSettings(TrainingSettings):
    layer: Literal["base", "picture"] = "base"
    model: list[Path] = []
    photos: list[Source] = []
    """Set in synthetic motion. `data` holds the real clips."""
    synthetic_share: float = Field(0.25, ge=0, le=1)
    priors: tuple[PositiveInt, PositiveInt, PositiveInt] = (16, 16, 32)
    correctors: tuple[PositiveInt, PositiveInt, PositiveInt] = (8, 12, 24)
    frames: int = Field(9, ge=2)
    crop: int = Field(256, ge=64, multiple_of=64)
    long_side: tuple[PositiveInt, PositiveInt] = (480, 960)
    learning_rate: PositiveFloat = 2e-3
    statistics_batches: PositiveInt = 100


class InterSample(NamedTuple):
    """One frame, with zeros outside its coded area."""

    low: np.ndarray
    residuals: list[np.ndarray]
    predictions: list[Prediction | None]
    coded: list[np.ndarray]
    """Ones where each level is coded."""
    quality: float


class _Training(nn.Module):
    def __init__(self, design: InterDesign) -> None:
        super().__init__()
        self.layer, self.likelihood, self.fitting = InterNetwork(design), Likelihood(), CodebookFitting()


def _sample(frames: BaseCodec | PictureCodec, quality: float, finest_channels: int) -> InterSample | None:
    assert frames.last_work is not None
    forecast, (residual, area) = frames.last_work
    if not area.depth:
        return None
    whole = Area(LEVELS, area.rows | True, area.columns | True)
    residuals, predictions, coded = [], list[Prediction | None](), []
    for level, maps in enumerate(residual.details):
        maps = maps if maps.size else np.zeros((1, finest_channels, *maps.shape[2:]), np.float32)
        coded.append(np.zeros_like(maps))
        area.fill(level, coded[-1], level >= LEVELS - area.depth)
        residuals.append(maps * coded[-1])
        predictions.append(forecast.prediction(level, whole, quality) if level >= LEVELS - area.depth else None)
    return InterSample(residual.low, residuals, predictions, coded, quality)


class InterRecipe(Recipe[InterSample]):
    settings_class = InterSettings
    settings: InterSettings
    module: _Training

    def __init__(self, settings: InterSettings) -> None:
        self.settings, self._model = settings, Model(settings.model)
        self._clips = Clips(settings.data, settings.validation_images)
        self._photos = Photos(settings.photos, 1) if settings.photos else None
        design = InterDesign(layer=settings.layer, priors=settings.priors, correctors=settings.correctors)
        self.module, self._size = _Training(design).to(settings.device), Size(settings.crop, settings.crop)
        self._stored: InterNetwork | None = None

    def initialise(self) -> None:
        if self.settings.start_from:
            self.module.layer.continue_from(self.settings.start_from)

    def _stored_layer(self) -> InterNetwork:
        if self._stored is None:
            self.module.layer.coder.keep(self.module.fitting.codebook(STATES))
            self._stored = self.module.layer.as_stored()
        return self._stored

    def _frames(self, path: Path | None, random: np.random.Generator) -> list[Pixels]:
        layout = (self.settings.frames, int(random.choice(_GAPS)), self.settings.crop, self.settings.long_side, random)
        if path is None and self._photos and random.random() < self.settings.synthetic_share:
            frames = moving_photo(self._photos.draw(1, random)[0], *layout)
        else:
            frames = self._clips.run(path or self._clips.draw(1, random)[0], *layout)
        noise = torch.from_numpy(random.standard_normal(frames.shape, np.float32)) * random.uniform(0, _MAX_NOISE)
        return list(map(from_batch, (frames + noise).split(1)))

    def _coded(
        self, frames: Sequence[Pixels], quality: float, steps: Steps | None = None
    ) -> Iterator[tuple[int, BaseCodec | PictureCodec]]:
        """Each frame's bytes, and the coder as that frame left it."""
        model, of_base = self._model, self.settings.layer == "base"
        (header,) = BaseCodec.headers(model, kind_named("base"), quality, not of_base)
        base = BaseCodec(model, header, self._size, options=EncoderOptions(is_clip=True))
        base.steps = EVEN_STEPS  # The middle of the encoder's cycle; `steps` gives the others.
        coders: list[BaseCodec | PictureCodec] = [base]
        if not of_base:
            (header,) = PictureCodec.headers(model, kind_named("refinement"), quality, False)
            coders.append(PictureCodec(model, replace(header, inter_id=b"new"), self._size, base))
        coders[-1].inter, coders[-1].steps = self._stored_layer().exact, steps or coders[-1].steps
        for number, frame in enumerate(frames):
            payloads = [coder.encode(InputFrame(frame), min(number, 1)) for coder in coders]
            yield len(payloads[-1]), coders[-1]

    def draw(self, count: int, random: np.random.Generator) -> list[InterSample]:
        samples: list[InterSample] = []
        for _ in range(100 * count):
            quality = stored_quality(float(np.clip(random.uniform(0.5, QUALITY_COUNT + 0.3), 1, QUALITY_COUNT)))
            steps = Steps(*random.integers(*_OTHER_STEPS, 2).tolist()) if random.random() < 0.5 else None
            for number, (_, coder) in enumerate(self._coded(self._frames(None, random), quality, steps)):
                if number and (sample := _sample(coder, quality, 3 * self.module.layer.finest_colours)):
                    samples.append(sample)
            if len(samples) >= count:
                return samples[-count:]
        raise VcmError(f"{self.settings.data[0].folder}: nothing moves in these clips")

    def loss(self, batch: Sequence[InterSample], progress: float) -> Tensor:
        layer, fitting, device, costs = self.module.layer, self.module.fitting, self.settings.device, []

        def joined(arrays: Sequence[np.ndarray]) -> Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(device)

        residuals, masks = (
            list(map(joined, zip(*(getattr(one, key) for one in batch), strict=True))) for key in ("residuals", "coded")
        )
        quality, self._stored = torch.tensor([one.quality for one in batch], device=device), None
        fitting.fade_at(progress)
        codebook = fitting.codebook(STATES)

        def quantise(forecast: Forecast, aim: Aim) -> Tensor:
            assert aim.gate is not None
            residual, coded = aim.bands - forecast.mean, aim.gate > 0
            costs.append((self.module.likelihood(residual, forecast.log2_scale) * coded).sum((1, 2, 3)))
            return fitting.quantise(codebook, residual, forecast._replace(inside=coded * forecast.inside), RD_LAMBDA)[0]

        def predict(level: int, tile: Tile) -> Prediction | None:
            return batched([(whole := one.predictions[level]) and whole.part(tile) for one in batch], device)

        source = Pyramid([joined([one.low for one in batch])], residuals, self._size)
        guides = Conditioning(list(layer.correctors), predict, cautious=True)
        layer.coder(
            quantise,
            source,
            lambda level, tile, _: Aim(residuals[level][..., *tile], masks[level][..., *tile]),
            quality,
            guides,
        )
        return (
            torch.stack(costs).sum(0) / self._size.pixels * torch.exp2((5 - quality) / _QUALITIES_TO_DOUBLE_THE_BITS)
        ).mean()

    def validate(self) -> dict[str, float]:
        """From real bytes."""
        figures, random = {}, np.random.default_rng(0)
        runs = [self._frames(path, random) for path in self._clips.validation]
        for quality in (2.0, 4.5):
            intra, *inter = np.sum([[length for length, _ in self._coded(run, quality)] for run in runs], 0)
            figures[f"q{quality:g} inter bytes over intra"] = float(np.mean(inter) / intra)
        return figures

    @torch.no_grad()
    def export(self) -> None:
        random = np.random.default_rng(self.settings.seed)
        for _ in range(self.settings.statistics_batches):
            self.loss(self.draw(self.settings.batch, random), 1.0)
        self._stored_layer().save(self.settings.output)
