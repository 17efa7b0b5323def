"""The learned picture: wavelet coefficients under trellis-coded quantisation, and a U-Net that restores them.

It stands alone, or is the enhancement layer on a base, which is called the refinement. In a clip, an inter frame
moves the last picture by the base's motion, and is told where the base has just changed.
"""

from functools import cached_property

from vcm.codec.bitstream.headers import NO_DECODER, LayerHeader
from vcm.codec.entropy.ans import IntervalReader, IntervalWriter
from vcm.codec.inter.coder import Forecast, InterCoder, Steps, Wanted
from vcm.codec.inter.reference import Coefficients, Reference
from vcm.codec.layers.base.codec import BaseCodec
from vcm.codec.layers.base.coder import coder_id
from vcm.codec.layers.interface import DecoderOptions, InputFrame, LayerCodec
from vcm.codec.layers.picture.base_prediction import BasePrediction
from vcm.codec.layers.picture.coder import Knowledge, PictureCoder, PictureLatent, RefinementCoder, pyramid_of
from vcm.codec.layers.table import LayerKind
from vcm.codec.model import Model, Weights
from vcm.codec.wavelet.transform import LEVELS
from vcm.core.errors import StreamError, VcmError
from vcm.core.types import Pixels


class PictureCodec(LayerCodec):
    below: BaseCodec | None
    latent: PictureLatent
    steps = Steps(luma=3, colour=3)
    """The encoder's choice for inter frames: an intra frame's, so that people see no pulse at each period."""
    last_work: tuple[Forecast, Wanted] | None = None
    """What the encoder made of its last inter frame, for training."""
    reference: Reference | None = None

    @classmethod
    def headers(cls, model: Model, kind: LayerKind, quality: float, has_inter_frames: bool) -> list[LayerHeader]:
        """A refinement must fit the base and the picture that the model uses."""
        picture = model.current("picture-trellis")
        if not kind.depends_on:
            return [LayerHeader(kind, quality, picture.decoder_id)]
        wanted = model.current("base").built(coder_id), picture.row.decoder_id
        for weights in model.choices("refinement"):
            if (weights.design["base"], weights.design["picture"]) == wanted:
                inter_id = model.current("picture-inter").decoder_id if has_inter_frames else NO_DECODER
                return [LayerHeader(kind, quality, weights.decoder_id, inter_id)]
        raise VcmError("the model has no refinement for its base and its picture; train one")

    @cached_property
    def _refinement(self) -> Weights:
        refinement = self.model.named("refinement", self.header.decoder_id)
        if self.below is None or refinement.design["base"] != self.below.weights.built(coder_id):
            raise StreamError(f"the refinement {self.header.decoder_id.hex()} belongs to another base")
        return refinement

    @cached_property
    def _weights(self) -> Weights:
        decoder_id = bytes.fromhex(self._refinement.design["picture"]) if self.below else self.header.decoder_id
        return self.model.named("picture-trellis", decoder_id)

    @cached_property
    def inter(self) -> InterCoder:
        if self.header.inter_id == NO_DECODER:
            raise StreamError("the picture has an inter frame, but names no decoder for one")
        return self.model.named("picture-inter", self.header.inter_id).built(InterCoder, 3)

    def _begin_period(self) -> Knowledge | None:
        self.reference = None
        return self._refinement.built(RefinementCoder).given(self.below.latent, self.quality) if self.below else None

    def _forecast(self) -> Forecast:
        base = self.below
        assert base and base.period
        reference = self.reference or Reference.after_intra(self.size, self.latent.levels)
        prediction = BasePrediction(base.latent, self.latent.rotation[0].tolist(), self.quality)
        added = base.period.added()
        other = [prediction.where_coded(level, added) for level in range(LEVELS)]
        return Forecast(reference, reference.change(base.period.vectors(), 2**base.latent.halvings), other)

    def _keep(self, reference: Reference) -> None:
        self.reference, self.latent = reference, self.latent._replace(levels=reference.levels)

    def encode(self, source: InputFrame, gap: int) -> bytes:
        if not gap and self.options.effort:
            from vcm.codec.layers.picture.effort import optimise_trellis_picture

            layer, effort = self._weights.module, self.options.effort
            return optimise_trellis_picture(layer, source.pixels, self.quality, effort, self._begin_period())
        pyramid, rotation = pyramid_of(source.pixels, self.quality, self.latent.rotation if gap else None)
        if not gap:
            coder, kept = self._weights.built(PictureCoder), 0 if self.header.inter_id == NO_DECODER else LEVELS
            payload, self.latent = coder.encode(pyramid, rotation, self.quality, self._begin_period(), kept)
            return payload
        forecast, writer = self._forecast()._replace(steps=self.steps), IntervalWriter()
        coefficients = Coefficients(pyramid.lows[-1], pyramid.details)
        reference, wanted = self.inter.write(writer, forecast, coefficients, self.quality)
        self._keep(reference)
        self.last_work = forecast, wanted
        return writer.finish()

    def decode(self, payload: bytes, gap: int) -> None:
        if gap:
            self._keep(self.inter.read(reader := IntervalReader(payload), self._forecast(), self.quality))
            reader.finish()
        else:
            coder, kept = self._weights.built(PictureCoder), 1 if self.header.inter_id == NO_DECODER else LEVELS
            self.latent = coder.decode(payload, self.size, self.quality, self._begin_period(), kept)
            if self.below and kept == 1:
                del self.below.latent  # Nothing reads it again, and a large photo's takes much memory.

    def picture(self, options: DecoderOptions) -> Pixels:
        look = self.model.current(options.look, self._weights.decoder_id).module if options.look else None
        return self._weights.module.pixels(self.latent, look, options.window)
