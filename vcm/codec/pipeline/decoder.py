"""From a stream to its pictures or to a task's input, frame by frame. An image is a clip of one frame."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from vcm.codec.bitstream.clip_container import BY_PERIOD, Entry
from vcm.codec.bitstream.clip_reader import ClipReader, Loss, LossHandler
from vcm.codec.bitstream.container import Stream
from vcm.codec.bitstream.headers import Header, LayerHeader, Payload
from vcm.codec.layers.interface import DecoderOptions, LayerCodec, Route, open_codecs, picture_reader
from vcm.codec.layers.table import Shows, all_uses
from vcm.codec.model import Model
from vcm.core.errors import StreamError, UsageError
from vcm.core.interfaces import DecodedFrame, Network
from vcm.core.types import Pixels, Size

AnyStream = Stream | ClipReader

_FREE_PIXELS, _PIXELS_PER_BYTE = 2**25, 2**18
_TRUST = "VCM_TRUST_SIZES"


class _NoIntactFrameError(StreamError):
    pass


def refuse_loss(loss: Loss) -> None:
    raise StreamError(str(loss))


def _check_claim(size: Size, payload: bytes) -> None:
    """A blank picture of any size takes a few bytes, so a tiny file could cost gigabytes and minutes."""
    if size.pixels > max(_FREE_PIXELS, len(payload) * _PIXELS_PER_BYTE) and not os.environ.get(_TRUST):
        raise StreamError(
            f"{len(payload)} bytes are too few for the {size} pixels that the stream claims; "
            f"if it really is blank, set {_TRUST}=1"
        )


def decoded_frames(
    stream: Iterable[object], codecs: Sequence[LayerCodec], on_loss: LossHandler, is_full_size: bool = True
) -> Iterator[int]:
    """Each number is given while the last codec holds that frame. The other codecs are those that it depends on."""
    by_layer, top, any_intact = {codec.header: codec for codec in codecs}, codecs[-1], False
    for packet in stream:
        if isinstance(packet, Loss) and packet.layer == top.header:
            on_loss(packet)
        elif isinstance(packet, Payload) and packet.layer in by_layer:
            if is_full_size and not packet.gap and packet.layer == codecs[0].header:
                _check_claim(top.size, packet.data)
            for number in by_layer[packet.layer].frames(packet):
                if packet.layer == top.header:
                    any_intact = True
                    yield number
    if not any_intact:
        raise _NoIntactFrameError(f"the clip's {top.header.kind.name} layer has no intact frame")


def picture_layer(header: Header, for_people: bool = False) -> LayerHeader:
    """The layer with the best picture."""
    layer = max(header.layers, key=lambda layer: layer.kind.shows)
    if not layer.kind.shows:
        raise StreamError(f"the stream holds no picture, only: {header.names}")
    if for_people and layer.kind.shows != Shows.FOR_PEOPLE:
        raise StreamError(f"the stream holds no picture for people, only: {header.names}")
    return layer


class ShownFrame(NamedTuple):
    number: int
    pixels: Pixels
    is_preview: bool


def _noting_last_period(stream: ClipReader, layer: LayerHeader, rest: list[Payload]) -> Iterator[object]:
    """Gives the packets. `rest` is left with this layer's of the last period, unless that has its VVC picture."""
    for packet in stream:
        if isinstance(packet, Entry) or (isinstance(packet, Payload) and packet.layer.kind.name == BY_PERIOD):
            rest.clear()
        elif isinstance(packet, Payload) and packet.layer == layer:
            rest.append(packet)
        yield packet


def pictures(
    model: Model, stream: AnyStream, options: DecoderOptions, on_loss: LossHandler = refuse_loss
) -> Iterator[ShownFrame]:
    """Each frame's best picture. A frame that the encoder skipped repeats the one before it.

    A VVC picture is written at the end of its period. If a recording broke off before that, the next best layer
    shows those frames.
    """
    header: Header = stream.header
    layer, rest = picture_layer(header, options.for_people), list[Payload]()
    if options.look and layer.kind.name not in ("refinement", "picture-trellis"):
        raise StreamError(f"{options.look} decodes a refinement or a trellis picture, and the stream has neither")

    def shown(layer: LayerHeader, packets: Iterable[object]) -> Iterator[ShownFrame]:
        codecs, last = open_codecs(model, header.chain(layer), header.size), None
        for number in decoded_frames(packets, codecs, on_loss):
            if last and number - last.number <= stream.header.frame_step:
                yield from (last._replace(number=skipped) for skipped in range(last.number + 1, number))
            yield (last := ShownFrame(number, codecs[-1].picture(options), layer.kind.shows != Shows.FOR_PEOPLE))

    others = [one for one in header.layers if one != layer and one.kind.shows]
    if layer.kind.name != BY_PERIOD or not isinstance(stream, ClipReader) or not others:
        yield from shown(layer, stream)
        return
    stand_in = max(others, key=lambda one: one.kind.shows)
    try:
        yield from shown(layer, _noting_last_period(stream, stand_in, rest))
    except _NoIntactFrameError:
        if not rest:
            raise
    if rest:
        yield from shown(stand_in, rest)


class Routed(NamedTuple):
    route: Route
    codecs: list[LayerCodec]

    def numbers(self, packets: Iterable[object], on_loss: LossHandler = refuse_loss) -> Iterator[int]:
        """Each coded frame's number, while `route.read` gives that frame."""
        return decoded_frames(packets, self.codecs, on_loss, self.codecs[-1].header.kind.shows > Shows.PREVIEW)

    def inputs(self, stream: AnyStream, on_loss: LossHandler = refuse_loss) -> Iterator[DecodedFrame]:
        """What the route's network reads of each coded frame."""
        for number in self.numbers(stream, on_loss):
            yield DecodedFrame(number, self.route.read(), stream.header.frame_step)


def find_route(model: Model, header: Header, task: str, network: Network | None, options: DecoderOptions) -> Routed:
    """The one route from a task to a layer: feature layers before the base, and of those the user's own first."""
    task = "detection" if task == "tracking" else task
    if options.for_people:
        chain = open_codecs(model, header.chain(picture_layer(header, for_people=True)), header.size)
        return Routed(Route(picture_reader(model, task, network), lambda: chain[-1].picture(options)), chain)
    layers = sorted(
        (one for one in header.layers if one.kind.shows != Shows.FOR_PEOPLE), key=lambda one: one.kind.order
    )
    codecs = dict(zip(layers, open_codecs(model, layers, header.size), strict=True))
    for layer in sorted(layers, key=lambda one: (bool(one.kind.also_serves), not model.builds_on(one.decoder_id))):
        if route := codecs[layer].route(task, network, options):
            return Routed(route, [codecs[needed] for needed in header.chain(layer)])
    error, whose = (UsageError, "this network") if network else (StreamError, "this model")
    advice = "encode it with `--for machines`, which serves any network"
    if not network and task in all_uses(in_clips=isinstance(header, Entry)):
        advice += f", or with `--for {task}`"
    raise error(f"the stream has no layer for {task} with {whose}, only: {header.names}; {advice}")
