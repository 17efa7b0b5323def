"""The base encoder's gate: which coefficients matter to a network. The decoder never learns it, so it costs no bits.

the two finest levels -> stride 8 -> stride 16 -> stride 32
                            |<----------|<-----------|
                       levels 0 to 2  level 3   levels 4 and 5

For clips and tuned encoders, a second and deeper network says where objects are. Elsewhere the gate closes further.
"""

from collections.abc import Callable
from functools import partial

from vcm.codec.entropy.integers import compand
from vcm.codec.wavelet.transform import Pyramid
from vcm.core.arrays import Array, cast, doubled, evened, join, library
from vcm.weights.object_network import OBJECTS

INPUTS = 3 + 9 + 9 + 3
OUTPUTS = {
    name: [(level, colour) for level in levels for _band in range(3) for colour in range(3 if level else 1)]
    for name, levels in (("leave8", (0, 1, 2)), ("leave16", (3,)), ("leave32", (4, 5)))
}
"""The level and the colour of each channel of the last convolutions."""
MOST_STRENGTH = 0.85
"""An object that is missed must leave a trace."""

_LOW_UNIT, _DETAIL_UNIT = 256.0, 48.0
_DOUBT, _SHARPNESS = 1.0, 1.3
"""Added to the logit of an object, and its factor. Muting an object costs far more than keeping a background."""

Convolve = Callable[[str, Array, int], Array]
"""Runs the convolution of this name, at this stride."""


def _looks(low: Array, details: Array, step: Array) -> list[Array]:
    return [low * (step / _LOW_UNIT), library(low).tanh(details * (step / _DETAIL_UNIT)) * 2]


def _inputs(source: Pyramid, step: Array) -> Array:
    """What the picture looks like, in grey levels, and how near its details are to being coded, in steps."""
    finest = evened(abs(source.details[0]), repeat=True)
    finest = finest[:, :, ::2] + finest[:, :, 1::2]
    looks = _looks(source.lows[1], source.details[1], step)
    return join([*looks, compand(source.details[1], False), compand(finest[..., ::2] + finest[..., 1::2], False)])


def _rectified(x: Array) -> Array:
    return x.clip(0)


def _enlarged(x: Array, to: Array) -> Array:
    return doubled(x, *to.shape[2:])


def _block(convolve: Convolve, name: str, x: Array) -> Array:
    return x + convolve(f"{name}_second", _rectified(convolve(f"{name}_first", x, 1)), 1)


def objects(convolve: Convolve, source: Pyramid, step: Array) -> tuple[Array, Array, Array]:
    """The logits at stride 16, and the features at strides 16 and 32."""

    def own(name: str, x: Array, stride: int = 1) -> Array:
        return convolve(OBJECTS + name, x, stride)

    at8 = own("at8", _rectified(own("down8", join(_looks(source.lows[1], source.details[1][:, ::3], step)), 2)))
    at16 = _block(own, "at16", own("down16", _rectified(at8), 2))
    at32 = _block(own, "deep32", _block(own, "at32", own("down32", _rectified(at16), 2)))
    at64 = _block(own, "at64", own("down64", _rectified(at32), 2))
    at32 = _block(own, "merge32", at32 + _enlarged(own("up32", at64), at32))
    at16 = at16 + _enlarged(own("up16", at32), at16)
    return cast(own("leave", _rectified(own("merge16", _rectified(at16)))), "float32"), at16, at32


def features(convolve: Convolve, source: Pyramid, step: Array, condition: Array) -> tuple[Array, Array, Array]:
    """At strides 8, 16 and 32. `source` is in steps, and its finest level is luma."""
    block = partial(_block, convolve)
    at8 = convolve("down8", _inputs(source, step), 2) + convolve("quality", condition[..., None, None], 1)
    at8 = block("at8", at8)
    at16 = block("at16", convolve("down16", _rectified(at8), 2))
    at32 = block("deep32", block("at32", convolve("down32", _rectified(at16), 2)))
    at16 = _rectified(at16 + _enlarged(convolve("up16", at32, 1), at16))
    return _rectified(at8 + _enlarged(convolve("up8", at16, 1), at8)), at16, _rectified(at32)


def gates(convolve: Convolve, source: Pyramid, step: Array, condition: Array, focus: float) -> list[Array]:
    """For each level, a factor from 0 to 2 for every detail. `focus` scales the strength; 0 looks for no objects."""
    fine, middle, coarse = (
        1 + library(x).tanh(cast(convolve(f"leave{stride}", x, 1), "float32") * 0.25)
        for stride, x in zip((8, 16, 32), features(convolve, source, step, condition), strict=True)
    )
    if focus:
        strength = cast(convolve(f"{OBJECTS}strength", condition[..., None, None], 1), "float32")
        logits = (objects(convolve, source, step)[0] + _DOUBT) * _SHARPNESS
        kept = 1 - (strength * focus).clip(0, MOST_STRENGTH) * (1 - library(fine).tanh(logits / 2)) / 2
        # The coarsest levels hold the brightness of whole regions, and take few bits.
        fine, middle = fine * _enlarged(kept, fine), middle * kept
    finest, second = (_enlarged(some, source.details[1]) for some in (fine[:, :3], fine[:, 3:12]))
    return [_enlarged(finest, source.details[0]), second, fine[:, 12:], middle, coarse[:, :9], coarse[:, 9:, ::2, ::2]]
