"""Describing a clip, without decoding it."""

from typing import Any

from vcm.codec.bitstream.clip_container import BY_PERIOD, VERSION, Entry
from vcm.codec.bitstream.clip_reader import ClipReader, Loss
from vcm.codec.bitstream.headers import NO_DECODER, Payload
from vcm.system.times import iso


def describe(reader: ClipReader) -> dict[str, Any]:
    entry, last, entries = reader.header, reader.header.frame, []
    taken = None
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
            taken = taken or reader.moment(entry.frame).taken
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
        "taken": taken and iso(taken),
        "frame_step": entry.frame_step,
        **rates(reader.offset),
        "header_bytes": reader.offset - sum(sizes.values()),
        "uses": entry.uses(in_clips=True),
        "layers": layers,
        "intra_frames": entries,
    }
