"""From an image to its stream."""

from collections.abc import Sequence

from vcm.codec.bitstream.container import Layer, Stream
from vcm.codec.bitstream.headers import LayerHeader, check_size
from vcm.codec.layers.interface import MAX_EFFORT, EncoderOptions, InputFrame, LayerCodec, open_codecs
from vcm.codec.model import Model
from vcm.codec.pipeline.plan import Plan
from vcm.codec.pipeline.rate_control import nearest_rate
from vcm.core.errors import UsageError
from vcm.core.types import Pixels
from vcm.data.images import size_of


def check_options(options: EncoderOptions, layers: Sequence[LayerHeader]) -> None:
    if not 0 <= options.effort <= MAX_EFFORT:
        raise UsageError(f"effort must be from 0 to {MAX_EFFORT}, not {options.effort}")
    if (options.view is not None or options.regions) and all(layer.kind.name != "base" for layer in layers):
        raise UsageError("regions and the view apply to the base, which this stream lacks; add the use machines")


class ImageEncoder:
    """Codes one image, as often as rate control asks. A layer whose header has not changed is not coded again."""

    def __init__(self, model: Model, image: Pixels, options: EncoderOptions | None = None) -> None:
        self._model, self._source, self._options = model, InputFrame(image), options or EncoderOptions()
        self._size, self._last = size_of(image), dict[tuple[LayerHeader, ...], tuple[LayerCodec, bytes]]()
        check_size(self._size)

    def stream(self, headers: Sequence[LayerHeader]) -> bytes:
        check_options(self._options, headers)
        before, self._last, layers = self._last, {}, []
        for codec in open_codecs(self._model, headers, self._size, self._options):
            header, below = codec.header, () if codec.below is None else (codec.below.header,)
            codec.below = self._last[below][0] if below else None
            key = (*below, header)
            self._last[key] = before.get(key) or (codec, codec.encode(self._source, 0))
            layers.append(Layer(header.kind, header.quality, header.decoder_id, payload=self._last[key][1]))
        return Stream(self._size, tuple(layers)).to_bytes()


def encode_image(
    plan: Plan,
    image: Pixels,
    quality: float | None = None,
    picture_quality: float | None = None,
    bpp: float | None = None,
    options: EncoderOptions | None = None,
) -> bytes:
    """`bpp` chooses the qualities that are not given."""
    encoder = ImageEncoder(plan.model, image, options)
    if bpp is None:
        return encoder.stream(plan.headers(quality, picture_quality, quality))
    # With nothing else in the stream, `quality` is the picture's own.
    has_others = bool(plan.for_machines) or (plan.picture is not None and plan.picture.depends_on == "base")
    is_picture_free = plan.picture and picture_quality is None and (has_others or quality is None)
    if not (plan.for_machines and quality is None) and not is_picture_free:
        raise UsageError("every layer has its quality, so bpp has nothing to choose; give one or the other")

    def stream_at(free: float) -> bytes:
        own, picture = (free if given is None else given for given in (quality, picture_quality))
        return encoder.stream(plan.headers(own, picture, own))

    return nearest_rate(stream_at, bpp, size_of(image).pixels)
