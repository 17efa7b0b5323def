"""Runs of frames for training inter coding: from real clips, and from photos set in motion."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from vcm.codec.bitstream.headers import QUALITY_COUNT, stored_quality
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.interface import EncoderOptions, InputFrame
from vcm.codec.layers.table import kind_named
from vcm.codec.model import Model
from vcm.core.options import Settings
from vcm.core.tensors import from_batch
from vcm.core.types import Pixels
from vcm.data.images import size_of
from vcm.training.motion import Clips, moving_photo, with_passers_by
from vcm.training.photos import Photos
from vcm.training.recipe import Source, TrainingSettings

_MAX_NOISE = 2.5
_USUAL_FPS = 25, 5
_TAKEN_FROM_RUN = 4
_PASSERS_BY_SHARE = 0.7
_HELD_CLIPS = 12


class Footage(Settings):
    data: list[Source] = Field(min_length=1)
    photos: list[Source] = []
    """Set in synthetic motion. `data` holds the real clips."""
    synthetic_share: float = Field(0.25, ge=0, le=1)
    frames: int = Field(9, ge=2)
    gaps: list[PositiveInt] = Field([1, 1, 1, 1, 2, 2, 3], min_length=1)
    """A run takes every so many frames of its clip, by one of these."""
    crop: int = Field(256, ge=64, multiple_of=64)
    long_side: tuple[PositiveInt, PositiveInt] = (480, 960)


class ClipShare(Footage):
    """For a network that reads the base, and is to learn its inter frames too."""

    share: float = Field(0.5, gt=0, le=1)


class RunSettings(TrainingSettings, Footage):
    model: list[Path] = []
    learning_rate: PositiveFloat = 2e-3
    statistics_batches: PositiveInt = 100


class Runs:
    def __init__(self, settings: Footage, held: int) -> None:
        self._settings, self._clips = settings, Clips(settings.data, held)
        self._photos = Photos(settings.photos, 1) if settings.photos else None

    def draw(self, random: np.random.Generator, path: Path | None = None) -> list[Pixels]:
        settings = self._settings
        layout = (settings.frames, int(random.choice(settings.gaps)), settings.crop, settings.long_side, random)
        if path is None and self._photos and random.random() < settings.synthetic_share:
            frames = moving_photo(self._photos.draw(1, random)[0], *layout)
            if random.random() < _PASSERS_BY_SHARE:
                frames = with_passers_by(self._photos.draw(1, random)[0], frames, *layout[1:])
        else:
            frames = self._clips.run(path or self._clips.draw(1, random)[0], *layout)
        # One field of noise, shifted for each frame, is far quicker than fresh ones.
        noise = torch.from_numpy(random.standard_normal(frames.shape[1:], np.float32)) * random.uniform(0, _MAX_NOISE)
        return [from_batch(frame + noise.roll(int(random.integers(noise.numel())))) for frame in frames.split(1)]

    def held_out(self) -> list[list[Pixels]]:
        random = np.random.default_rng(0)
        return [self.draw(random, path) for path in self._clips.validation]


class InterFrames:
    """Frames with what their bases decode to, from the real encoder."""

    def __init__(self, settings: ClipShare, model: Model) -> None:
        self._share, self._runs, self._model = settings.share, Runs(settings, _HELD_CLIPS), model

    def _coded(self, frames: Sequence[Pixels], quality: float, fps: float) -> Iterator[tuple[Pixels, BaseLatent]]:
        """A few evenly spread frames, ending with the last."""
        (header,) = BaseCodec.headers(self._model, kind_named("base"), quality, True)
        codec = BaseCodec(self._model, header, size_of(frames[0]), options=EncoderOptions(fps=fps))
        spacing = max(1, (len(frames) - 1) // _TAKEN_FROM_RUN)
        for number, frame in enumerate(frames):
            codec.encode(InputFrame(frame), min(number, 1))
            if number and (len(frames) - 1 - number) % spacing == 0:
                yield frame, codec.latent

    def draw(self, count: int, random: np.random.Generator) -> list[tuple[Pixels, BaseLatent]]:
        """Empty, unless this batch falls to the clips' share."""
        runs = (
            self._coded(self._runs.draw(random), drawn_quality(random), random.choice(_USUAL_FPS)) for _ in range(count)
        )
        return list(islice(chain.from_iterable(runs), count)) if random.random() < self._share else []

    def held_out(self, quality: float) -> list[tuple[Pixels, BaseLatent]]:
        return [one for run in self._runs.held_out() for one in self._coded(run, quality, _USUAL_FPS[0])]


def drawn_quality(random: np.random.Generator) -> float:
    """The lowest and the highest get their full share."""
    return stored_quality(float(np.clip(random.uniform(0.5, QUALITY_COUNT + 0.5), 1, QUALITY_COUNT)))
