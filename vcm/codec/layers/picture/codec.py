"""The learned picture: wavelet coefficients under trellis-coded quantisation, and a U-Net that restores them.

It stands alone, or is the enhancement layer on a base, which is called the refinement. In a clip, an inter frame
moves the last picture by the base's motion, and is told where the base has just changed.
"""

from collections import deque
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.entropy.integers import UNIT
from vcm.codec.inter.coder import Forecast, InterCoder, Steps, Wanted
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec
from vcm.codec.layers.picture.base_prediction import BasePrediction
from vcm.codec.layers.picture.effort import optimise_trellis_picture
from vcm.codec.layers.picture.network import Knowledge, TrellisPicture, analyse, rotation_of
from vcm.codec.layers.picture.refinement import Refinement
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model
from vcm.codec.wavelet.transform import LEVELS, Bands
from vcm.core.errors import StreamError, VcmError
from vcm.core.tensors import from_batch, inference, to_batch
from vcm.core.types import Pixels


class PictureCodec(LayerCodec):
    below: BaseCodec | None
    levels: deque[Bands]
    """The last frame's, the finest first, in 1/64ths of a step. An image keeps the finest alone."""
    steps = Steps(luma=3, colour=3)
    """The encoder's choice for inter frames: an intra frame's, so that people see no pulse at each period."""
    last_work: tuple[Forecast, Wanted] | None = None
    """What the encoder made of its last inter frame, for training."""
    reference: Reference | None = None
    _rotation: Tensor
    """The colour axes, which hold for a whole period."""

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        """A refinement must fit the base and the picture that the model uses."""
        picture = model.current("picture-trellis")
        if not kind.depends_on:
            return [LayerHeader(kind, quality, picture.decoder_id)]
        wanted = model.current("base").module.coder_id, picture.row.decoder_id
        for weights in model.choices("refinement"):
            if (weights.design["base"], weights.design["picture"]) == wanted:
                inter_id = model.current("picture-inter").decoder_id if has_inter_frames else NO_DECODER
                return [LayerHeader(kind, quality, weights.decoder_id, inter_id)]
        raise VcmError("the model has no refinement for its base and its picture; train one")

    @cached_property
    def _refinement(self) -> Refinement:
        refinement = self.model.named("refinement", self.header.decoder_id).module
        if self.below is None or refinement.design.base != self.below.weights.module.coder_id:
            raise StreamError(f"the refinement {self.header.decoder_id.hex()} belongs to another base")
        return refinement

    @cached_property
    def _layer(self) -> TrellisPicture:
        decoder_id = bytes.fromhex(self._refinement.design.picture) if self.below else self.header.decoder_id
        return self.model.named("picture-trellis", decoder_id).module

    @cached_property
    def inter(self) -> InterCoder:
        if self.header.inter_id == NO_DECODER:
            raise StreamError("the picture has an inter frame, but names no decoder for one")
        return self.model.named("picture-inter", self.header.inter_id).built(InterCoder, 3)

    def _begin_period(self) -> Knowledge | None:
        self.levels, self.reference = deque(maxlen=1 if self.header.inter_id == NO_DECODER else LEVELS), None
        return self._refinement.given(self.below.latent, self.quality) if self.below else None

    def _forecast(self) -> Forecast:
        base = self.below
        assert base is not None
        reference = self.reference or Reference.after_intra(self.size, self.levels)
        prediction = BasePrediction(base.latent, self._rotation[0].int().tolist(), self.quality)
        other = [prediction.where_coded(level, base.reference.coded.details) for level in range(LEVELS)]
        return Forecast(reference, reference.change(base.motion.vectors, 2**base.latent.halvings), other)

    def _keep(self, reference: Reference) -> None:
        self.reference, self.levels = reference, deque(reference.levels)

    @inference
    def encode(self, source: InputFrame, gap: int) -> bytes:
        picture = to_batch(source.pixels).contiguous()
        if not gap and self.options.effort:
            given = self._begin_period()
            return optimise_trellis_picture(self._layer, picture, self.quality, self.options.effort, given)
        pyramid, self._rotation = analyse(picture, self.quality, self._rotation if gap else None)
        del picture
        if not gap:
            given = self._begin_period()
            return self._layer.compress(pyramid, self._rotation, self.quality, given, self.levels)
        forecast, writer = self._forecast()._replace(steps=self.steps), IntervalWriter()
        coefficients = Coefficients(pyramid.lows[-1].numpy(), list(map(np.asarray, pyramid.details)))
        reference, wanted = self.inter.write(writer, forecast, coefficients, self.quality)
        self._keep(reference)
        self.last_work = forecast, wanted
        return writer.finish()

    @inference
    def decode(self, payload: bytes, gap: int) -> None:
        if gap:
            self._keep(self.inter.read(reader := IntervalReader(payload), self._forecast(), self.quality))
            reader.finish()
        else:
            self._rotation, given = rotation_of(payload), self._begin_period()
            self._layer.read_latents(payload, self.size, self.quality, given, self.levels)

    @inference
    def picture(self, options: DecoderOptions) -> Pixels:
        look = self.model.current(options.look, self._layer.decoder_id).module if options.look else None
        bands = self.levels[0].each(lambda band: torch.from_numpy(band / UNIT))
        return from_batch(self._layer.reconstruct(bands, self._rotation, self.size, self.quality, look, options.window))
