"""Describing a clip, and cutting it down to some of its layers and frames. Neither decodes anything."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from vcm.codec.bitstream.clip_container import BY_PERIOD, VERSION, End, Entry, Packet, packet_bytes
from vcm.codec.bitstream.clip_reader import ClipReader, Loss, LossHandler
from vcm.codec.bitstream.headers import NO_DECODER, Payload
from vcm.core.errors import StreamError


def extract(reader: ClipReader, uses: Iterable[str], start: int, on_loss: LossHandler) -> Iterator[bytes]:
    """All that is intact of the layers for these uses, from the intra frame on which the frame `start` depends."""
    kept, waiting, last, begun = reader.header.layers_for(uses), list[Packet | Loss](), 0, False
    for packet in reader:
        if isinstance(packet, Payload | Loss) and packet.layer not in kept:
            continue
        if isinstance(packet, Entry):
            packet = replace(packet, layers=kept)
            waiting = waiting if begun or packet.frame > start else []
        if isinstance(packet, Payload | End):
            last = max(last, packet.frame + (packet.count - 1 if isinstance(packet, Payload) else 0))
        if not isinstance(packet, End):
            waiting.append(packet)
        if isinstance(packet, Payload | End) and last >= start:
            yield from _released(waiting, start, on_loss)
            waiting, begun = [], True
    if not begun:
        raise StreamError(f"the clip's last intact frame is {last}, so it cannot be cut at frame {start}")
    # An entry or a clock that no frame follows is left out.
    yield from _released([packet for packet in waiting if isinstance(packet, Loss)], start, on_loss)
    yield packet_bytes(End(last))


def _released(packets: Iterable[Packet | Loss], start: int, on_loss: LossHandler) -> Iterator[bytes]:
    for packet in packets:
        if not isinstance(packet, Loss):
            yield packet_bytes(packet)
        elif packet.last is None or packet.last >= start:
            on_loss(packet)


def describe(reader: ClipReader) -> dict[str, Any]:
    entry, last, entries = reader.header, reader.header.frame, []
    sizes, losses = dict.fromkeys(entry.layers, 0), {layer: list[str]() for layer in entry.layers}
    for packet in reader:
        if isinstance(packet, Loss):
            losses[packet.layer].append(str(packet))
            continue
        last = max(last, packet.frame + (packet.count - 1 if isinstance(packet, Payload) else 0))
        if isinstance(packet, Entry):
            entries.append({"frame": packet.frame, "offset": reader.offset})
        elif isinstance(packet, Payload):
            sizes[packet.layer] += len(packet.data)
    frames, seconds = last + 1 - entry.frame, reader.times.duration(last)

    def rates(length: int) -> dict[str, float]:
        bits = 8 * length / frames
        return {"bytes": length, "bpp": bits / entry.size.pixels, "kbps": 8 * length / float(seconds) / 1000}

    layers = []
    for layer in entry.layers:
        layers.append({**layer.facts(), **rates(sizes[layer]), "damage": "; ".join(losses[layer]) or None})
        if layer.kind.name != BY_PERIOD:
            layers[-1]["temporal_id"] = None if layer.inter_id == NO_DECODER else layer.inter_id.hex()
    return {
        "version": VERSION,
        **entry.size._asdict(),
        "frames": frames,
        "fps": float(frames / seconds),
        "seconds": float(seconds),
        "frame_step": entry.frame_step,
        **rates(reader.offset),
        "header_bytes": reader.offset - sum(sizes.values()),
        "uses": entry.uses(in_clips=True),
        "layers": layers,
        "intra_frames": entries,
    }
