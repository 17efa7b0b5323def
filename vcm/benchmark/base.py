"""Speed and compute of the base layer and the whole stream, beside the codecs that a user would otherwise run."""

import io
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import cast

import av
import numpy as np
from PIL import Image

from vcm.api.clips import encode_clip, infer_clip
from vcm.api.images import decode, encode, infer
from vcm.benchmark.measuring import FRAME_TIME, QP, Inputs, Row, each, milliseconds, with_peak_memory
from vcm.benchmark.video import bench_clip, sliding_frames, with_noise
from vcm.codec.bitstream.clip_container import DEFAULT_INTRA_PERIOD
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture, open_decoder
from vcm.codec.model import Model
from vcm.core.registry import make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Pixels, Size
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

    yield row("detection", inputs.detector, 1.5)
    yield row("classification", _RESNET, 0.7)


def _code_a_clip(model: Model, frames: int) -> None:
    deque(encode_clip(sliding_frames(Size(416, 96), frames), "machines", model=model), 0)


def _x264(frames: Sequence[Pixels], rate: Fraction) -> list[av.Packet]:
    """As a camera would run it: `medium` in low delay, at its default rate factor and on one thread."""
    context = cast(av.VideoCodecContext, av.CodecContext.create("libx264", "w"))
    context.width, context.height = (side - side % 2 for side in size_of(frames[0]))
    context.pix_fmt, context.framerate, context.time_base, context.thread_count = "yuv420p", rate, 1 / rate, 1
    context.options = {"preset": "medium", "tune": "zerolatency", "g": str(DEFAULT_INTRA_PERIOD)}
    pictures = (av.VideoFrame.from_ndarray(one, "rgb24") for one in frames)
    size = context.width, context.height
    return [packet for one in pictures for packet in context.encode(one.reformat(*size, "yuv420p", threads=1))]


def _clip_rows(inputs: Inputs, name: str, frames: Sequence[Pixels], rate: Fraction, target: float) -> Iterator[Row]:
    model, spec = inputs.model, inputs.detector
    code, network = partial(encode_clip, frames, fps=rate, model=model), model.network(spec)
    stream, packets = b"".join(code("machines")), _x264(frames, rate)

    def after_h264() -> None:
        with open_decoder("h264", None) as context:
            for frame in chain.from_iterable(map(context.decode, packets)):
                picture = np.asarray(frame.reformat(format="rgb24", threads=1).to_ndarray(), np.uint8)
                network.predict(picture, size_of(picture))

    jobs = lambda: deque(code("machines"), 0), lambda: deque(code(), 0), partial(_x264, frames, rate)
    base, default, x264 = milliseconds(*jobs, rounds=3, items=len(frames))
    yield Row(f"encode the base of {name}", base, "x264 medium", x264, FRAME_TIME, target)
    yield Row("encode it with its picture, as by default", default, "a camera", float(1000 / rate), FRAME_TIME, 1)
    ours, theirs = milliseconds(
        lambda: deque(infer_clip(stream, "detection", network=spec, model=model), 0),
        after_h264,
        rounds=3,
        items=len(frames),
    )
    yield Row(f"its base to {spec}'s boxes", ours, "H.264 decoding and the network", theirs, FRAME_TIME, 1.5)


def base_clips(inputs: Inputs) -> Iterator[Row]:
    model, frames = inputs.model, list((clip := bench_clip(inputs.clip)).frames())
    yield from _clip_rows(inputs, f"a {clip.size} clip", frames, clip.rate, 2)
    yield from _clip_rows(inputs, "an empty scene", list(with_noise(frames[0], len(frames))), clip.rate, 1)
    if sys.platform == "linux":
        (_, short), (_, long) = (with_peak_memory(_code_a_clip, model, count) for count in (120, 1200))
        yield Row("the base of 1,200 frames", long, "120 frames", short, "MB", 1.1)
