"""Working on a large map in tiles, which bounds memory."""

from collections.abc import Callable, Iterator

from vcm.core.arrays import Array, zeros

Tile = tuple[slice, slice]


def tiles(height: int, width: int, side: int) -> Iterator[Tile]:
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def corrected(maps: Array, correction: Callable[[Array], Array], side: int, halo: int) -> Array:
    """The maps plus their correction. No output of that may depend on a sample more than `halo` away."""
    height, width = maps.shape[2:]
    if height * width <= (side + 2 * halo) ** 2:
        return maps + correction(maps)
    result = zeros(maps.shape, maps)
    for tile in tiles(height, width, side):
        wide = [slice(max(0, part.start - halo), part.stop + halo) for part in tile]
        own = [slice(min(part.start, halo), min(part.start, halo) + part.stop - part.start) for part in tile]
        result[..., *tile] = maps[..., *tile] + correction(maps[..., *wide])[..., *own]
    return result
