"""From the packets of a `.vcm` clip to its objects layer or its VVC pictures, frame by frame."""

from collections.abc import Iterator

import torch
from torch import Tensor

from vcm.codec.bitstream.clip_container import ClipReader, FramePacket, Loss, LossHandler, Pictures
from vcm.codec.bitstream.container import Kind, Layer
from vcm.codec.entropy.integers import UNIT
from vcm.codec.layers.features.temporal import Memory
from vcm.codec.layers.vvc.clips import decode_sequence
from vcm.codec.layers.vvc.pictures import decoder_limit, picture_at_source
from vcm.codec.layers.vvc.yuv import frame_to_rgb
from vcm.codec.pipeline.model import Model
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import DecodedFrame, TaskNetwork
from vcm.core.tensors import from_batch
from vcm.core.types import Features, Pixels


class ObjectsDecoder:
    def __init__(self, model: Model, reader: ClipReader) -> None:
        entry = reader.first
        if entry.quality is None:
            raise StreamError(f"the clip has no objects layer, only: {', '.join(entry.layers)}")
        self._model, self._reader, self._entry, self._quality = model, reader, entry, entry.quality
        self.layer = model.machine_decoder(Layer(Kind.OBJECTS, entry.quality, entry.objects_id, b""))
        self._size = model.network(self.layer.design.network).input_size(entry.size)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _decode(self, packet: FramePacket, memory: Memory | None) -> Memory:
        if memory is None or packet.gap == 0:
            return Memory.after_intra(self.layer.decompress(packet.payload, self._size, self._quality) * UNIT)
        temporal = self._model.temporal_decoder(self._entry.temporal_id, self.layer)
        return temporal.decompress(packet.payload, memory, self._quality, packet.gap)

    def latents(self, on_loss: LossHandler) -> Iterator[tuple[int, Tensor]]:
        """Each coded frame's number and latent, in quantiser steps."""
        memory = None
        for packet in self._reader:
            if isinstance(packet, Loss) and packet.layer == "objects":
                on_loss(packet)
            elif isinstance(packet, FramePacket) and packet.layer == "objects":
                memory = self._decode(packet, memory)
                yield packet.frame, memory.latent / UNIT
        if memory is None:
            raise StreamError("the clip's objects layer has no intact frame")

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _features(self, latent: Tensor) -> Features:
        return self.layer.synthesise(latent, self._size, self._quality)

    def features(self, network: TaskNetwork, on_loss: LossHandler) -> Iterator[DecodedFrame]:
        if dict(network.feature_shapes) != self.layer.design.features:
            raise UsageError(f"the clip gives the features of {self.layer.design.network}, not this network's")
        for number, latent in self.latents(on_loss):
            yield DecodedFrame(number, self._features(latent), self._entry.frame_step)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _preview(self, latent: Tensor) -> Pixels:
        return from_batch(self._model.preview_picture(self.layer, latent, self._quality, self._entry.size))

    def pictures(self, on_loss: LossHandler) -> Iterator[DecodedFrame]:
        for number, latent in self.latents(on_loss):
            yield DecodedFrame(number, self._preview(latent), self._entry.frame_step)


def decode_pictures(reader: ClipReader, on_loss: LossHandler) -> Iterator[tuple[int, Pixels]]:
    size, number = reader.first.size, None
    for packet in reader:
        if isinstance(packet, Loss) and packet.layer == "picture":
            on_loss(packet)
        elif isinstance(packet, Pictures):
            number, end = packet.frame, packet.frame + packet.count
            for picture in decode_sequence(packet.payload, decoder_limit(size)):
                if number < end:
                    yield number, picture_at_source(frame_to_rgb(picture.frame), size)
                number += 1
            if number != end:
                raise StreamError(f"the VVC bitstream at frame {packet.frame} does not hold {packet.count} pictures")
    if number is None:
        raise StreamError("the clip's picture layer has no intact frame")
