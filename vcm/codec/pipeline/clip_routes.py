"""Choosing how a clip gives its pictures, and how it serves a task. The order is that for images."""

from collections.abc import Iterable, Iterator

from vcm.codec.bitstream.clip_container import NO_DECODER, ClipReader, LossHandler
from vcm.codec.layers.vvc.pictures import qp_of_quality
from vcm.codec.pipeline.clip_base_decoder import BaseDecoder
from vcm.codec.pipeline.clip_decoder import ObjectsDecoder, decode_pictures
from vcm.codec.pipeline.decoder import post_filter_named
from vcm.codec.pipeline.model import Model
from vcm.codec.pipeline.routes import base_route
from vcm.core.errors import UsageError
from vcm.core.interfaces import DecodedFrame, Network, TaskNetwork
from vcm.core.registry import DEFAULT_NETWORKS, sibling_network
from vcm.core.types import Decoded


def _with_skipped(frames: Iterable[DecodedFrame]) -> Iterator[tuple[int, Decoded]]:
    """A skipped frame repeats the one before it."""
    last = None
    for frame in frames:
        if last and frame.number - last.number <= frame.step:
            yield from ((skipped, last.decoded) for skipped in range(last.number + 1, frame.number))
        yield frame.number, (last := frame).decoded


def clip_pictures(
    model: Model, reader: ClipReader, on_loss: LossHandler, unfiltered: bool = False
) -> Iterable[tuple[int, Decoded]]:
    entry = reader.first
    if entry.picture_quality is None:
        decoder = ObjectsDecoder if entry.base_quality is None else BaseDecoder
        return _with_skipped(decoder(model, reader).pictures(on_loss))
    if entry.picture_is_learned:
        return _with_skipped(BaseDecoder(model, reader).refined(on_loss))
    pictures, qp = decode_pictures(reader, on_loss), qp_of_quality(entry.picture_quality)
    is_plain = unfiltered or entry.picture_ids[0] == NO_DECODER
    post_filter = None if is_plain else post_filter_named(model, entry.picture_ids[0])
    return ((number, post_filter.filtered(pixels, qp)) for number, pixels in pictures) if post_filter else pictures


def clip_inputs(
    model: Model, reader: ClipReader, task: str, spec: str | None, on_loss: LossHandler, skip_head: bool = False
) -> tuple[Network, Iterator[DecodedFrame]]:
    """The network that serves the task, and what it reads of each coded frame."""
    entry, task = reader.first, "detection" if task == "tracking" else task
    network = model.any_network(spec) if spec else None
    if network and network.task != task:
        raise UsageError(f"{spec} is a network for {network.task}, not for {task}")
    if entry.quality is not None or entry.base_quality is None:
        objects = ObjectsDecoder(model, reader)
        fits = isinstance(network, TaskNetwork) and dict(network.feature_shapes) == objects.layer.design.features
        if fits or network is None or entry.base_quality is None:
            tail = model.network(spec or sibling_network(objects.layer.design.network, task))
            return tail, objects.features(tail, on_loss)
    base = BaseDecoder(model, reader)
    if not skip_head and (found := base_route(model, entry.base_ids[0], task, network)):
        return model.network(found[1]), base.features(found[0], model.network(found[1]), on_loss)
    return network or model.any_network(DEFAULT_NETWORKS[task]), base.pictures(on_loss)
