"""The base layer: a coarse quantisation of the wavelet coefficients, weighted by what networks need.

An intra frame is coded by `BaseCoder`. An inter frame sends block motion, and codes what the moved frame before it
does not predict. Neither needs torch, which only the machine decoder and the heads import.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from vcm.codec.bitstream.container import Layer
from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.coder import Forecast, InterCoder, Steps, Wanted
from vcm.codec.inter.motion import Motion
from vcm.codec.inter.motion_search import search
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.layers.base.coder import BaseCoder, BaseLatent, coder_id, halved, halvings_for, pyramid_of
from vcm.codec.layers.base.regions import steered
from vcm.codec.layers.interface import DecoderName, DecoderOptions, InputFrame, LayerCodec, Route
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model, Weights
from vcm.codec.wavelet.transform import Bands, Pyramid
from vcm.core.boxes import Box
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import Network, PixelNetwork
from vcm.core.types import Decoded, Pixels

_FINEST_FROM, _SMALL_SIDE = 4.5, 640
"""Below this quality, a clip that is not small does without its finest level, which would take most of the time."""
_BLOCK_LEVEL = 3
"""It has one coefficient a block."""
_MOTION_LAMBDA = 1.2 * UNIT
"""The worth of a bit, in absolute errors."""
_IMPORTANCE_LIFE = 4
"""Frames. What matters in a scene changes slowly."""
EVEN_STEPS = Steps(luma=5, colour=3)
"""Coarser than an intra frame's, on which a whole period leans."""
_FOUR_STEPS = (Steps(luma=4, colour=3), *[Steps(luma=7, colour=6)] * 3)
_STEP_CYCLE = (Steps(luma=1, colour=1), *(_FOUR_STEPS * 4)[1:])
"""A cascade by age. Three frames lean on each fine one, which pays only at low rates.

The finest restores what the coarse ones let go stale.
"""
_EVEN_FROM = 3.5


def machine_decoder(model: Model, base: Weights, name: DecoderName | None, is_clip: bool) -> Weights:
    """The decoder of that name for the base's coder. The base's own stands in for the best, and for a default.

    Without a name, one that the user gave comes first.
    """
    role, coder = f"{name or ('fast' if is_clip else 'best')}-decoder", bytes.fromhex(base.built(coder_id))
    if not name:
        roles = role, "best-decoder", "fast-decoder"
        if own := [weights for one in roles for weights in model.choices(one, coder) if weights.is_own]:
            return own[0]
    return model.current(role, coder) if name == "fast" or model.choices(role, coder) else base


def _family(spec: str) -> tuple[str, str]:
    """Without a tag for the weights, as in `timm:resnet50.a1_in1k`."""
    from vcm.core.options import parse_spec

    kind, options = parse_spec(spec)
    return kind, options.get("name", "").partition(".")[0]


