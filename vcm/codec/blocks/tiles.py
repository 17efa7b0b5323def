"""Working on a large map in tiles, which bounds memory."""

import math
from collections.abc import Callable, Iterator, Sequence

from vcm.core.arrays import Array, zeros

Tile = tuple[slice, slice]

_ALIGNMENT = 8


def tiles(height: int, width: int, side: int) -> Iterator[Tile]:
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def corrected(
    maps: Array, correction: Callable[[Array], Array], side: int, halo: int, window: Tile | None = None, scale: int = 1
) -> Array:
    """The maps plus their correction, of which no output may depend on a sample more than `halo` away.

    With a `scale` above 1, the correction is the whole result, and that much larger. With a `window`, the rest of the
    result is not worked out. `side` and `halo` keep the alignment that the correction needs, which is 8.
    """
    height, width = maps.shape[2:]
    if window is None and height * width <= (side + 2 * halo) ** 2:
        return maps + correction(maps) if scale == 1 else correction(maps)
    result = zeros((*maps.shape[:2], scale * height, scale * width), maps)
    rows, columns = window or (slice(0, height), slice(0, width))
    top, left = (max(0, part.start) // _ALIGNMENT * _ALIGNMENT for part in (rows, columns))
    for inner in tiles(min(rows.stop, height) - top, min(columns.stop, width) - left, side):
        tile = [slice(first + part.start, first + part.stop) for first, part in zip((top, left), inner, strict=True)]
        wide = [slice(max(0, part.start - halo), -(-part.stop // _ALIGNMENT) * _ALIGNMENT + halo) for part in tile]
        own = [
            slice(scale * (part.start - more.start), scale * (part.stop - more.start))
            for part, more in zip(tile, wide, strict=True)
        ]
        found = correction(maps[..., *wide])[..., *own]
        result[..., *scaled(tile, scale)] = maps[..., *tile] + found if scale == 1 else found
    return result


def scaled(tile: Sequence[slice], factor: float, margin: int = 0) -> Tile:
    """The least tile that covers this one in a map of another size, and a margin."""
    rows, columns = (
        slice(max(0, math.floor(part.start * factor) - margin), math.ceil(part.stop * factor) + margin) for part in tile
    )
    return rows, columns
