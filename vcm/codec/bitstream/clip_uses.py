"""Describing a clip and keeping some of its layers. Needs no model."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from vcm.codec.bitstream.clip_container import (
    NO_DECODER,
    VERSION,
    ClipReader,
    Clock,
    End,
    Entry,
    Loss,
    Pictures,
)
from vcm.codec.bitstream.container import VVC_DECODER_ID, Kind
from vcm.codec.bitstream.uses import CLIP_SERVED_BY, parse_uses
from vcm.core.errors import StreamError


def _uses(entry: Entry) -> list[str]:
    return [use for use, layers in CLIP_SERVED_BY.items() if entry.layers.keys() & layers]


def _only(entry: Entry, kept: set[str]) -> Entry:
    neither = NO_DECODER, NO_DECODER
    if "objects" not in kept:
        entry = replace(entry, quality=None, objects_id=NO_DECODER, temporal_id=NO_DECODER)
    if "base" not in kept:
        entry = replace(entry, base_quality=None, base_ids=neither)
    if "picture" not in kept:
        entry = replace(entry, picture_quality=None, picture_is_learned=False, picture_ids=neither)
    return entry


def extract(reader: ClipReader, uses: str | Iterable[str], start: int = 1) -> Iterator[bytes]:
    """The layers that these uses need, from the first intra frame at or after `start`."""
    held, names = _uses(reader.first), parse_uses(uses)
    names = set(held) if "all" in names else names
    for name in sorted(names - set(held)):
        raise StreamError(f"the clip cannot serve {name}, only: {', '.join(held)}")
    kept = {next(layer for layer in CLIP_SERVED_BY[name] if layer in reader.first.layers) for name in names}
    kept |= {"base"} if "picture" in kept and reader.first.picture_is_learned else set()
    begun = None
    for packet in reader:
        if isinstance(packet, Entry) and packet.frame >= start:
            begun = begun or packet.frame
            yield _only(packet, kept).to_bytes()
        elif begun is None or isinstance(packet, Entry):
            continue
        elif isinstance(packet, Loss):
            if packet.layer in kept and (packet.last is None or packet.last >= begun):
                raise StreamError(f"{packet}; start after the damage to keep the rest")
        elif isinstance(packet, End | Clock) or packet.layer in kept:
            yield packet.to_bytes()
    if begun is None:
        raise StreamError(f"the clip has no intra frame at or after frame {start}")


def info(reader: ClipReader) -> dict[str, Any]:
    entry, last, entries = reader.first, reader.first.frame, []
    sizes, losses = dict.fromkeys(entry.layers, 0), {layer: list[str]() for layer in entry.layers}
    for packet in reader:
        if isinstance(packet, Loss):
            losses[packet.layer].append(str(packet))
            continue
        last = max(last, packet.frame + (packet.count - 1 if isinstance(packet, Pictures) else 0))
        if isinstance(packet, Entry):
            entries.append({"frame": packet.frame, "offset": reader.offset})
        elif not isinstance(packet, End | Clock):
            sizes[packet.layer] += len(packet.payload)
    frames, seconds = last + 1 - entry.frame, reader.times.duration(last)

    def rates(length: int) -> dict[str, float]:
        bits = 8 * length / frames
        return {"bytes": length, "bpp": bits / entry.size.pixels, "kbps": 8 * length / float(seconds) / 1000}

    def described(kind: Kind, decoder_id: bytes, temporal_id: bytes) -> dict[str, Any]:
        temporal = {"temporal_id": None if temporal_id == NO_DECODER else temporal_id.hex()}
        return {"name": kind.label, "decoder_id": decoder_id.hex(), **({} if kind == Kind.PICTURE_VVC else temporal)}

    picture_id = VVC_DECODER_ID if entry.picture_ids[0] == NO_DECODER else entry.picture_ids[0]
    picture_kind = Kind.REFINEMENT if entry.picture_is_learned else Kind.PICTURE_VVC
    layers = {
        "objects": described(Kind.OBJECTS, entry.objects_id, entry.temporal_id),
        "base": described(Kind.BASE, *entry.base_ids),
        "picture": described(picture_kind, picture_id, entry.picture_ids[1]),
    }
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
            {**layers[name], "quality": quality, **rates(sizes[name]), "damage": "; ".join(losses[name]) or None}
            for name, quality in entry.layers.items()
        ],
        "intra_frames": entries,
    }
