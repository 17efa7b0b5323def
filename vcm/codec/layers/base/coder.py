"""The base layer, from pixels to bytes and from bytes to coefficients, with no torch.

image -> halvings -> wavelet -> gate x (details - forecast's mean) / forecast's step -> trellis -> bytes
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from vcm.codec.bitstream.headers import DECODER_ID_BYTES, QUALITY_COUNT
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.convolution import FloatConvolution, Weights, under
from vcm.codec.layers.base.importance import gates
from vcm.codec.layers.base.regions import steered
from vcm.codec.wavelet import transform as wavelet
from vcm.codec.wavelet.exact_coder import ExactCoder, quality_condition
from vcm.codec.wavelet.passes import Passes
from vcm.codec.wavelet.pyramid_scan import Aim, Aims
from vcm.codec.wavelet.transform import LEVELS, Bands, Pyramid, level_shape
from vcm.core.arrays import Array, array_digest
from vcm.core.boxes import Box
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import Network
from vcm.core.types import Pixels, Size
from vcm.weights.object_network import STRENGTHS

COARSEST_STEP = 240.0
OCTAVES_PER_QUALITY = 0.8
PASSES = (Passes(colours=1, luma_passes=2), Passes(luma_passes=2), Passes())
"""From the finest level. It has no colour, which networks hardly miss, and the last entry serves four levels."""
STATES = 32
MAX_HALVINGS = 15

_HAS_FINEST, _IS_FINER = MAX_HALVINGS + 1, 2 * (MAX_HALVINGS + 1)
_INTRA_FOCUS = 0.5
"""A factor for the object map's strength. A whole period leans on an intra frame's background."""
_GATE_REACH, _STRIP_PIXELS = 256, 2**22
_LOUD, _RAREST = 2.5, 8192
"""The finest level takes a fifth of the time, and is left out unless one pixel in so many has a detail this large."""


def step_size(quality: Array) -> Array:
    return COARSEST_STEP * 2 ** (-OCTAVES_PER_QUALITY * (quality - 1))


def finer(quality: float) -> float:
    """That of an intra frame on which a whole period leans."""
    return min(quality + 1, QUALITY_COUNT)


def halved(size: Size, halvings: int) -> Size:
    return Size(*level_shape(size.width, size.height, halvings))


def halvings_for(size: Size, view: int | Network | None) -> int:
    """As many as leave the long side at least `view`, or both sides as large as a network sees them."""
    if view is None:
        return 0
    if isinstance(view, int) and view < 1:
        raise UsageError(f"view must be at least 1 pixel, not {view}")
    sides = [(max(size), view)] if isinstance(view, int) else zip(size, view.seen_size(size), strict=True)
    return min(MAX_HALVINGS, *(max(0, (side // max(1, seen)).bit_length() - 1) for side, seen in sides))


def coder_id(weights: Weights) -> str:
    """Names what decides the coefficients of a payload, which is all that a refinement depends on."""
    stored = {name: one.astype("f2") if one.dtype.kind == "f" else one for name, one in under(weights, "coder").items()}
    return array_digest(stored)[: 2 * DECODER_ID_BYTES]


def pyramid_of(image: Pixels, quality: float, halvings: int) -> Pyramid:
    """In steps. The finest details are luma alone."""
    finest = wavelet.analyse_pixels(image, wavelet.OPPONENT_COLOURS / step_size(quality), halvings, 1)
    return Pyramid.above(finest, halved(Size(image.shape[1], image.shape[0]), halvings))


def _rows_of(levels: Sequence[np.ndarray], top: int, bottom: int) -> list[np.ndarray]:
    return [maps[:, :, top >> level : bottom >> level] for level, maps in enumerate(levels, 1)]


def gated(source: Pyramid, factors: Sequence[Array]) -> Aims:
    return lambda level, tile, _: Aim(source.details[level][..., *tile], factors[level][..., *tile])


def needs_finest(source: Pyramid, factors: Sequence[Array]) -> Array:
    """For each picture of a batch."""
    return (abs(source.details[0]) * factors[0] > _LOUD).sum((1, 2, 3)) > source.size.pixels / _RAREST


class BaseLatent(NamedTuple):
    """What a base decodes to, in 1/64ths of a step. Exact on every machine."""

    levels: list[Bands]
    """The finest comes first, and holds luma alone."""
    quality: float
    """It is above 6 if enough levels were left unread."""
    source: Size
    halvings: int

    @property
    def view(self) -> Size:
        return halved(self.source, self.halvings)

    def smaller(self, levels: Sequence[Bands]) -> "BaseLatent":
        """That of a smaller view, given only these, the coarsest of the levels."""
        ((low, details), *others), skipped = levels, LEVELS - len(levels)
        # Each level has twice the gain of the one below, so the smaller view's steps are finer.
        quality, halvings = self.quality + skipped / OCTAVES_PER_QUALITY, self.halvings + skipped
        return BaseLatent([Bands(low[:, :1], details[:, ::3]), *others], quality, self.source, halvings)


def unseen_levels(halvings: int, least_halvings: int) -> int:
    return min(max(0, least_halvings - halvings), LEVELS - 2)  # A machine decoder reads two.


def _latent(walk: Iterator[Bands], has_finest: bool, quality: float, source: Size, halvings: int) -> BaseLatent:
    levels = list(islice(walk, LEVELS - (not has_finest)))[::-1]
    if not has_finest:
        shape = level_shape(source.height, source.width, halvings + 1)
        low = wavelet.synthesise(levels[0].low[:, :1], levels[0].details[:, ::3], *shape, exact=True)
        levels.insert(0, Bands(low, np.zeros((1, 3, *shape), np.float32)))
    return BaseLatent(levels, quality, source, halvings)


class BaseCoder:
    """Built from the weights of a `BaseNetwork`, of which it needs `coder.` and, to encode, `encoder.`."""

    def __init__(self, weights: Weights) -> None:
        self._coder = ExactCoder(under(weights, "coder"), PASSES, STATES)
        self._encoder = under(weights, "encoder")

    def with_encoder(self, encoder: Weights) -> "BaseCoder":
        """The same coder under another importance network."""
        twin = copy.copy(self)
        twin._encoder = encoder
        vars(twin).pop("_gate", None)
        return twin

    @cached_property
    def _gate(self) -> dict[str, FloatConvolution]:
        names = {key.partition(".")[0] for key in self._encoder}
        return {
            name: FloatConvolution(self._encoder[f"{name}.weight"], self._encoder[f"{name}.bias"]) for name in names
        }

    def gates(self, source: Pyramid, quality: float, focus: float = 1) -> list[np.ndarray]:
        """The importance map. A large picture is taken in strips, which overlap by as far as matters."""

        def of(part: Pyramid) -> list[np.ndarray]:
            condition = quality_condition(quality)
            return gates(
                lambda name, x, by: self._gate[name](x, by),
                part,
                step_size(quality),
                condition,
                focus * bool(np.any(self._encoder.get(STRENGTHS, 0))),
            )

        height, rows = source.size.height, max(1, _STRIP_PIXELS // source.size.width // _GATE_REACH) * _GATE_REACH
        if height <= rows + 2 * _GATE_REACH:
            return of(source)
        result = [np.empty_like(details) for details in source.details]
        for top in range(0, height, rows):
            first = max(0, top - _GATE_REACH)
            lows, details = (_rows_of(bands, first, top + rows + _GATE_REACH) for bands in source[:2])
            found = _rows_of(of(Pyramid(lows, details, source.size)), top - first, top - first + rows)
            for target, strip in zip(_rows_of(result, top, top + rows), found, strict=True):
                target[:] = strip
        return result

    def encode(
        self,
        image: Pixels,
        quality: float,
        halvings: int = 0,
        regions: Sequence[Box] | None = None,
        begins_period: bool = False,
    ) -> tuple[bytes, BaseLatent]:
        """With `regions`, what lies outside them gets few bits."""
        quality, focus = (finer(quality), _INTRA_FOCUS) if begins_period else (quality, 1)
        pyramid, writer = pyramid_of(image, quality, halvings), IntervalWriter()
        factors = self.gates(pyramid, quality, focus)
        if regions is not None:
            factors = steered(factors, regions, halvings)
        levels = self._coder.write(writer, pyramid.lows[-1], gated(pyramid, factors), pyramid.size, quality)
        has_finest = bool(needs_finest(pyramid, factors))
        latent = _latent(levels, has_finest, quality, Size(image.shape[1], image.shape[0]), halvings)
        return bytes([halvings + _HAS_FINEST * has_finest + _IS_FINER * begins_period]) + writer.finish(), latent

    def decode(self, payload: bytes, source: Size, quality: float, least_halvings: int = 0) -> BaseLatent:
        """With `least_halvings`, the levels that are finer are not read, and the latent is that of a smaller view."""
        if not payload or payload[0] >= 2 * _IS_FINER:
            raise StreamError("the base layer is damaged")
        has_finest, halvings, reader = payload[0] & _HAS_FINEST, payload[0] & MAX_HALVINGS, IntervalReader(payload[1:])
        quality = finer(quality) if payload[0] & _IS_FINER else quality
        levels = self._coder.read(reader, halved(source, halvings), quality)
        if skipped := unseen_levels(halvings, least_halvings):
            return BaseLatent([], quality, source, halvings).smaller(list(islice(levels, LEVELS - skipped))[::-1])
        latent = _latent(levels, bool(has_finest), quality, source, halvings)
        reader.finish()
        return latent
