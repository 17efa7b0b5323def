"""From a base's coefficients to the picture that networks read, through a machine decoder."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from vcm.codec.blocks.quality import quality_weights
from vcm.codec.blocks.tiles import Tile, rendered, scaled
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.base.coder import BaseLatent, step_size
from vcm.codec.layers.base.inter.area import SIDE
from vcm.codec.layers.base.machine_decoder import ALIGNMENT, TILE, MachineDecoder
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.transform import GREY, OPPONENT_COLOURS, Bands, level_shape
from vcm.core.precision import quick_precision
from vcm.core.tensors import inference
from vcm.core.types import Pixels, Size

_WHOLE = slice(0, 2**30), slice(0, 2**30)
_SPILL = 16
"""Pixels beyond an inter frame's area, for the overlap of motion and the reach of the wavelet."""
_NEAR = 2 * ALIGNMENT


def in_colour(levels: Sequence[Bands]) -> Bands:
    """The finest level, with the colour of the level above."""
    finest, above = levels[:2]
    colour = above.details.unflatten(1, (3, 3))[:, :, 1:].flatten(1, 2)
    low = torch.cat([finest.low, wavelet.synthesise(above.low[:, 1:], colour, *finest.low.shape[2:])], 1)
    return Bands(low, F.pad(finest.details[:, :, None], (0, 0, 0, 0, 0, 2)).flatten(1, 2))


def finest_bands(latent: BaseLatent, tile: Tile = _WHOLE) -> Bands:
    """What a machine decoder reads, in grey levels. A tile starts at an even place."""
    unit, parts = step_size(latent.quality) / UNIT, zip(latent.levels, (tile, scaled(tile, 0.5)), strict=False)
    return in_colour([Bands(*(torch.from_numpy(band[..., *part] * unit) for band in level)) for level, part in parts])


def _synthesised(bands: Bands, size: Size, halvings: int) -> Tensor:
    maps = wavelet.synthesise(*bands, *level_shape(size.height, size.width, halvings))
    for count in reversed(range(halvings)):
        nothing = maps.new_zeros(()).expand(len(maps), 9, *maps.shape[2:])
        maps = wavelet.synthesise(2 * maps, nothing, *level_shape(size.height, size.width, count))
    return maps


def to_picture(bands: Bands, size: Size, halvings: int = 0) -> Tensor:
    """RGB in 0..255, from the finest bands."""
    with torch.autocast(bands.low.device.type, enabled=False):
        return wavelet.to_rgb(_synthesised(bands, size, halvings)) + GREY


@inference
def base_pixels(
    decoder: MachineDecoder, latent: BaseLatent, window: Tile | None = None, halo: int | None = None
) -> Pixels:
    """At the source's size. With a `window`, only that part is worked out, from the bands within `halo` of it."""
    device = decoder.enter.weight.device

    def render(tile: Tile, size: Size) -> Pixels:
        with quick_precision(device):
            bands = finest_bands(latent, tile).each(lambda band: band.to(device))
            bands = decoder(bands, quality_weights(latent.quality).to(device))
        return wavelet.to_pixels(_synthesised(bands, size, latent.halvings), OPPONENT_COLOURS.T)

    halo = halo or decoder.halo + ALIGNMENT
    return rendered(render, latent.source, 2 << latent.halvings, TILE - 2 * ALIGNMENT, halo, window)


def renewed(
    pixels: Pixels, decoder: MachineDecoder, latent: Callable[[], BaseLatent], changed: np.ndarray, halvings: int
) -> Pixels:
    """Brings a picture up to date in the blocks that changed. What little the decoder makes of them afar is let go."""
    windows = ndimage.find_objects(ndimage.label(changed, np.ones((3, 3)))[0])
    if (
        sum((rows.stop - rows.start + 1) * (columns.stop - columns.start + 1) for rows, columns in windows)
        >= changed.size
    ):
        return base_pixels(decoder, latent())
    for window in (scaled(one, SIDE << halvings, _SPILL << halvings) for one in windows):
        pixels[window] = base_pixels(decoder, latent(), window, _NEAR)[window]
    return pixels
