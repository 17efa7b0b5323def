"""The table of layers. A new layer is one row here, and one module with a `LayerCodec`. Nothing here needs torch."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from importlib import import_module
from typing import Any

from vcm.core.errors import UsageError, unknown

DEFAULT_QUALITY = 5.0
"""The lowest at which networks that read the base stay within about two points of their uncompressed accuracy."""

_STOCK_TASKS = ("classification", "detection", "segmentation", "tracking")


class Shows(IntEnum):
    """What kind of picture a layer decodes to. A stream shows its best."""

    NOTHING = 0
    PREVIEW = 1
    FOR_MACHINES = 2
    FOR_PEOPLE = 3


@dataclass(frozen=True, eq=False)
class LayerKind:
    code: int
    """Names the kind in a stream."""
    name: str
    codec: str
    """Its `LayerCodec`, as `module:Class`."""
    made_for: tuple[str, ...]
    """The uses that ask for it."""
    also_serves: tuple[str, ...] = ()
    """The uses that it serves in a stream with no layer made for them."""
    depends_on: str | None = None
    """The layer that predicts it."""
    shows: Shows = Shows.NOTHING
    in_clips: bool = False
    default_quality: float = DEFAULT_QUALITY
    default_inter_quality: float | None = None
    """Where it is another in a clip with inter frames."""
    weights: tuple[str, ...] = ()
    """The classes of its weights files, as `module:Class`."""

    def __repr__(self) -> str:
        return self.name

    @property
    def order(self) -> tuple[bool, int]:
        """A picture for people comes last, so that a stream that is cut short still serves machines."""
        return self.shows == Shows.FOR_PEOPLE, self.code


def _features(code: int, name: str, made_for: tuple[str, ...], **facts: Any) -> LayerKind:
    return LayerKind(code, name, ".features.codec:FeatureCodec", made_for, default_quality=3.0, **facts)


def _picture(code: int, name: str, codec: str, **facts: Any) -> LayerKind:
    return LayerKind(code, name, codec, ("picture",), shows=Shows.FOR_PEOPLE, **facts)


LAYERS = [
    LayerKind(
        8,
        "base",
        ".base.codec:BaseCodec",
        made_for=("machines",),
        also_serves=_STOCK_TASKS,
        shows=Shows.FOR_MACHINES,
        in_clips=True,
        default_inter_quality=4.0,
        weights=(
            ".base.network:BaseNetwork",
            ".base.decoders:BaseDecoder",
            ".base.head:BaseHead",
            ".base.inter.network:ConditionalNetwork",
            "..inter.network:InterNetwork",
        ),
    ),
    _features(1, "scene", ("classification",), weights=(".features.network:FeatureNetwork", ".features.head:Head")),
    _features(
        2,
        "objects",
        ("detection", "segmentation", "tracking"),
        shows=Shows.PREVIEW,
        in_clips=True,
        weights=(".features.preview:Preview", ".features.temporal:TemporalNetwork"),
    ),
    _features(6, "custom", ("custom",), in_clips=True),
    _picture(
        9,
        "refinement",
        ".picture.codec:PictureCodec",
        depends_on="base",
        in_clips=True,
        weights=(".picture.refinement:Refinement",),
    ),
    _picture(
        7,
        "picture-trellis",
        ".picture.codec:PictureCodec",
        weights=(".picture.network:TrellisPicture", ".picture.look:Look"),
    ),
    _picture(
        5,
        "picture-vvc",
        ".vvc.codec:VvcCodec",
        in_clips=True,
        weights=(".vvc.post_filter:PostFilter", ".vvc.machine_filter:MachineFilter"),
    ),
    _picture(10, "picture-h264", ".h264:H264Codec", in_clips=True),
    _picture(3, "picture", ".retired.codec:RetiredCodec", depends_on="objects"),
    _picture(4, "picture-alone", ".retired.codec:RetiredCodec", weights=(".retired.picture:RetiredPicture",)),
]


def imported(name: str) -> Any:
    """The class that a row names. Its module is imported only now, since most of them need torch."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(module, __package__), attribute)


def kind_named(name: str) -> LayerKind:
    return next(kind for kind in LAYERS if kind.name == name)


def kind_with_code(code: int) -> LayerKind | None:
    return next((kind for kind in LAYERS if kind.code == code), None)


def all_uses(in_clips: bool = False) -> list[str]:
    return list(dict.fromkeys(use for kind in LAYERS if kind.in_clips or not in_clips for use in kind.made_for))


def parse_uses(uses: str | Iterable[str]) -> set[str]:
    """`all` is kept as a name of its own, since it means whatever can be had."""
    names = {name.strip().lower() for name in (uses.split(",") if isinstance(uses, str) else uses)}
    known = [*all_uses(), "all"]
    if not names:
        raise UsageError(f"name at least one use of: {', '.join(known)}")
    for name in names - set(known):
        raise UsageError(unknown("use", name, known))
    return names
