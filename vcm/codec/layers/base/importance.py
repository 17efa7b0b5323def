"""The base encoder's gate: which coefficients matter to a network. The decoder never learns it, so it costs no bits.

the two finest levels -> stride 8 -> stride 16 -> stride 32
                            |<----------|<-----------|
                       levels 0 to 2  level 3   levels 4 and 5
"""

from collections.abc import Callable

from vcm.codec.entropy.integers import compand
from vcm.codec.wavelet.transform import Pyramid
from vcm.core.arrays import Array, cast, doubled, evened, join, library

INPUTS = 3 + 9 + 9 + 3
OUTPUTS = {
    name: [(level, colour) for level in levels for _band in range(3) for colour in range(3 if level else 1)]
    for name, levels in (("leave8", (0, 1, 2)), ("leave16", (3,)), ("leave32", (4, 5)))
}
"""The level and the colour of each channel of the last convolutions."""

_LOW_UNIT, _DETAIL_UNIT = 256.0, 48.0

Convolve = Callable[[str, Array, int], Array]
"""Runs the convolution of this name, at this stride."""


def _inputs(source: Pyramid, step: Array) -> Array:
    """What the picture looks like, in grey levels, and how near its details are to being coded, in steps."""
    finest = evened(abs(source.details[0]), repeat=True)
    finest = finest[:, :, ::2] + finest[:, :, 1::2]
    looks = [source.lows[1] * (step / _LOW_UNIT), library(finest).tanh(source.details[1] * (step / _DETAIL_UNIT)) * 2]
    return join([*looks, compand(source.details[1], False), compand(finest[..., ::2] + finest[..., 1::2], False)])


def _rectified(x: Array) -> Array:
    return x.clip(0)


def _enlarged(x: Array, to: Array) -> Array:
    return doubled(x, *to.shape[2:])


def features(convolve: Convolve, source: Pyramid, step: Array, condition: Array) -> tuple[Array, Array, Array]:
    """At strides 8, 16 and 32. `source` is in steps, and its finest level is luma."""

    def block(name: str, x: Array) -> Array:
        return x + convolve(f"{name}_second", _rectified(convolve(f"{name}_first", x, 1)), 1)

    at8 = convolve("down8", _inputs(source, step), 2) + convolve("quality", condition[..., None, None], 1)
    at8 = block("at8", at8)
    at16 = block("at16", convolve("down16", _rectified(at8), 2))
    at32 = block("deep32", block("at32", convolve("down32", _rectified(at16), 2)))
    at16 = _rectified(at16 + _enlarged(convolve("up16", at32, 1), at16))
    return _rectified(at8 + _enlarged(convolve("up8", at16, 1), at8)), at16, _rectified(at32)


def gates(convolve: Convolve, source: Pyramid, step: Array, condition: Array) -> list[Array]:
    """For each level, a factor from 0 to 2 for every detail."""
    fine, middle, coarse = (
        1 + library(x).tanh(cast(convolve(f"leave{stride}", x, 1), "float32") * 0.25)
        for stride, x in zip((8, 16, 32), features(convolve, source, step, condition), strict=True)
    )
    finest, second = (_enlarged(some, source.details[1]) for some in (fine[:, :3], fine[:, 3:12]))
    return [_enlarged(finest, source.details[0]), second, fine[:, 12:], middle, coarse[:, :9], coarse[:, 9:, ::2, ::2]]
