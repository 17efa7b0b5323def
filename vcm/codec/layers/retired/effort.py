"""Optimising the earlier picture layer's latent at encode time. The decoder is unchanged."""

import torch
from torch import Tensor

from vcm.codec.layers.features.effort import check_picture_size, descend
from vcm.codec.layers.features.entropy_model import Rounding
from vcm.codec.layers.retired.picture import RetiredPicture, pyramid, step_size
from vcm.codec.wavelet import transform as wavelet

_PICTURE_STEP_SIZE = 0.04


def optimise_picture(layer: RetiredPicture, picture: Tensor, prediction: Tensor, quality: float, effort: int) -> Tensor:
    """The picture to code in place of the real one: the one whose wavelet bands are the optimised latent."""
    check_picture_size(picture)
    step, bit_price = step_size(quality).item(), float(layer.encoder.rate_weight)

    low, levels = pyramid(picture - prediction, quality)
    sizes = [picture.shape[2:], *(level.shape[2:] for level in levels[:-1])]

    def picture_of(bands: Tensor) -> Tensor:
        result = low
        for part, level, size in reversed(
            list(zip(bands.split([x.numel() for x in levels]), levels, sizes, strict=True))
        ):
            result = wavelet.synthesise(result, part.view(level.shape), size[0], size[1])
        return wavelet.to_rgb(result) * step + prediction

    def cost(bands: Tensor, rounding: Rounding) -> Tensor:
        decoded, bits = layer(picture_of(bands), prediction, bands.new_tensor([quality]), rounding)
        return ((decoded - picture) / step).square().sum() + bit_price * bits.sum()

    return picture_of(descend(torch.cat([level.flatten() for level in levels]), cost, effort, _PICTURE_STEP_SIZE))
