"""The picture coded alone, by trellis-coded quantisation of its wavelet coefficients.

picture -> wavelet -> the image's own colour axes -> coefficient coder -> bytes
bytes -> coefficient coder -> inverse wavelet -> U-Net -> picture
"""

from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile
from vcm.codec.blocks.unet import UNet, UNetSizes
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.picture.colour_axes import fit_rotation, rotate, rotation_matrix
from vcm.codec.layers.picture.compensation import compensation
from vcm.codec.layers.picture.look import Look
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.coefficients import CONDITIONS, CoefficientCoder
from vcm.codec.wavelet.entropy_model import SubbandEntropyModel
from vcm.codec.wavelet.exact_coder import Given
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Aim, Aims
from vcm.codec.wavelet.transform import GREY, Bands, Pyramid
from vcm.core.arrays import Array
from vcm.core.errors import StreamError
from vcm.core.options import Settings
from vcm.core.types import Size

COARSEST_STEP = 76.0
OCTAVES_PER_QUALITY = 0.77
STATES = 64
PICTURE_LAMBDA, REFINEMENT_LAMBDA = 0.32, 0.26
"""Below `RD_LAMBDA`, since a detail that is sent also serves later ones as context. Chosen on held-out photos."""

_ROTATION_BYTES = 3

Knowledge = Callable[[Tensor], Given]
"""What a base says of the picture, for a code of its rotation."""


class PriorSizes(Settings):
    finest: PositiveInt
    """The width for the finest level, which has three quarters of the samples and a quarter of the bits."""
    others: PositiveInt


class TrellisPictureDesign(Settings):
    prior: PriorSizes
    restoration: UNetSizes


def step_size(quality: float | Tensor) -> Tensor:
    return COARSEST_STEP * torch.exp2(-OCTAVES_PER_QUALITY * (torch.as_tensor(quality).reshape(-1, 1, 1, 1) - 1))


def analyse(picture: Tensor, quality: float | Tensor, rotation: Tensor | None = None) -> tuple[Pyramid, Tensor]:
    """The pyramid in quantiser steps, and the code of the rotation that its colours have had."""
    pyramid = Pyramid.of(wavelet.to_opponent_colours(picture - GREY).div_(step_size(quality).to(picture.device)))
    rotation = fit_rotation(pyramid.details) if rotation is None else rotation
    for bands in (pyramid.lows, pyramid.details):
        for level in range(len(bands)):  # One at a time, since a large photo's copies would add up.
            bands[level] = rotate(bands[level], rotation_matrix(rotation))
    return pyramid, rotation


def aims_at(source: Pyramid) -> Aims:
    def aim(level: int, tile: Tile, low: Array) -> Aim:
        error = source.lows[level][..., *tile] - torch.as_tensor(low)
        bands = source.details[level][..., *tile] + compensation(error.detach())
        return Aim(bands.numpy() if isinstance(low, np.ndarray) else bands)

    return aim


def rotation_of(payload: bytes) -> Tensor:
    if len(payload) < _ROTATION_BYTES:
        raise StreamError("the picture layer is damaged")
    return torch.from_numpy(np.frombuffer(payload, np.int8, _ROTATION_BYTES).astype(np.float32))[None]


class TrellisPicture(Component[TrellisPictureDesign]):
    """Pictures are RGB batches in 0..255."""

    kind = "trellis-picture"
    role = "picture-trellis"
    design_class = TrellisPictureDesign

    def __init__(self, design: TrellisPictureDesign) -> None:
        super().__init__(design)
        priors = [
            SubbandEntropyModel(width, CONDITIONS, Passes()) for width in (design.prior.finest, design.prior.others)
        ]
        self.coder = CoefficientCoder(priors, STATES)
        self.restoration = UNet(design.restoration, QUALITY_COUNT)

    def reconstruct(
        self,
        bands: Bands,
        rotation: Tensor,
        size: Size,
        quality: float | Tensor,
        look: Look | None = None,
        window: Tile | None = None,
    ) -> Tensor:
        """From bands in quantiser steps."""
        picture = wavelet.synthesise(bands.low.to(self.device), bands.details.to(self.device), size.height, size.width)
        del bands
        weights = quality_weights(quality).to(self.device)
        picture = (
            look(picture, weights, self.restoration, window) if look else self.restoration(picture, weights, window)
        )
        with torch.autocast(self.device.type, enabled=False):
            picture = rotate(picture, rotation_matrix(rotation).mT)
            return wavelet.to_rgb(picture).mul_(step_size(quality).to(self.device)).add_(GREY)

    def compress(
        self,
        pyramid: Pyramid,
        rotation: Tensor,
        quality: float,
        given: Knowledge | None = None,
        levels: deque[Bands] | None = None,
        price: float | None = None,
    ) -> bytes:
        """Takes what `analyse` gives, on the CPU. With `given`, the payload is a refinement.

        `levels` is filled with the decoded levels, the finest first.
        """
        writer, low, known = IntervalWriter(), pyramid.lows[-1].numpy(), given(rotation) if given else None
        price = price or (REFINEMENT_LAMBDA if given else PICTURE_LAMBDA)
        walk = self.coder.exact.write(writer, low, aims_at(pyramid), pyramid.size, quality, known, price)
        (deque(maxlen=0) if levels is None else levels).extendleft(walk)
        return rotation.to(torch.int8).numpy().tobytes() + writer.finish()

    def read_latents(
        self,
        payload: bytes,
        size: Size,
        quality: float,
        given: Knowledge | None = None,
        levels: deque[Bands] | None = None,
    ) -> Bands:
        """In 1/64ths of a step. Exact on every machine."""
        rotation, reader = rotation_of(payload), IntervalReader(payload[_ROTATION_BYTES:])
        levels = deque(maxlen=1) if levels is None else levels
        levels.extendleft(self.coder.exact.read(reader, size, quality, given(rotation) if given else None))
        reader.finish()
        return levels[0].each(torch.from_numpy)

    def decompress(
        self,
        payload: bytes,
        size: Size,
        quality: float,
        given: Knowledge | None = None,
        look: Look | None = None,
        window: Tile | None = None,
    ) -> Tensor:
        # The bands get no name here, so that `reconstruct` can free them.
        return self.reconstruct(
            self.read_latents(payload, size, quality, given).each(lambda band: band.div_(UNIT)),
            rotation_of(payload),
            size,
            quality,
            look,
            window,
        )
