"""A feature layer: a task network's features at a split point, coded so that its frozen tail can finish the task.

This is feature coding for machines, in the manner of Matsubara et al., "Supervised Compression for
Resource-Constrained Edge Computing Systems" (2022). In a clip, the objects layer is predicted from its last latent.
"""

from functools import cached_property, partial

import numpy as np
from torch import Tensor

from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.features.blank import without_blank
from vcm.codec.layers.features.effort import optimise_for_task
from vcm.codec.layers.features.motion import find_vectors, luma_of
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.codec.layers.features.preview import enlarge
from vcm.codec.layers.features.stock import stock_sibling
from vcm.codec.layers.features.temporal import Memory, TemporalNetwork
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec, Route
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model, Weights
from vcm.core.errors import StreamError
from vcm.core.interfaces import Network, TaskNetwork
from vcm.core.tensors import from_batch, inference
from vcm.core.types import Features, Pixels


def custom_layers_for(model: Model, task: str) -> list[Weights]:
    """The user's layers whose network has this task. One for pose also detects, if no other does."""
    layers = model.choices("custom")
    found = [layer for layer in layers if model.network(layer.design["network"]).task == task]
    return found or (custom_layers_for(model, "pose") if task == "detection" else [])


def fits(weights: Weights, network: Network) -> bool:
    """Whether a layer or a head gives this network's features."""
    return isinstance(network, TaskNetwork) and dict(network.feature_shapes) == weights.module.design.features


class FeatureCodec(LayerCodec):
    latent: Tensor
    """In quantiser steps."""
    _memory: Memory
    _luma: np.ndarray | None = None

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        """Every custom layer of the model is coded. With no temporal entropy model, its frames are coded alone."""
        headers = []
        for weights in model.choices("custom") if kind.name == "custom" else [model.current(kind.name)]:
            is_predicted = has_inter_frames and kind.name == "objects"
            inter_id = model.current("temporal", weights.decoder_id).decoder_id if is_predicted else NO_DECODER
            headers.append(LayerHeader(kind, quality, weights.decoder_id, inter_id))
        return headers

    @cached_property
    def _weights(self) -> Weights:
        return self.model.named(self.header.kind.name, self.header.decoder_id)

    @property
    def _layer(self) -> FeatureNetwork:
        return self._weights.module

    @cached_property
    def _network(self) -> TaskNetwork:
        return self.model.split_network(self._layer.design.network)

    @cached_property
    def _temporal(self) -> TemporalNetwork | None:
        if self.header.inter_id == NO_DECODER:
            return None
        temporal = self.model.named("temporal", self.header.inter_id)
        if temporal.row.depends_on != self.header.decoder_id.hex():
            raise StreamError(f"the temporal entropy model {temporal.row.decoder_id} belongs to another layer")
        return temporal.module

    def _keep(self, memory: Memory) -> None:
        self._memory, self.latent = memory, memory.latent / UNIT

    def _analyse(self, source: InputFrame, batch: Tensor) -> Tensor:
        spec, size = self._layer.design.network, self._network.input_size(self.size)
        features = source.once(("front", spec), lambda: self._network.front(batch.to(self.model.device)))
        if self.options.effort:
            teacher = self.model.split_network(stock_sibling(spec, self.options.task) or spec)
            latent = optimise_for_task(self._layer, teacher, features, size, self.quality, self.options.effort)
        else:
            latent = self._layer.analyse(features, size, self.quality)
        return without_blank(latent, source.pixels) if self.header.kind.name == "objects" else latent

    @inference
    def encode(self, source: InputFrame, gap: int) -> bytes:
        batch = source.once(("input", self._network), partial(self._network.preprocess, source.pixels))
        latent, temporal, vectors = self._analyse(source, batch), self._temporal, None
        before, self._luma = self._luma, luma_of(batch)[0] if temporal and temporal.mover else None
        if not gap or temporal is None:
            payload, quantised = self._layer.compress(latent, self.quality)
            self._keep(Memory.after_intra(quantised * UNIT))
            return payload
        if before is not None and self._luma is not None:
            vectors = find_vectors(self._luma, before, latent, self._memory.motion.vectors)
        payload, memory = temporal.compress(latent, self._memory, self.quality, gap, vectors)
        self._keep(memory)
        return payload

    @inference
    def decode(self, payload: bytes, gap: int) -> None:
        if gap and self._temporal:
            self._keep(self._temporal.decompress(payload, self._memory, self.quality, gap))
        else:
            latent = self._layer.decompress(payload, self._network.input_size(self.size), self.quality)
            self._keep(Memory.after_intra(latent * UNIT))

    @property
    def preview_weights(self) -> Weights:
        return self.model.current("preview", self.header.decoder_id)

    @inference
    def preview(self) -> Tensor:
        small = self.preview_weights.module(self._layer, self.latent, self.quality)
        return enlarge(small, self._layer.design.sizes.stride, self._network.content_size(self.size), self.size)

    def picture(self, options: DecoderOptions) -> Pixels:
        return from_batch(self.preview())

    @inference
    def _features(self, head: Weights | None, network: TaskNetwork) -> Features:
        size = network.input_size(self.size)
        if head is None:
            return self._layer.synthesise(self.latent, size, self.quality)
        maps = head.module.align(self._layer, self.latent, self.quality, self.size, self._network, network)
        return head.module(maps, self.quality, size)

    def _own_network(self, task: str) -> str | None:
        """The network that finishes the task from the layer's own features."""
        if task in self.header.kind.made_for:
            return stock_sibling(self._layer.design.network, task)
        is_custom = any(one.decoder_id == self.header.decoder_id for one in custom_layers_for(self.model, task))
        return self._layer.design.network if is_custom else None

    def route(self, task: str, network: Network | None, options: DecoderOptions) -> Route | None:
        """Through one of the user's heads, or else through the tail of the layer's own network."""
        heads = [head for head in self.model.choices("head", self.header.decoder_id) if head.design["task"] == task]
        for head in (*heads, None):
            spec = head.design["network"] if head else self._own_network(task)
            if spec and (network is None or fits(head or self._weights, network)):
                tail = network or self.model.network(spec)
                assert isinstance(tail, TaskNetwork)
                return Route(tail, partial(self._features, head, tail), head)
        return None
