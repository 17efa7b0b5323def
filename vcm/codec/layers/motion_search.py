"""The encoder's search for motion: Lucas-Kanade from coarse to fine, then the cheapest grids that say nearly as much.

Pictures are the half-size luma in 1/64ths of a step, so that a squared error trades against bits as it does elsewhere.
"""

import numpy as np

from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.motion import GRID_STEPS, PHASES, SPACING, Motion, added, change_by, spread, tents

_ROUGH_ROUNDS, _FINE_ROUNDS = (3, 2, 2, 1, 1), (0,)
_FIRST_BITS, _ZERO_BITS, _GRID_BITS = 7.0, 0.05, 12.0
_PRICE = 1.8 * UNIT**2
"""Of a bit. It is well above the quantiser's, since much of what motion mends would not have been coded."""
_STIFFNESS = 0.02 * UNIT**2 / PHASES**2
_FAINT_TEXTURE = 200 * _STIFFNESS
_SWEEPS = 4
_ROUGH_TRUST = 0.05
_NEIGHBOURLINESS, _DAMPING = 0.3, 0.85


def _halved(picture: np.ndarray) -> np.ndarray:
    """Centred on the even samples, as nodes are. Doubling it keeps sums of squares."""
    for _ in range(2):
        padded = np.concatenate([picture[:1], picture, picture[-1:]])
        picture = (padded[:-2:2] + padded[2::2] + 2 * padded[1:-1:2]).T
    return np.ascontiguousarray(picture) / 8


def _at_nodes(maps: np.ndarray, spacing: int, nodes: tuple[int, ...]) -> np.ndarray:
    """Sums under each node's tent."""
    down, across = (tents(count, spacing).astype(maps.dtype) for count in maps.shape[-2:])
    sums = down.T @ maps @ across
    return np.pad(sums, [(0, 0), *((0, want - have) for want, have in zip(nodes, sums.shape[1:], strict=True))])


def _blurred(maps: np.ndarray) -> np.ndarray:
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1)), "edge")
    rows = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


def _solved(curvature: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Curvatures are xx, xy and yy."""
    (xx, xy, yy), (x, y) = curvature + _STIFFNESS * np.array([1, 0, 1])[:, None, None], pull
    return np.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)


def _pull(curvature: np.ndarray, miss: np.ndarray) -> np.ndarray:
    return curvature[:2] * miss[0] + curvature[1:] * miss[1]


def _flow(
    pairs: list[tuple[np.ndarray, np.ndarray]], field: np.ndarray, rounds: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A better field, and how sharply each node's squared error rises around it. Each round names its halvings."""
    for halvings in rounds:
        (now, before), scale, spacing = pairs[halvings], 2.0**-halvings, SPACING >> halvings
        moved = before + change_by(field, before[None], scale, sharp=False)[0]
        padded, error = np.pad(moved + now, 1, "edge") * (scale / PHASES / 4), now - moved
        x, y = padded[1:-1, 2:] - padded[1:-1, :-2], padded[2:, 1:-1] - padded[:-2, 1:-1]
        sums = _at_nodes(np.stack([x * x, x * y, y * y, x * error, y * error]), spacing, field.shape[1:])
        # Each node moves towards what suits it and its neighbours, which fills in where there is nothing to go by.
        own = np.concatenate([sums[:3], sums[3:] + _pull(sums[:3], field)])
        wide = _blurred(_blurred(own)) if spacing <= 2 else own + _NEIGHBOURLINESS * _blurred(own)
        smooth, reach = _blurred(field), 2 * PHASES / scale
        best = smooth + _solved(wide[:3], wide[3:] - _pull(wide[:3], smooth))
        field = field + ((_DAMPING if halvings else 1) * (best - field)).clip(-reach, reach)
    return field, sums[:3].astype(float)


def _fitted(start: np.ndarray, wanted: np.ndarray, curvature: np.ndarray) -> tuple[dict[int, np.ndarray], float]:
    """The grids to add to `start`, and their priced bits plus the error that is left."""
    field, grids, bits = start, {}, 0.0

    def error(field: np.ndarray) -> float:
        return float((_pull(curvature, wanted - field) * (wanted - field)).sum())

    for spacing, step in GRID_STEPS.items():
        down, across = (tents(count, spacing) for count in field.shape[1:])
        lumped, own = down.T @ curvature @ across, (down**2).T @ curvature @ across**2
        grid = np.zeros((2, *lumped.shape[1:]))
        for sweep in range(2 * _SWEEPS):
            left = wanted - field - spread(grid, field.shape[1], field.shape[2], spacing)
            grid += _solved(lumped, down.T @ _pull(curvature, left) @ across)
            if sweep >= _SWEEPS - 1:
                grid *= own[::2] * grid**2 > _PRICE * _cost(grid / step)
        grid = np.rint(grid / step)
        cost = _GRID_BITS + _cost(grid)[grid != 0].sum() + _ZERO_BITS * grid.size
        if error(field) - error(tried := added(field, grid, spacing)) > _PRICE * cost:
            field, grids[spacing], bits = tried, grid, bits + cost
    return grids, error(field) + _PRICE * bits


def _cost(values: np.ndarray) -> np.ndarray:
    return _FIRST_BITS + 2 * np.log2(np.maximum(np.abs(values), 1))


def _cheapest(wanted: np.ndarray, curvature: np.ndarray, last_field: np.ndarray) -> Motion:
    starts = {False: 0 * last_field, **({True: last_field} if last_field.any() else {})}
    tried = {continues: _fitted(start, wanted, curvature) for continues, start in starts.items()}
    continues = min(tried, key=lambda key: tried[key][1])
    return Motion(continues, tried[continues][0])


def search(now: np.ndarray, before: np.ndarray, last_field: np.ndarray, stakes: np.ndarray | None = None) -> Motion:
    """`stakes` are the bits that each node loses for a squared unit of error, where no picture is coded."""
    pairs = [(now, before)]
    for _ in range(max(_ROUGH_ROUNDS)):
        pairs.append((_halved(pairs[-1][0]), _halved(pairs[-1][1])))
    rough, curvature = _flow(pairs, _blurred(last_field), _ROUGH_ROUNDS)
    # The last round starts from a simple field, or the errors of the rough ones would be coded as motion.
    simple = _cheapest(rough, curvature * _ROUGH_TRUST, last_field).field(last_field)
    wanted, curvature = _flow(pairs, simple, _FINE_ROUNDS)
    if stakes is not None:
        curvature *= 2 * _PRICE * stakes / (curvature[0] + curvature[2] + _FAINT_TEXTURE)
    return _cheapest(wanted, curvature, last_field)
