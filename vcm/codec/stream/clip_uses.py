"""Describing a clip and keeping some of its layers. Needs no model."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from vcm.codec.stream.clip_container import NO_DECODER, VERSION, ClipReader, Clock, End, Entry, Loss, Objects, Pictures
from vcm.codec.stream.container import VVC_DECODER_ID, Kind
from vcm.codec.stream.uses import clip_kinds, parse_uses, uses_of
from vcm.core.errors import StreamError


def _uses(entry: Entry) -> list[str]:
    qualities = {Kind.OBJECTS: entry.quality, Kind.PICTURE_VVC: entry.picture_quality}
    return uses_of([kind for kind, quality in qualities.items() if quality is not None])


def extract(reader: ClipReader, uses: str | Iterable[str], start: int = 1) -> Iterator[bytes]:
    """The layers that these uses need, from the first intra frame at or after `start`."""
    held, names = _uses(reader.first), parse_uses(uses)
    names = set(held) if "all" in names else names
    for name in sorted(names - set(held)):
        raise StreamError(f"the clip cannot serve {name}, only: {', '.join(held)}")
    kinds = clip_kinds(names)
    kept = {"objects": Kind.OBJECTS in kinds, "picture": Kind.PICTURE_VVC in kinds}
    dropped: dict[str, Any] = {} if kept["picture"] else {"picture_quality": None}
    if not kept["objects"]:
        dropped |= {"quality": None, "objects_id": NO_DECODER, "temporal_id": NO_DECODER}
    begun = None
    for packet in reader:
        if isinstance(packet, Entry) and packet.frame >= start:
            begun = begun or packet.frame
            yield replace(packet, **dropped).to_bytes()
        elif begun is None or isinstance(packet, Entry):
            continue
        elif isinstance(packet, Loss):
            if kept[packet.layer] and (packet.last is None or packet.last >= begun):
                raise StreamError(f"{packet}; start after the damage to keep the rest")
        elif isinstance(packet, End | Clock) or kept["objects" if isinstance(packet, Objects) else "picture"]:
            yield packet.to_bytes()
    if begun is None:
        raise StreamError(f"the clip has no intra frame at or after frame {start}")


def info(reader: ClipReader) -> dict[str, Any]:
    entry, last, entries = reader.first, reader.first.frame, []
    sizes, losses = {"objects": 0, "picture": 0}, {"objects": list[str](), "picture": list[str]()}
    for packet in reader:
        if isinstance(packet, Loss):
            losses[packet.layer].append(str(packet))
            continue
        last = max(last, packet.frame + (packet.count - 1 if isinstance(packet, Pictures) else 0))
        if isinstance(packet, Entry):
            entries.append({"frame": packet.frame, "offset": reader.offset})
        elif not isinstance(packet, End | Clock):
            sizes["objects" if isinstance(packet, Objects) else "picture"] += len(packet.payload)
    frames, seconds = last + 1 - entry.frame, reader.times.duration(last)

    def rates(length: int) -> dict[str, float]:
        bits = 8 * length / frames
        return {"bytes": length, "bpp": bits / entry.size.pixels, "kbps": 8 * length / float(seconds) / 1000}

    layers: dict[str, dict[str, Any]] = {
        "objects": {"name": Kind.OBJECTS.label, "quality": entry.quality, "decoder_id": entry.objects_id.hex()},
        "picture": {
            "name": Kind.PICTURE_VVC.label,
            "quality": entry.picture_quality,
            "decoder_id": VVC_DECODER_ID.hex(),
        },
    }
    layers["objects"]["temporal_id"] = None if entry.temporal_id == NO_DECODER else entry.temporal_id.hex()
    return {
        "version": VERSION,
        **entry.size._asdict(),
        "frames": frames,
        "fps": float(frames / seconds),
        "seconds": float(seconds),
        "frame_step": entry.frame_step,
        **rates(reader.offset),
        "header_bytes": reader.offset - sum(sizes.values()),
        "uses": _uses(entry),
        "layers": [
            {**facts, **rates(sizes[name]), "damage": "; ".join(losses[name]) or None}
            for name, facts in layers.items()
            if facts["quality"] is not None
        ],
        "intra_frames": entries,
    }
