"""From the packets of a `.vcm` clip to its base, and from that to pictures or features, frame by frame."""

from collections.abc import Iterator

import torch

from vcm.codec.bitstream.clip_container import NO_DECODER, ClipReader, FramePacket, Loss, LossHandler
from vcm.codec.inter.coder import InterCoder
from vcm.codec.layers.base.coder import BaseLatent
from vcm.codec.layers.base.frames import BaseFrames
from vcm.codec.layers.base.head import BaseHead, Framing, aligned
from vcm.codec.layers.picture.frames import PictureFrames
from vcm.codec.pipeline.model import Model
from vcm.core.errors import StreamError
from vcm.core.interfaces import DecodedFrame, TaskNetwork
from vcm.core.tensors import from_batch
from vcm.core.types import Features, Pixels


class BaseDecoder:
    def __init__(self, model: Model, reader: ClipReader) -> None:
        self._model, self._reader, self._entry = model, reader, (entry := reader.first)
        if entry.base_quality is None:
            raise StreamError(f"the clip has no base, only: {', '.join(entry.layers)}")
        self.layer = model.base_with_id(entry.base_ids[0])
        self._frames = BaseFrames(
            self.layer.exact, self._inter(entry.base_ids[1], "base"), entry.size, entry.base_quality
        )

    def _inter(self, decoder_id: bytes, layer: str) -> InterCoder | None:
        return None if decoder_id == NO_DECODER else self._model.inter_with_id(decoder_id, layer).exact

    def _packets(self, layer: str, on_loss: LossHandler) -> Iterator[FramePacket]:
        """This layer's, each after the base of its frame has been decoded."""
        packet, any_intact = None, False
        for packet in self._reader:
            if isinstance(packet, Loss) and packet.layer == layer:
                on_loss(packet)
            elif isinstance(packet, FramePacket):
                if packet.layer == "base":
                    self._frames.decode(packet.payload, not packet.gap)
                if packet.layer == layer:
                    any_intact = True
                    yield packet
        if not any_intact:
            raise StreamError(f"the clip's {layer} layer has no intact frame")

    def latents(self, on_loss: LossHandler) -> Iterator[tuple[int, BaseLatent]]:
        return ((packet.frame, self._frames.latent) for packet in self._packets("base", on_loss))

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _picture(self, latent: BaseLatent) -> Pixels:
        return from_batch(self.layer.picture(latent))

    def pictures(self, on_loss: LossHandler) -> Iterator[DecodedFrame]:
        for number, latent in self.latents(on_loss):
            yield DecodedFrame(number, self._picture(latent), self._entry.frame_step)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _features(self, head: BaseHead, network: TaskNetwork, latent: BaseLatent) -> Features:
        framing = Framing.of(network, latent.source)
        return head(aligned(self.layer, latent, framing), framing.padded)

    def features(self, head: BaseHead, network: TaskNetwork, on_loss: LossHandler) -> Iterator[DecodedFrame]:
        for number, latent in self.latents(on_loss):
            yield DecodedFrame(number, self._features(head, network, latent), self._entry.frame_step)

    def picture_latents(self, on_loss: LossHandler) -> Iterator[tuple[int, PictureFrames]]:
        """Of the learned picture: each frame's number, and the decoder as that frame left it."""
        entry = self._entry
        assert entry.picture_quality is not None
        parts, inter = (
            self._model.refinement_with_id(entry.picture_ids[0], self.layer),
            self._inter(entry.picture_ids[1], "picture"),
        )
        frames = PictureFrames(*parts, inter, self._frames, entry.picture_quality)
        for packet in self._packets("picture", on_loss):
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                frames.decode(packet.payload, not packet.gap)
            yield packet.frame, frames

    def refined(self, on_loss: LossHandler) -> Iterator[DecodedFrame]:
        for number, frames in self.picture_latents(on_loss):
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                pixels = from_batch(frames.picture())
            yield DecodedFrame(number, pixels, self._entry.frame_step)
