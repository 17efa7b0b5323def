"""The learned picture, from pixels to bytes and from bytes to coefficients. It needs no torch.

picture -> wavelet -> the image's own colour axes -> trellis-coded quantisation -> bytes

As the enhancement layer, it codes the same coefficients under the same entropy models. The base corrects their
forecasts, so only those corrections and a codebook are the refinement's own.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcm.codec.blocks.tiles import Tile, scaled, within
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.convolution import Weights, under
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.picture.base_prediction import BasePrediction
from vcm.codec.layers.picture.colour_axes import fit_rotation, rotation_matrix
from vcm.codec.layers.picture.compensation import compensation
from vcm.codec.wavelet.correction import Conditioning, ExactCorrector
from vcm.codec.wavelet.exact_coder import ExactCoder, Given, magnitudes_of
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Aim, Aims
from vcm.codec.wavelet.transform import OPPONENT_COLOURS, Bands, Pyramid, analyse_pixels, mixed
from vcm.core.arrays import Array
from vcm.core.errors import StreamError
from vcm.core.types import Pixels, Size

COARSEST_STEP = 76.0
OCTAVES_PER_QUALITY = 0.77
STATES = 64
PICTURE_LAMBDA, REFINEMENT_LAMBDA = 0.32, 0.26
"""Below `RD_LAMBDA`, since a detail that is sent also serves later ones as context. Chosen on held-out photos."""

_ROTATION_BYTES = 3
_WAVELET_REACH = 2

Knowledge = Callable[[np.ndarray], Given]
"""What a base says of the picture, for a code of its rotation."""


def step_size(quality: Array) -> Array:
    return COARSEST_STEP * 2 ** (-OCTAVES_PER_QUALITY * (quality - 1))


def colour_matrix(rotation: np.ndarray) -> np.ndarray:
    """From RGB to a picture's own colour axes."""
    return rotation_matrix(rotation)[0] @ OPPONENT_COLOURS


@dataclass
class _FinestDetails:
    """They are three quarters of a pyramid, so they are worked out a tile at a time, as they are indexed."""

    image: Pixels
    matrix: np.ndarray

    def __getitem__(self, index: tuple[object, slice, slice]) -> np.ndarray:
        wide = scaled(index[1:], 1, _WAVELET_REACH)
        return analyse_pixels(self.image[scaled(wide, 2)], self.matrix).details[..., *within(index[1:], wide)]


def pyramid_of(image: Pixels, quality: float, rotation: np.ndarray | None = None) -> tuple[Pyramid, np.ndarray]:
    """The pyramid in quantiser steps, and the code of the rotation that its colours have had."""
    size, step = Size(image.shape[1], image.shape[0]), step_size(quality)
    if rotation is not None:
        return Pyramid.above(analyse_pixels(image, colour_matrix(rotation) / step), size), rotation
    pyramid = Pyramid.above(analyse_pixels(image, OPPONENT_COLOURS / step), size)
    turn = rotation_matrix(rotation := fit_rotation(pyramid.details))
    pyramid.details[0] = _FinestDetails(image, colour_matrix(rotation) / step)
    for bands, first in ((pyramid.lows, 0), (pyramid.details, 1)):
        bands[first:] = [mixed(turn, band) for band in bands[first:]]
    return pyramid, rotation


def aims_at(source: Pyramid) -> Aims:
    def aim(level: int, tile: Tile, low: Array) -> Aim:
        error = source.lows[level][..., *tile] - (low * (1 / UNIT) if isinstance(low, np.ndarray) else low)
        return Aim(source.details[level][..., *tile] + compensation(error))

    return aim


class RefinementCoder:
    """Built from the weights of a `Refinement`."""

    def __init__(self, weights: Weights) -> None:
        self._correctors = [ExactCorrector(under(weights, f"correctors.{number}")) for number in range(2)]
        self._magnitudes = magnitudes_of(under(weights, "tables"), STATES)

    def given(self, base: BaseLatent, quality: float) -> Knowledge:
        def with_rotation(rotation: np.ndarray) -> Given:
            prediction = BasePrediction(base, rotation[0].tolist(), quality)
            return Given(Conditioning(self._correctors, prediction.level), prediction.low, self._magnitudes)

        return with_rotation


class PictureLatent(NamedTuple):
    """What a picture decodes to, in 1/64ths of a step. Exact on every machine."""

    levels: list[Bands]
    """As many as were asked for, the finest first."""
    rotation: np.ndarray
    size: Size
    quality: float


class PictureCoder:
    """Built from the weights of a `TrellisPicture`. With `given`, a payload is a refinement."""

    def __init__(self, weights: Weights) -> None:
        self._coder = ExactCoder(under(weights, "coder"), [Passes()] * 2, STATES)

    def encode(
        self,
        pyramid: Pyramid,
        rotation: np.ndarray,
        quality: float,
        given: Knowledge | None = None,
        levels_kept: int = 1,
        price: float | None = None,
    ) -> tuple[bytes, PictureLatent]:
        writer, known = IntervalWriter(), given(rotation) if given else None
        price = price or (REFINEMENT_LAMBDA if given else PICTURE_LAMBDA)
        facts = pyramid.lows[-1], aims_at(pyramid), pyramid.size, quality, known, price
        levels = list(deque(self._coder.write(writer, *facts, keeps_finest=levels_kept > 0), levels_kept))
        return rotation.tobytes() + writer.finish(), PictureLatent(levels[::-1], rotation, pyramid.size, quality)

    def decode(
        self, payload: bytes, size: Size, quality: float, given: Knowledge | None = None, levels_kept: int = 1
    ) -> PictureLatent:
        if len(payload) < _ROTATION_BYTES:
            raise StreamError("the picture layer is damaged")
        rotation, reader = (
            np.frombuffer(payload, np.int8, _ROTATION_BYTES)[None],
            IntervalReader(payload[_ROTATION_BYTES:]),
        )
        levels = list(deque(self._coder.read(reader, size, quality, given(rotation) if given else None), levels_kept))
        reader.finish()
        return PictureLatent(levels[::-1], rotation, size, quality)
