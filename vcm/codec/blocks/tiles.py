"""Working on a large map in tiles, which bounds memory."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vcm.core.arrays import Array, zeros
from vcm.core.types import Pixels, Size

Tile = tuple[slice, slice]

_ALIGNMENT = 8


def tiles(height: int, width: int, side: int) -> Iterator[Tile]:
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def within(tile: Sequence[slice], wide: Sequence[slice]) -> Tile:
    """Where a tile lies in a wider one."""
    rows, columns = (
        slice(part.start - more.start, part.stop - more.start) for part, more in zip(tile, wide, strict=True)
    )
    return rows, columns


def overlapping(height: int, width: int, side: int, halo: int, window: Tile | None) -> Iterator[tuple[Tile, Tile]]:
    """Tiles that cover the window or the whole map, each with a wider one that adds a halo.

    `side` and `halo` keep the alignment that the networks need, which is 8.
    """
    if window is None and height * width <= (side + 2 * halo) ** 2:
        side = max(height, width)
    rows, columns = window or (slice(0, height), slice(0, width))
    top, left = (max(0, part.start) // _ALIGNMENT * _ALIGNMENT for part in (rows, columns))
    for inner in tiles(min(rows.stop, height) - top, min(columns.stop, width) - left, side):
        tile = within(inner, (slice(-top, 0), slice(-left, 0)))
        down, across = (
            slice(max(0, part.start - halo), min(count, -(-part.stop // _ALIGNMENT) * _ALIGNMENT + halo))
            for part, count in zip(tile, (height, width), strict=True)
        )
        yield tile, (down, across)


def corrected(
    maps: Array, correction: Callable[[Array], Array], side: int, halo: int, window: Tile | None = None, scale: int = 1
) -> Array:
    """The maps plus their correction, of which no output may depend on a sample more than `halo` away.

    With a `scale` above 1, the correction is the whole result, and that much larger. With a `window`, the rest of the
    result is not worked out.
    """
    (height, width), result = maps.shape[2:], None
    for tile, wide in overlapping(height, width, side, halo, window):
        found = correction(maps[..., *wide])[..., *scaled(within(tile, wide), scale)]
        found = maps[..., *tile] + found if scale == 1 else found
        if found.shape[2:] == (scale * height, scale * width):
            return found
        result = zeros((*maps.shape[:2], scale * height, scale * width), maps) if result is None else result
        result[..., *scaled(tile, scale)] = found
    return result


def rendered(
    render: Callable[[Tile, Size], Pixels], size: Size, scale: int, side: int, halo: int, window: Tile | None = None
) -> Pixels:
    """A picture from bands that are `scale` times smaller, so that only its pixels are ever held whole.

    `render` gives the pixels of a tile of the bands, at the size that it is given. `window` is in pixels.
    """
    pixels = np.zeros((size.height, size.width, 3), np.uint8)
    shape = -(-size.height // scale), -(-size.width // scale)
    for tile, wide in overlapping(*shape, side, halo, window and scaled(window, 1 / scale)):
        height, width, _ = pixels[scaled(wide, scale)].shape
        found = render(wide, Size(width, height))[scaled(within(tile, wide), scale)]
        if found.shape == pixels.shape:
            return found
        pixels[scaled(tile, scale)] = found
    return pixels


def scaled(tile: Sequence[slice], factor: float, margin: int = 0) -> Tile:
    """The least tile that covers this one in a map of another size, and a margin."""
    rows, columns = (
        slice(max(0, math.floor(part.start * factor) - margin), math.ceil(part.stop * factor) + margin) for part in tile
    )
    return rows, columns
