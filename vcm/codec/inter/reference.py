"""What both ends keep of a layer's last frame, and what it predicts of the next. In 1/64ths of a step, and exact."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from vcm.codec.inter.compensation import change_by
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.lifting import LOW_LIMIT
from vcm.codec.wavelet.transform import LEVELS, Bands
from vcm.core.types import Size

_LIMIT = np.float32(LOW_LIMIT)


class Coefficients(NamedTuple):
    low: np.ndarray
    """The coarsest."""
    details: list[np.ndarray]
    """The finest level comes first. It may have three colours, luma alone, or no channels."""

    def plus(self, other: "Coefficients") -> "Coefficients":
        pairs = zip([self.low, *self.details], [other.low, *other.details], strict=True)
        low, *details = ((one + two).clip(-_LIMIT, _LIMIT) for one, two in pairs)
        return Coefficients(low, details)

    def zeroed(self) -> "Coefficients":
        return Coefficients(np.zeros_like(self.low), list(map(np.zeros_like, self.details)))


class Reference(NamedTuple):
    size: Size
    levels: list[Bands]
    """With all three colours in each low band."""
    coded: Coefficients
    """What the frame added to its prediction. Zeros if it was intra."""

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.levels[-1].low, [level.details for level in self.levels])

    @classmethod
    def of(cls, size: Size, coefficients: Coefficients, coded: Coefficients | None = None) -> Self:
        levels = [Bands(coefficients.low, coefficients.details[-1])]
        for details in reversed(coefficients.details[:-1]):
            levels.insert(
                0, Bands(wavelet.synthesise(*levels[0], details.shape[2], details.shape[3], exact=True), details)
            )
        return cls(size, levels, coded or coefficients.zeroed())

    @classmethod
    def after_intra(cls, size: Size, levels: Sequence[Bands], with_finest: bool = True) -> Self:
        details = [level.details for level in levels]
        return cls.of(size, Coefficients(levels[-1].low, [details[0][:, : None if with_finest else 0], *details[1:]]))

    def change(self, vectors: np.ndarray, scale: int) -> Coefficients:
        """What moving adds to the coefficients. Level 0's low band is `scale` times the vectors' half-size picture.

        Only the change is transformed, so whatever stands still keeps its values exactly.
        """
        change, (low, finest) = self.coefficients.zeroed(), self.levels[0]
        if not vectors.any():
            return change
        fine, moved = finest.shape[1] // 3, np.empty_like(low)
        if fine:
            whole = wavelet.synthesise(low[:, :fine], finest, self.size.height, self.size.width, exact=True)
            moved[:, :fine], change.details[0] = wavelet.analyse(change_by(vectors, whole[0], 2 * scale)[None], True)
        if fine < 3:
            moved[0, fine:] = change_by(vectors, low[0, fine:], scale)
        for level in range(1, LEVELS):
            moved, change.details[level] = wavelet.analyse(moved, exact=True)
        return change._replace(low=moved)
