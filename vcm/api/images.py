"""The public functions on one image or its stream."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from PIL import Image

from vcm.api.batches import over_batches
from vcm.api.streams import opened
from vcm.codec.bitstream.container import Stream
from vcm.codec.blocks.tiles import Tile, scaled
from vcm.codec.layers.interface import DecoderChoice, DecoderOptions, EncoderOptions, LookName
from vcm.codec.layers.table import parse_uses
from vcm.codec.model import Model, shipped_model
from vcm.codec.pipeline.decoder import find_route, pictures
from vcm.codec.pipeline.encoder import encode_image
from vcm.codec.pipeline.plan import PictureCodec, default_uses, plan_for
from vcm.core.errors import StreamError, UsageError, VcmError, unknown
from vcm.core.interfaces import Network
from vcm.core.types import Pixels, Prediction, Size
from vcm.data.images import as_pixels
from vcm.system.files import PathLike

if TYPE_CHECKING:
    from torch import nn

    from vcm.codec.pipeline.region_sources import Regions

NetworkSource: TypeAlias = "str | Network | nn.Module | None"
RegionSource: TypeAlias = "Regions | Iterable[Sequence[float]] | PathLike | None"


@dataclass(frozen=True)
class Picture:
    pixels: Pixels
    """Height x width x 3, as 8-bit RGB."""
    is_preview: bool
    """True if the stream had no picture for people, and this is its base's, or the rough one of its objects layer."""


def base_options(
    model: Model, source: object, view: int | None, network: str | None, regions: RegionSource
) -> EncoderOptions:
    """What the base of an image or a clip should keep."""
    if view is not None and network is not None:
        raise UsageError("the view and the network both say what size to keep; give one or the other")
    find = None
    if regions is not None:
        from vcm.codec.pipeline.region_sources import Regions

        regions = regions if isinstance(regions, Regions) else Regions(regions, device=model.device)
        find = regions.finder(source if isinstance(source, str | os.PathLike) else None)
    return EncoderOptions(model.network(network) if network else view, find)


def decoder_options(decoder: DecoderChoice | None, **others: Any) -> DecoderOptions:
    if decoder is not None and decoder not in get_args(DecoderChoice):
        raise UsageError(unknown("decoder", decoder, get_args(DecoderChoice)))
    if decoder == "picture":
        return DecoderOptions(for_people=True, **others)
    return DecoderOptions(decoder=decoder, **others)


def network_for(model: Model, spec: NetworkSource, task: str) -> Network | None:
    if isinstance(spec, str | None):
        network = model.network(spec) if spec else None
    else:
        from vcm.core.own_code import as_network

        network, spec = as_network(spec, task), type(spec).__name__
    if network and not network.serves(task):
        raise UsageError(f"{spec} is a network for {network.task}, not for {task}")
    return network


def check_image_task(task: str) -> None:
    from vcm.core.registry import MACHINE_TASKS

    if task == "tracking":
        raise StreamError("this is a single image; tracking needs a clip")
    if task not in MACHINE_TASKS:
        raise UsageError(unknown("task", task, MACHINE_TASKS))


@over_batches
def encode(
    image: Pixels | Image.Image | PathLike,
    uses: str | Iterable[str] | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    picture_quality: float | None = None,
    picture_codec: PictureCodec = "learned",
    effort: int = 0,
    model: Model | None = None,
    sample_range: tuple[float, float] | None = None,
    view: int | None = None,
    network: str | None = None,
    regions: RegionSource = None,
) -> bytes:
    """Code an image into a stream.

    Args:
        image: A path, a Pillow image, or an array or a tensor with its channels first or last. It may also be a list
            of these, or a batch.
        uses: What the stream is for, such as `"machines"` or `"detection,picture"`. By default it holds the base
            and its refinement, which serve every task and people, and any feature layer that `model` was tuned for.
        quality: From 1 to 6, for every layer. The default is 5, and 3 for feature layers.
        bpp: A rate for the whole stream, which chooses the qualities that are not given.
        picture_quality: The picture's quality, if it should differ.
        picture_codec: `learned` refines the base, `alone` needs no base, and `vvc` runs VVenC.
        effort: From 0 to 10. It trades time for fewer bits.
        model: Your own weights.
        sample_range: The values of deep samples that become black and white.
        view: Lets the base halve the image for as long as its long side stays at least this.
        network: The spec of the network that will read the base, whose input size then decides the view.
        regions: A `Regions`, or the source of one. The base spends its bits there.

    Returns:
        The bytes of a `.vcm` file, or a list of them for a list or a batch.

    Example:
        >>> base = vcm.encode("photo.png", "machines", quality=3)
    """
    model, pixels = model or shipped_model(), as_pixels(image, sample_range)
    names = default_uses(model) if uses is None else parse_uses(uses)
    base = base_options(model, image, view, network, regions)
    options = EncoderOptions(
        base.view, base.regions, effort, "segmentation" if names & {"segmentation", "all"} else None
    )
    return encode_image(plan_for(model, names, picture_codec), pixels, quality, picture_quality, bpp, options)


