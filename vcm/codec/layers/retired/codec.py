"""The earlier picture layer: wavelet coefficients of the picture minus the objects layer's preview, or minus grey.

The trellis picture needs far fewer bits, so a new stream gets this layer only from a model that is given its weights.
"""

from functools import cached_property

import torch
from torch import Tensor

from vcm.codec.bitstream.headers import LayerHeader
from vcm.codec.layers.features.codec import FeatureCodec
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec
from vcm.codec.layers.retired.effort import optimise_picture
from vcm.codec.layers.retired.picture import RetiredPicture
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model
from vcm.codec.wavelet.transform import GREY
from vcm.core.errors import StreamError, VcmError
from vcm.core.tensors import from_batch, inference, to_batch
from vcm.core.types import Pixels


class RetiredCodec(LayerCodec):
    below: FeatureCodec | None

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        preview = model.current("preview", model.current("objects").decoder_id) if kind.depends_on else None
        for weights in model.choices("picture"):
            if weights.row.depends_on == (preview and preview.row.decoder_id):
                return [LayerHeader(kind, quality, weights.decoder_id)]
        raise VcmError("the model has no picture layer for its objects layer; train one")

    @cached_property
    def _layer(self) -> RetiredPicture:
        return self.model.named("picture", self.header.decoder_id).module

    def _prediction(self) -> Tensor:
        if self._layer.design.preview is None:
            return torch.tensor(GREY, device=self.model.device).expand(1, 3, self.size.height, self.size.width)
        if self.below is None or self.below.preview_weights.row.decoder_id != self._layer.design.preview:
            raise StreamError(f"the picture layer needs preview {self._layer.design.preview}, which this model lacks")
        return self.below.preview()

    @inference
    def encode(self, source: InputFrame, gap: int) -> bytes:
        picture, prediction = to_batch(source.pixels).contiguous().to(self.model.device), self._prediction()
        if self.options.effort:
            picture = optimise_picture(self._layer, picture, prediction, self.quality, self.options.effort)
        return self._layer.compress(picture, prediction, self.quality)

    @inference
    def decode(self, payload: bytes, gap: int) -> None:
        self.latents = self._layer.read_latents(payload, self.size, self.quality)

    @inference
    def picture(self, options: DecoderOptions) -> Pixels:
        return from_batch(self._layer.restored(self.latents, self._prediction(), self.quality, options.window))
