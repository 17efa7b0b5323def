"""The learned picture's weights: its entropy models, and the U-Net that restores it. `coder.py` does the coding."""

from functools import cached_property

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from vcm.codec.bitstream.headers import QUALITY_COUNT
from vcm.codec.blocks.component import Component
from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile, rendered, scaled
from vcm.codec.blocks.unet import TILE, UNet, UNetSizes
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.picture.coder import STATES, PictureCoder, PictureLatent, colour_matrix, step_size
from vcm.codec.layers.picture.colour_axes import fit_rotation, rotation_matrix
from vcm.codec.layers.picture.look import Look
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.coefficients import CONDITIONS, CoefficientCoder
from vcm.codec.wavelet.entropy_model import SubbandEntropyModel
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.transform import GREY, Bands, Pyramid
from vcm.core.options import Settings
from vcm.core.precision import quick_precision
from vcm.core.tensors import arrays_of, inference
from vcm.core.types import Pixels, Size

_WAVELET_HALO = 4
"""In samples of the bands. It keeps the U-Net's alignment."""


class PriorSizes(Settings):
    finest: PositiveInt
    """The width for the finest level, which has three quarters of the samples and a quarter of the bits."""
    others: PositiveInt


class TrellisPictureDesign(Settings):
    prior: PriorSizes
    restoration: UNetSizes


def steps_of(quality: float | Tensor, device: torch.device) -> Tensor:
    return step_size(torch.as_tensor(quality)).reshape(-1, 1, 1, 1).to(device)


def analyse(picture: Tensor, quality: float | Tensor) -> tuple[Pyramid, np.ndarray]:
    """What `pyramid_of` gives, for a batch."""
    pyramid = Pyramid.of(wavelet.to_opponent_colours(picture - GREY) / steps_of(quality, picture.device))
    turn = rotation_matrix(rotation := fit_rotation(pyramid.details))
    lows, details = ([wavelet.mixed(turn, band) for band in bands] for bands in pyramid[:2])
    return Pyramid(lows, details, pyramid.size), rotation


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

    @cached_property
    def exact(self) -> PictureCoder:
        return PictureCoder(arrays_of(self))

    def _restored(self, bands: Bands, size: Size, quality: float | Tensor, look: Look | None) -> Tensor:
        picture = wavelet.synthesise(bands.low.to(self.device), bands.details.to(self.device), size.height, size.width)
        weights = quality_weights(quality).to(self.device)
        return look(picture, weights, self.restoration) if look else self.restoration(picture, weights)

    def reconstruct(
        self, bands: Bands, rotation: np.ndarray, size: Size, quality: float | Tensor, look: Look | None = None
    ) -> Tensor:
        """For training, from bands in quantiser steps."""
        picture = self._restored(bands, size, quality, look)
        with torch.autocast(self.device.type, enabled=False):
            picture = wavelet.to_rgb(wavelet.mixed(rotation_matrix(rotation).transpose(0, 2, 1).copy(), picture))
        return picture * steps_of(quality, self.device) + GREY

    @inference
    def pixels(self, latent: PictureLatent, look: Look | None = None, window: Tile | None = None) -> Pixels:
        """With a `window`, only that part is worked out."""
        matrix, scale = colour_matrix(latent.rotation).T * step_size(latent.quality), look.network.scale if look else 1
        networks = 1 + bool(look and look.design.after_decoding)

        def render(tile: Tile, size: Size) -> Pixels:
            bands = latent.levels[0].each(lambda band: torch.from_numpy(band[..., *tile] * (1 / UNIT)))
            with quick_precision(self.device):
                picture = self._restored(bands, Size(size.width // scale, size.height // scale), latent.quality, look)
            return wavelet.to_pixels(picture, matrix)

        size, halo = Size(scale * latent.size.width, scale * latent.size.height), networks * self.restoration.halo // 2
        window = window and scaled(window, scale)
        return rendered(render, size, 2 * scale, TILE // 2 - _WAVELET_HALO, halo + _WAVELET_HALO, window)