def _window(crop: Sequence[int], size: Size) -> Tile:
    if len(crop) != 4 or any(value != int(value) for value in crop):
        raise UsageError(f"a crop is four whole numbers, x, y, width and height, not {crop}")
    x, y, width, height = map(int, crop)
    if min(x, y, width - 1, height - 1) < 0 or x + width > size.width or y + height > size.height:
        raise VcmError(f"the crop {x},{y},{width},{height} does not lie within the {size} picture")
    return slice(y, y + height), slice(x, x + width)


def decode(
    stream: bytes | PathLike,
    *,
    model: Model | None = None,
    upscale: int = 1,
    denoise: bool = False,
    look: Literal["plain", "sharp"] = "plain",
    crop: Sequence[int] | None = None,
    unfiltered: bool = False,
    decoder: DecoderChoice | None = None,
) -> Picture:
    """Decode the picture for people, or else the base's, or else a preview from the objects layer.

    Args:
        stream: The bytes or the path of an image's stream.
        model: The weights that it was encoded with, if they are your own.
        upscale: 2 gives the picture at twice the size.
        denoise: Removes the camera's noise.
        look: `sharp` invents texture, so that the picture looks more like a photo.
        crop: x, y, width and height in the source's pixels. The decoder's network then runs only there.
        unfiltered: Skips a VVC picture's post-filter.
        decoder: `fast` or `best`, the network that makes a picture of the base. Images default to `best`, and
            clips to `fast`.

    Returns:
        A `Picture`.

    Example:
        >>> pixels = vcm.decode("photo.vcm").pixels
    """
    if upscale not in (1, 2) or look not in ("plain", "sharp"):
        raise UsageError(f"upscale is 1 or 2, and look is plain or sharp, not {upscale} and {look}")
    asked: dict[LookName, bool] = {"upscale": upscale == 2, "denoise": denoise, "sharp": look == "sharp"}
    if len(names := [name for name, wanted in asked.items() if wanted]) > 1:
        raise UsageError(f"{' and '.join(names)} are different decoders; choose one")
    with opened(stream) as data:
        parsed = Stream.from_bytes(data)
        window = None if crop is None else _window(crop, parsed.size)
        options = decoder_options(decoder, look=next(iter(names), None), window=window, unfiltered=unfiltered)
        ((_, pixels, is_preview),) = pictures(model or shipped_model(), parsed, options)
    return Picture(pixels[scaled(window, upscale)].copy() if window else pixels, is_preview)


def infer(
    stream: bytes | PathLike,
    task: str,
    *,
    network: NetworkSource = None,
    model: Model | None = None,
    skip_head: bool = False,
    decoder: DecoderChoice | None = None,
) -> list[Prediction]:
    """Run a task on a stream: from a feature layer if one fits, else through a head on the base, else on its picture.

    Args:
        stream: The bytes or the path of an image's stream.
        task: `classification`, `detection`, `segmentation`, `semantic`, `pose` or `retrieval`.
        network: The spec of a network, such as `onnx:best.onnx`, a `vcm.Network`, or an `nn.Module` that classifies,
            which is run as `vcm.nn.Classifier` says. The default is the task's stock network.
        model: The weights that the stream was encoded with, if they are your own, and any heads of yours.
        skip_head: Reads the base's picture though a head fits, which is more accurate at high qualities.
        decoder: As in `decode`, or `picture` to read the picture for people, which can reach any accuracy.

    Returns:
        The predictions, best first. Classification gives five.

    Example:
        >>> [found.label for found in vcm.infer("photo.vcm", "detection")]
    """
    with opened(stream) as data:
        parsed, model = Stream.from_bytes(data), model or shipped_model()
        check_image_task(task)
        options = decoder_options(decoder, skip_head=skip_head)
        routed = find_route(model, parsed, task, network_for(model, network, task), options)
        (frame,) = routed.inputs(parsed)
        return routed.route.network.predict(frame.decoded, parsed.size)
