"""Training inter coding, for the learned picture, on frames from the real encoder's closed loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.blocks.tiles import Tile
from vcm.codec.inter.coder import RD_LAMBDA, STATES, Area, Steps
from vcm.codec.inter.network import InterDesign, InterNetwork
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.interface import EncoderOptions, InputFrame
from vcm.codec.layers.picture.codec import PictureCodec
from vcm.codec.layers.table import kind_named
from vcm.codec.model import Model
from vcm.codec.wavelet.correction import Conditioning, Prediction
from vcm.codec.wavelet.entropy_model import Forecast
from vcm.codec.wavelet.pyramid_scan import Aim
from vcm.codec.wavelet.transform import LEVELS, Pyramid
from vcm.core.errors import VcmError
from vcm.core.types import Pixels, Size
from vcm.nn.predictions import batched
from vcm.training.closed_loop import ClosedLoopRecipe
from vcm.training.runs import RunSettings

_OTHER_STEPS = (1, 7)
"""Half the runs take theirs from this range, so that an encoder is free to choose."""
_QUALITIES_TO_DOUBLE_THE_BITS = 1.5


class InterSettings(RunSettings):
    layer: Literal["picture"]
    priors: tuple[PositiveInt, PositiveInt, PositiveInt] = (16, 16, 32)
    correctors: tuple[PositiveInt, PositiveInt, PositiveInt] = (8, 12, 24)


class InterSample(NamedTuple):
    """One frame, with zeros outside its coded area."""

    low: np.ndarray
    residuals: list[np.ndarray]
    predictions: list[Prediction | None]
    coded: list[np.ndarray]
    """Ones where each level is coded."""
    quality: float


def _sample(frames: PictureCodec, quality: float) -> InterSample | None:
    assert frames.last_work is not None
    forecast, (residual, area) = frames.last_work
    if not area.depth:
        return None
    whole = Area(LEVELS, area.rows | True, area.columns | True)
    residuals, predictions, coded = [], list[Prediction | None](), []
    for level, maps in enumerate(residual.details):
        coded.append(np.zeros_like(maps))
        area.fill(level, coded[-1], level >= LEVELS - area.depth)
        residuals.append(maps * coded[-1])
        predictions.append(forecast.prediction(level, whole, quality) if level >= LEVELS - area.depth else None)
    return InterSample(residual.low, residuals, predictions, coded, quality)


class InterRecipe(ClosedLoopRecipe[InterSample, InterNetwork]):
    settings_class = InterSettings
    settings: InterSettings

    def __init__(self, settings: InterSettings) -> None:
        layer = InterNetwork(InterDesign(layer=settings.layer, priors=settings.priors, correctors=settings.correctors))
        super().__init__(settings, layer, layer.coder)
        self._model, self._size = Model(settings.model), Size(settings.crop, settings.crop)

    def _coded(
        self, frames: Sequence[Pixels], quality: float, steps: Steps | None = None
    ) -> Iterator[tuple[int, PictureCodec]]:
        """Each frame's bytes, and the coder as that frame left it."""
        (header,) = BaseCodec.headers(self._model, kind_named("base"), quality, True)
        base = BaseCodec(self._model, header, self._size, options=EncoderOptions(fps=1))
        (header,) = PictureCodec.headers(self._model, kind_named("refinement"), quality, False)
        picture = PictureCodec(self._model, replace(header, inter_id=b"new"), self._size, base)
        picture.inter, picture.steps = self._stored_layer().exact, steps or picture.steps
        for number, frame in enumerate(map(InputFrame, frames)):
            base.encode(frame, min(number, 1))
            yield len(picture.encode(frame, min(number, 1))), picture

    def draw(self, count: int, random: np.random.Generator) -> list[InterSample]:
        samples: list[InterSample] = []
        for _ in range(100 * count):
            quality = stored_quality(float(np.clip(random.uniform(0.5, QUALITY_COUNT + 0.3), 1, QUALITY_COUNT)))
            steps = Steps(*random.integers(*_OTHER_STEPS, 2).tolist()) if random.random() < 0.5 else None
            for number, (_, coder) in enumerate(self._coded(self._runs.draw(random), quality, steps)):
                if number and (sample := _sample(coder, quality)):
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
        figures, runs = {}, self._runs.held_out()
        for quality in (2.0, 4.5):
            intra, *inter = np.sum([[length for length, _ in self._coded(run, quality)] for run in runs], 0)
            figures[f"q{quality:g} inter bytes over intra"] = float(np.mean(inter) / intra)
        return figures
