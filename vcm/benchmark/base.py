"""Speed and compute of the base layer and the whole stream, beside the codecs that a user would otherwise run."""

import io
import sys
from collections import deque
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

from PIL import Image

from vcm.api.clips import encode_clip
from vcm.api.images import decode, encode, infer
from vcm.benchmark.measuring import FRAME_TIME, QP, Inputs, Row, each, milliseconds, with_peak_memory
from vcm.benchmark.video import bench_clip, sliding_frames
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.codec.model import Model
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Size
from vcm.data.images import size_of

_DETR, _RESNET = "hf:facebook/detr-resnet-50", "timm:resnet50.a1_in1k"


def base(inputs: Inputs) -> Iterator[Row]:
    photos, code, show = inputs.photos, partial(encode, model=inputs.model), partial(decode, model=inputs.model)
    bases, streams = ([code(photo, uses) for photo in photos] for uses in ("machines", "picture"))
    jobs = {
        "encode the base": (each(partial(code, uses="machines"), photos), 1),
        "decode its picture with --decoder fast": (each(partial(show, decoder="fast"), bases), 2),
        "encode the base and the refinement": (each(partial(code, uses="picture"), photos), 6),
        "decode their picture": (each(show, streams), 8),
    }
    webp = each(lambda photo: Image.fromarray(photo).save(io.BytesIO(), "webp"), photos)
    theirs, *times = milliseconds(webp, *(job for job, _ in jobs.values()), rounds=5, items=len(photos))
    for (name, (_, target)), ours in zip(jobs.items(), times, strict=True):
        yield Row(name, ours, "encode WebP", theirs, "ms", target)
    if find_spec("transformers") and (whole := make_network(_DETR).multiply_adds(photos[0])):
        count = count_multiply_adds(partial(code, photos[0], "machines", quality=6))
        yield Row("the base's encoder at quality 6", count / 1e6, "DETR-R50", whole / 1e6, "M multiply-adds", 0.03)


def tasks(inputs: Inputs) -> Iterator[Row]:
    """From stored bytes to a network's answers, by the route that `infer` takes."""
    photos, model = inputs.photos, inputs.model
    bases = [encode(photo, "machines", model=model) for photo in photos]
    anchors = [VvencEncoder("faster").encode(photo, QP) for photo in photos]

    def row(task: str, spec: str, target: float) -> Row:
        def after_vvc(data: bytes) -> object:
            return model.network(spec).predict(picture := decode_picture(data, "vvc"), size_of(picture))

        ours = each(partial(infer, task=task, network=spec, model=model), bases)
        ours_took, theirs_took = milliseconds(ours, each(after_vvc, anchors), rounds=5, items=len(photos))
        return Row(f"a base to {spec}'s answers", ours_took, "VVC decoding and the network", theirs_took, "ms", target)

    yield row("detection", DEFAULT_NETWORKS["detection"], 1.5)
    yield row("classification", _RESNET, 0.7)


def _code_a_clip(model: Model, frames: int) -> None:
    deque(encode_clip(sliding_frames(Size(416, 96), frames), "machines", model=model), 0)


def base_clips(inputs: Inputs) -> Iterator[Row]:
    model, clip, anchor = inputs.model, bench_clip(inputs.clip), make_codec("vvc:preset=faster")
    ours, theirs = milliseconds(
        lambda: deque(encode_clip(clip.frames(), "machines", fps=clip.rate, model=model), 0),
        lambda: anchor.encode_clip(clip, {"scale": 100, "qp": QP}),
        rounds=3,
    )
    name, count = f"encode the base of a {clip.size} clip", clip.count()
    yield Row(name, ours / count, f"VVenC faster, low delay, QP {QP}", theirs / count, FRAME_TIME, 1 / 3)
    if sys.platform == "linux":
        (_, short), (_, long) = (with_peak_memory(_code_a_clip, model, count) for count in (120, 1200))
        yield Row("the base of 1,200 frames", long, "120 frames", short, "MB", 1.1)
