"""The base layer: a coarse quantisation of the wavelet coefficients, weighted by what networks need.

An intra frame is coded by `BaseCoder`. An inter frame codes only the area that changed; see `inter/`.
Neither needs torch, which only the machine decoder and the heads import.
"""

import math
from functools import cached_property, lru_cache, partial

import numpy as np

from vcm.codec.bitstream.container import Layer
from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader
from vcm.codec.layers.base.coder import BaseCoder, BaseLatent, coder_id, halvings_for, unseen_levels
from vcm.codec.layers.base.inter.coder import AreaCoder
from vcm.codec.layers.base.inter.encoder import InterEncoder
from vcm.codec.layers.base.inter.period import AnyPeriod, Period
from vcm.codec.layers.interface import DecoderName, DecoderOptions, InputFrame, LayerCodec, Route, picture_reader
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model, Weights
from vcm.codec.wavelet.transform import LEVELS, level_shape
from vcm.core.errors import StreamError
from vcm.core.interfaces import Network, PixelNetwork
from vcm.core.types import Decoded, Pixels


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
    period: AnyPeriod | None = None
    """From the period's first inter frame on."""
    inter_encoder: InterEncoder | None = None
    _intra_frame: Pixels
    _frames = 0
    """Counts those that differed from the one before."""
    _shown: tuple[DecoderOptions, Pixels] | None = None
    _unshown: np.ndarray | None = None
    """The blocks that have changed since that picture was made."""
    _least_halvings = 0
    """What the network that reads the base could not see is left out."""

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        inter_id = model.current("base-conditional").decoder_id if has_inter_frames else NO_DECODER
        return [LayerHeader(kind, quality, model.current("base").decoder_id, inter_id)]

    @cached_property
    def weights(self) -> Weights:
        return self.model.named("base", self.header.decoder_id)

    @cached_property
    def _coder(self) -> BaseCoder:
        return self.weights.built(BaseCoder)

    @cached_property
    def _clip_coder(self) -> BaseCoder:
        return self.weights.for_clips.built(BaseCoder)

    @cached_property
    def inter(self) -> AreaCoder:
        if self.header.inter_id == NO_DECODER:
            raise StreamError("the base has an inter frame, but names no decoder for one")
        return self.model.named("base-conditional", self.header.inter_id).built(AreaCoder)

    @cached_property
    def latent(self) -> BaseLatent:
        """An intra frame sets it. An inter frame's is worked out only if it is asked for."""
        assert self.period
        return self._intra._replace(levels=self.period.levels())

    def _begin_period(self, latent: BaseLatent) -> None:
        self.latent, self.period, self.inter_encoder = latent, None, None
        self._intra = latent._replace(levels=[]) if self.header.inter_id == NO_DECODER else latent
        self._note(None)

    def _note(self, changed: np.ndarray | None) -> None:
        """The blocks in which a frame differs from the one before, or None for all."""
        self._frames += changed is None or bool(changed.any())
        self._unshown = None if changed is None or self._unshown is None else self._unshown | changed
        if self.period:
            vars(self).pop("latent", None)
            self._intra = self._intra._replace(levels=[])

    def encode(self, source: InputFrame, gap: int) -> bytes:
        find = self.options.regions
        regions = source.once("regions", partial(find, source.pixels)) if find else None
        if gap:
            if not (self.inter_encoder and isinstance(period := self.period, Period)):
                self.period = period = Period(self.inter, self._intra)
                self.inter_encoder = InterEncoder(
                    period, self._intra_frame, self._intra, self._clip_coder, self.quality, self.options.fps
                )
            payload = self.inter_encoder.encode(source.pixels, regions)
            self._note(period.changed())
            return payload
        halvings = halvings_for(self.size, view := self.options.view)
        if self.weights.view and not isinstance(view, int):
            halvings = max(halvings, halvings_for(self.size, self.weights.view))
        coder = self._clip_coder if (begins_period := self.header.inter_id != NO_DECODER) else self._coder
        payload, latent = coder.encode(source.pixels, self.quality, halvings, regions, begins_period)
        self._begin_period(latent)
        self._intra_frame = source.pixels.copy() if self.options.fps else source.pixels
        return payload

    def _open_period(self) -> AnyPeriod:
        for weights in self.model.every("base-inter", self.header.inter_id):
            from vcm.codec.inter.coder import InterCoder
            from vcm.codec.layers.retired.base_inter import RetiredPeriod

            return RetiredPeriod(weights.built(InterCoder, 1), self._intra)
        return Period(self.inter, self._intra)

    def decode(self, payload: bytes, gap: int) -> None:
        if not gap:  # The next frame of a clip is predicted from every level.
            least = self._least_halvings * (self.header.inter_id == NO_DECODER)
            self._begin_period(self._coder.decode(payload, self.size, self.quality, least))
            return
        self.period = self.period or self._open_period()
        self._note(self.period.decode(payload))

    def _seen(self) -> BaseLatent:
        latent = self.latent
        skipped = unseen_levels(latent.halvings, self._least_halvings) * (self.header.inter_id != NO_DECODER)
        return latent.smaller(latent.levels[skipped:]) if skipped else latent

    def _decoder(self, options: DecoderOptions) -> Weights:
        return machine_decoder(self.model, self.weights, options.decoder, not isinstance(self.header, Layer))

    def picture(self, options: DecoderOptions) -> Pixels:
        from vcm.codec.layers.base.picture import base_pixels, renewed

        decoder = self._decoder(options)
        network = decoder.module.decoder if decoder is self.weights else decoder.module.network
        if self._shown and self._shown[0] == options and self._unshown is not None and not options.window:
            pixels = renewed(self._shown[1], network, self._seen, self._unshown, self._intra.halvings)
        else:
            pixels = base_pixels(network, self._seen(), options.window)
        if self.header.inter_id == NO_DECODER:
            return pixels
        self._shown, self._unshown = (options, pixels), np.zeros(level_shape(*self._intra.view[::-1], LEVELS), bool)
        return pixels.copy()

    def route(self, task: str, network: Network | None, options: DecoderOptions) -> Route | None:
        """Through the first head that fits, however that splits the network, and else through the picture."""
        head, reader = self._head_for(task, network, options) or (None, picture_reader(self.model, task, network))
        self._least_halvings = halvings_for(self.size, reader)

        # A decoder that the user gave was tuned for their network, and a shipped head would pass it by.
        is_tuned = (decoder := self._decoder(options)) is not self.weights and decoder.is_own
        head = head if head and (head.is_own or options.always_head or not is_tuned) else None

        @lru_cache(1)
        def read(_: int) -> Decoded:
            if head and (options.always_head or self._seen().quality <= (head.row.best_up_to or math.inf)):
                return head.module.read(head.module.trunk or self.weights.module.decoder, self._seen(), reader)
            return self.picture(options)

        return Route(reader, lambda: read(self._frames), head)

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
