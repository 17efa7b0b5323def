"""Guiding a walk over a pyramid by a prediction of each level."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from vcm.codec.blocks.tiles import Tile
from vcm.codec.wavelet.correction import Correction, Network, Prediction
from vcm.codec.wavelet.level_scan import Conditioner
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Conditioners, halvings_at


def conditioners_of(
    networks: Sequence[Network],
    passes: Sequence[Passes],
    predict: Callable[[int], Prediction | None],
    exact: bool,
    cautious: bool = False,
) -> Conditioners:
    """`networks` and `passes` run from the finest level, and the last of each serves all that are left."""
    predict = lru_cache(1)(predict)

    def guide(level: int, tile: Tile) -> Conditioner | None:
        if (whole := predict(level)) is None:
            return None
        part = Prediction(whole.bands[..., *tile], [clue[..., *tile] for clue in whole.clues], whole.condition)
        network, order = networks[min(level, len(networks) - 1)], passes[min(level, len(passes) - 1)]
        return Correction(network, part, order, halvings_at(level), exact, cautious)

    return guide