class BaseCodec(LayerCodec):
    latent: BaseLatent
    reference: Reference
    motion: Motion
    steps: Steps | None = None
    """Replaces the encoder's own choice for inter frames."""
    last_work: tuple[Forecast, Wanted] | None = None
    """What the encoder made of its last inter frame, for training."""
    _least_halvings = 0
    """What the network that reads an image could not see is left unread."""

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        inter_id = model.current("base-inter").decoder_id if has_inter_frames else NO_DECODER
        return [LayerHeader(kind, quality, model.current("base").decoder_id, inter_id)]

    @cached_property
    def weights(self) -> Weights:
        return self.model.named("base", self.header.decoder_id)

    @cached_property
    def _coder(self) -> BaseCoder:
        return self.weights.built(BaseCoder)

    @cached_property
    def inter(self) -> InterCoder:
        if self.header.inter_id == NO_DECODER:
            raise StreamError("the base has an inter frame, but names no decoder for one")
        return self.model.named("base-inter", self.header.inter_id).built(InterCoder, 1)

    def _begin_period(self, latent: BaseLatent) -> None:
        self.latent, self._age = latent, 0

    def _begin_inter_frame(self) -> None:
        if not self._age:
            latent = self.latent
            self.motion = Motion.after_intra(*latent.levels[_BLOCK_LEVEL].low.shape[2:])
            self.reference = Reference.after_intra(latent.view, latent.levels, bool(latent.levels[0].details.any()))
        self._age += 1

    def _forecast(self) -> Forecast:
        return Forecast(self.reference, self.reference.change(self.motion.vectors, 1))

    def _keep(self, reference: Reference) -> None:
        (low, finest), *others = reference.levels
        finest = finest if finest.size else np.zeros((1, 3, *finest.shape[2:]), np.float32)
        self.reference, self.latent = reference, self.latent._replace(levels=[Bands(low[:, :1], finest), *others])

    def encode(self, source: InputFrame, gap: int) -> bytes:
        find = self.options.regions
        regions = source.once("regions", partial(find, source.pixels)) if find else None
        if gap:
            return self._encode_inter(source.pixels, regions)
        halvings = halvings_for(self.size, view := self.options.view)
        if self.weights.view and not isinstance(view, int):
            halvings = max(halvings, halvings_for(self.size, self.weights.view))
        is_small = max(halved(self.size, halvings)) < _SMALL_SIDE
        may_be_fine = not self.options.is_clip or self.quality >= _FINEST_FROM or is_small
        payload, latent = self._coder.encode(source.pixels, self.quality, halvings, regions, may_be_fine)
        self._begin_period(latent)
        return payload

    def _pyramid(self, frame: Pixels) -> Pyramid:
        is_due = self._age % _IMPORTANCE_LIFE == 1
        has_finest = is_due or bool(self.reference.levels[0].details.size)
        pyramid = pyramid_of(frame, self.quality, self.latent.halvings, has_finest)
        if is_due:
            self._importance = self._coder.gates(pyramid, self.quality)
        return pyramid

    def _encode_inter(self, frame: Pixels, regions: Sequence[Box] | None) -> bytes:
        self._begin_inter_frame()
        pyramid, writer = self._pyramid(frame), IntervalWriter()
        importance = self._importance if regions is None else steered(self._importance, regions, self.latent.halvings)
        weights = np.minimum(importance[_BLOCK_LEVEL][0, ::3].mean(0), 1) / _MOTION_LAMBDA
        vectors = search(pyramid.lows[0][0, 0] * UNIT, self.reference.levels[0].low[0, 0], self.motion.vectors, weights)
        self.motion = self.motion.write(writer, vectors)
        steps = _STEP_CYCLE[self._age % len(_STEP_CYCLE)] if self.quality < _EVEN_FROM else EVEN_STEPS
        forecast = self._forecast()._replace(steps=self.steps or steps)
        coefficients = Coefficients(pyramid.lows[-1], pyramid.details)
        reference, wanted = self.inter.write(writer, forecast, coefficients, self.quality, importance)
        self._keep(reference)
        self.last_work = forecast, wanted
        return writer.finish()

    def decode(self, payload: bytes, gap: int) -> None:
        if not gap:
            self._begin_period(self._coder.decode(payload, self.size, self.quality, self._least_halvings))
            return
        self._begin_inter_frame()
        self.motion = self.motion.read(reader := IntervalReader(payload))
        self._keep(self.inter.read(reader, self._forecast(), self.quality))
        reader.finish()

    def _decoder(self, options: DecoderOptions) -> Weights:
        return machine_decoder(self.model, self.weights, options.decoder, not isinstance(self.header, Layer))

    def picture(self, options: DecoderOptions) -> Pixels:
        from vcm.codec.layers.base.picture import base_pixels

        decoder = self._decoder(options)
        network = decoder.module.decoder if decoder is self.weights else decoder.module.network
        return base_pixels(network, self.latent, options.window)

    def route(self, task: str, network: Network | None, options: DecoderOptions) -> Route | None:
        """Through the first head that fits, however that splits the network, and else through the picture."""
        from vcm.core.registry import STOCK_NETWORKS

        head, reader = self._head_for(task, network, options) or (None, network)
        if reader is None and task not in STOCK_NETWORKS:
            raise UsageError(f"the task {task} has no stock network; name one to run on the base's picture")
        reader = reader or self.model.network(STOCK_NETWORKS[task])
        if self.header.inter_id == NO_DECODER:  # The next frame of a clip is predicted from every level.
            self._least_halvings = halvings_for(self.size, reader)

        # A decoder that the user gave was tuned for their network, and a shipped head would pass it by.
        is_tuned = (decoder := self._decoder(options)) is not self.weights and decoder.is_own
        head = head if head and (head.is_own or options.always_head or not is_tuned) else None

        def read() -> Decoded:
            if head and (options.always_head or self.latent.quality <= (head.row.best_up_to or math.inf)):
                return head.module.read(head.module.trunk or self.weights.module.decoder, self.latent, reader)
            return self.picture(options)

        return Route(reader, read, head)

    def _head_for(self, task: str, network: Network | None, options: DecoderOptions) -> tuple[Weights, Network] | None:
        for head in () if options.skip_head else self.model.choices("base-head", self.header.decoder_id):
            spec = self._network_behind(head, task)
            if spec and (network is None or self._is_same(spec, network, head.is_own)):
                return head, self.model.split_network(spec)
        return None

    def _is_same(self, spec: str, network: Network, may_be_renamed: bool) -> bool:
        """Names come first, so that no network is loaded or downloaded only to be compared."""
        if network.made_from is None and isinstance(network, PixelNetwork):
            return False
        if network.made_from and not may_be_renamed and _family(spec) != _family(network.made_from):
            return False
        return self.model.network(spec).fingerprint == network.fingerprint

    def _network_behind(self, head: Weights, task: str) -> str | None:
        """The network that finishes a task from this head. One head serves the stock networks that share a front."""
        from vcm.codec.layers.features.stock import stock_sibling

        spec, own_task = head.design["network"], head.design["task"]
        has_boxes = task == "detection" and own_task in ("segmentation", "pose")
        return stock_sibling(spec, task) or (spec if own_task == task or has_boxes else None)
