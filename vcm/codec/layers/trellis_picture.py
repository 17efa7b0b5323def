"""The picture coded alone, by trellis-coded quantisation of its wavelet coefficients.

picture -> wavelet -> the image's own colour axes -> coefficient coder -> bytes
bytes -> coefficient coder -> inverse wavelet -> U-Net -> picture
"""

import numpy as np
import torch
from torch import Tensor

from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.fixed_point import UNIT
from vcm.codec.layers import wavelet
from vcm.codec.layers.coefficients import Bands, CoefficientCoder, PriorSizes
from vcm.codec.layers.colour_axes import fit_rotation, rotate, rotation_matrix
from vcm.codec.layers.part import Part
from vcm.codec.layers.quality import quality_weights
from vcm.codec.layers.unet import UNet, UNetSizes
from vcm.codec.layers.wavelet import GREY, Pyramid
from vcm.codec.stream.container import QUALITY_COUNT
from vcm.core.errors import StreamError
from vcm.core.options import Settings
from vcm.core.types import Size

COARSEST_STEP = 76.0
OCTAVES_PER_QUALITY = 0.77

_ROTATION_BYTES = 3


class TrellisPictureDesign(Settings):
    prior: PriorSizes
    restoration: UNetSizes


def step_size(quality: float | Tensor) -> Tensor:
    return COARSEST_STEP * torch.exp2(-OCTAVES_PER_QUALITY * (torch.as_tensor(quality).reshape(-1, 1, 1, 1) - 1))


def analyse(picture: Tensor, quality: float | Tensor) -> tuple[Pyramid, Tensor]:
    """The pyramid in quantiser steps, and the code of the rotation that its colours have had."""
    pyramid = Pyramid.of(wavelet.to_opponent_colours(picture - GREY).div_(step_size(quality).to(picture.device)))
    rotation = fit_rotation(pyramid.details)
    for bands in (pyramid.lows, pyramid.details):
        for level in range(len(bands)):  # One at a time, since a large photo's copies would add up.
            bands[level] = rotate(bands[level], rotation_matrix(rotation))
    return pyramid, rotation


class TrellisPicture(Part[TrellisPictureDesign]):
    """Pictures are RGB batches in 0..255."""

    kind = "trellis-picture"
    purpose = "picture"
    design_class = TrellisPictureDesign

    def __init__(self, design: TrellisPictureDesign) -> None:
        super().__init__(design)
        self.coder = CoefficientCoder(design.prior)
        self.restoration = UNet(design.restoration, QUALITY_COUNT)

    def reconstruct(self, bands: Bands, rotation: Tensor, size: Size, quality: float | Tensor) -> Tensor:
        """From bands in quantiser steps."""
        picture = wavelet.synthesise(bands.low.to(self.device), bands.details.to(self.device), size.height, size.width)
        del bands
        picture = self.restoration(picture, quality_weights(quality).to(self.device))
        with torch.autocast(self.device.type, enabled=False):
            picture = rotate(picture, rotation_matrix(rotation).mT)
            return wavelet.to_rgb(picture).mul_(step_size(quality).to(self.device)).add_(GREY)

    def compress(self, pyramid: Pyramid, rotation: Tensor, quality: float) -> bytes:
        """Takes what `analyse` gives, on the CPU."""
        writer = IntervalWriter()
        self.coder.write(writer, pyramid, quality)
        return rotation.to(torch.int8).numpy().tobytes() + writer.finish()

    def read_latents(self, payload: bytes, size: Size, quality: float) -> Bands:
        """In 1/64ths of a step. Exact on every machine."""
        if len(payload) < _ROTATION_BYTES:
            raise StreamError("the picture layer is damaged")
        reader = IntervalReader(payload[_ROTATION_BYTES:])
        bands = self.coder.read(reader, size, quality)
        reader.finish()
        return bands

    def decompress(self, payload: bytes, size: Size, quality: float) -> Tensor:
        bands = Bands(*(band.div_(UNIT) for band in self.read_latents(payload, size, quality)))
        rotation = torch.from_numpy(np.frombuffer(payload, np.int8, _ROTATION_BYTES).astype(np.float32))
        return self.reconstruct(bands, rotation[None], size, quality)
