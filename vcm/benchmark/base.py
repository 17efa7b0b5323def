"""Compute, speed and memory of the base layer, its heads and the camera package."""

import json
import os
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from vcm.api.clips import encode_clip
from vcm.api.images import decode, encode, infer
from vcm.benchmark.measuring import FRAME_TIME, QP, SIZE, Row, milliseconds, sample_photo, with_peak_memory
from vcm.benchmark.video import bench_clip, sliding_frames
from vcm.camera.export import PACKAGE, export
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.model import Model
from vcm.core.interfaces import Network
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Size
from vcm.data.images import write_image
from vcm.system.files import PathLike
from vcm.system.programs import run_program

_DETR = "hf:facebook/detr-resnet-50"
_FULL_HD = Size(1920, 1080)
_CAMERA = f"""
import json, pathlib, sys
sys.path.insert(0, sys.argv[1])
from {PACKAGE}.camera.command import main
status, report = main(sys.argv[2:]), pathlib.Path("/proc/self/status")
lines = report.read_text().splitlines() if report.exists() else []
print(json.dumps([int(line.split()[1]) for line in lines if line.startswith("VmHWM")]))
sys.exit(status)
"""


def base(model: Model) -> Iterator[Row]:
    image, medium = sample_photo(), VvencEncoder("medium")
    code = partial(encode, image, "machines", model=model)
    usual, finest, theirs = milliseconds(code, partial(code, quality=6), lambda: medium.encode(image, QP), rounds=5)
    yield Row("base encode", usual, f"VVenC medium, QP {QP}", theirs, "ms", 1 / 50)
    yield Row("base encode, quality 6", finest, f"VVenC medium, QP {QP}", theirs, "ms", 1 / 50)
    if find_spec("transformers") and (whole := make_network(_DETR).multiply_adds(image)):
        count = count_multiply_adds(partial(code, quality=6))
        yield Row("base encoder, quality 6", count / 1e6, "DETR-R50", whole / 1e6, "M multiply-adds", 0.03)
    stream = code()

    def through_the_picture(network: Network) -> object:
        return network.predict(decode(stream, model=model).pixels, SIZE)

    for task, spec in DEFAULT_NETWORKS.items():
        ours, theirs = milliseconds(
            partial(infer, stream, task, model=model), partial(through_the_picture, make_network(spec)), rounds=7
        )
        yield Row(f"{task} by a head", ours, "the base's picture and the network", theirs, "ms", 1)


def _code_a_clip(model: Model, frames: int) -> None:
    deque(encode_clip(sliding_frames(Size(416, 96), frames), "machines", model=model), 0)


def base_clips(model: Model, path: PathLike | None) -> Iterator[Row]:
    clip, anchor = bench_clip(path), make_codec("vvc:preset=faster")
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


def camera(model: Model) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = export(Path(scratch, "camera"), model=model)
        write_image(photo := Path(scratch, "photo.png"), sample_photo(_FULL_HD))
        command = [sys.executable, "-c", _CAMERA, str(folder), str(photo), "-o", os.devnull]
        run_program(command)  # As an installation does, this compiles the modules.
        start = time.perf_counter()
        peaks = json.loads(run_program(command).stdout)
        yield Row(
            "vcm-camera on 1080p, from its start", 1000 * (time.perf_counter() - start), "the limit", 1000, "ms", 1
        )
        for kilobytes in peaks:
            yield Row("vcm-camera on 1080p", kilobytes * 1024 / 1e6, "the limit", 300, "MB", 1)
