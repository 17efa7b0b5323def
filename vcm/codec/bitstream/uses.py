"""What an image or a clip can be used for, and which layers each use needs. Needs no model."""

from collections.abc import Iterable
from typing import Any

from vcm.codec.bitstream.container import PICTURE_KINDS, VERSION, Kind, Layer, Stream
from vcm.core.errors import StreamError, UsageError, unknown

MACHINE_USES = {
    "classification": Kind.SCENE,
    "detection": Kind.OBJECTS,
    "segmentation": Kind.OBJECTS,
    "tracking": Kind.OBJECTS,
    "custom": Kind.CUSTOM,
}
"""The feature layer that each use asks for."""
SERVED_BY: dict[str, tuple[Kind, ...]] = {
    "machines": (Kind.BASE,),
    **{use: (kind,) if kind == Kind.CUSTOM else (kind, Kind.BASE) for use, kind in MACHINE_USES.items()},
    "picture": PICTURE_KINDS,
}
"""Any one of these serves the use, and the first is preferred."""
PREDICTED_FROM = {Kind.PICTURE: Kind.OBJECTS, Kind.REFINEMENT: Kind.BASE}
CLIP_SERVED_BY = {
    "machines": ("base",),
    **dict.fromkeys(("detection", "segmentation", "tracking"), ("objects", "base")),
    "picture": ("picture",),
}
USES = (*SERVED_BY, "all")


def parse_uses(uses: str | Iterable[str]) -> set[str]:
    names = {name.strip().lower() for name in (uses.split(",") if isinstance(uses, str) else uses)}
    if not names:
        raise UsageError(f"name at least one use of: {', '.join(USES)}")
    for name in names - set(USES):
        raise UsageError(unknown("use", name, USES))
    return names


def clip_layers(uses: str | Iterable[str]) -> set[str]:
    """The layers of a clip that these uses ask for."""
    names = parse_uses(uses)
    for name in sorted(names - {*CLIP_SERVED_BY, "all"}):
        raise UsageError(f"a clip has only the base, objects and picture layers, so it cannot serve {name}")
    return {layers[0] for use, layers in CLIP_SERVED_BY.items() if names & {use, "all"}}


def layers_for(stream: Stream, use: str) -> list[Layer]:
    """The intact layers that serve a use, with those that they depend on."""
    if use == "all":
        return [layer.intact() for layer in stream.layers]
    kind = (next(filter(None, map(stream.find, SERVED_BY[use])), None) or stream.need(SERVED_BY[use][0])).kind
    layers = [layer.intact() for layer in stream.layers if layer.kind == kind]
    return [*layers, stream.need(PREDICTED_FROM[kind])] if kind in PREDICTED_FROM else layers


def extract(data: bytes, uses: str | Iterable[str]) -> bytes:
    """Keep only the layers that these uses need. Nothing is decoded or coded again."""
    names, stream = parse_uses(uses), Stream.from_bytes(data)
    return stream.keeping(layer for use in sorted(names) for layer in layers_for(stream, use)).to_bytes()


def _serves(stream: Stream, use: str) -> bool:
    try:
        return bool(layers_for(stream, use))
    except StreamError:
        return False


def info(data: bytes) -> dict[str, Any]:
    """Describe a stream. A damaged layer has its `damage` set."""
    stream = Stream.from_bytes(data)
    return {
        "version": VERSION,
        "width": stream.size.width,
        "height": stream.size.height,
        "bytes": len(data),
        "header_bytes": len(data) - sum(len(layer.payload) for layer in stream.layers),
        "bpp": 8 * len(data) / stream.size.pixels,
        "uses": [use for use in USES if use != "all" and _serves(stream, use)],
        "layers": [
            {
                "name": layer.kind.label,
                "quality": layer.quality,
                "decoder_id": layer.decoder_id.hex(),
                "bytes": len(layer.payload),
                "bpp": 8 * len(layer.payload) / stream.size.pixels,
                "damage": layer.damage,
            }
            for layer in stream.layers
        ],
    }
