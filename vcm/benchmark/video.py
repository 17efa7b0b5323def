"""Speed and memory of coding and tracking a clip."""

import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from importlib.resources import files
from itertools import islice

import numpy as np

from vcm.api.clips import encode_clip, infer_clip
from vcm.benchmark.measuring import FRAME_TIME, QP, Inputs, Row, milliseconds, sample_photo, with_peak_memory
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.tracking import Detected, every_frame
from vcm.core.types import Pixels, Size
from vcm.data.images import read_image, resize, size_of
from vcm.data.video.reader import DEFAULT_RATE, Clip, open_clip
from vcm.system.files import PathLike

_FRAMES = 64


def with_noise(picture: Pixels, count: int) -> Iterator[Pixels]:
    """A still camera with sensor noise."""
    random = np.random.default_rng(0)
    for _ in range(count):
        yield (picture + random.integers(-2, 3, picture.shape, np.int16)).clip(0, 255).astype(np.uint8)


def sliding_frames(size: Size, count: int) -> Iterator[Pixels]:
    """A person crosses before such a camera, at walking pace."""
    side = size.height * 2 // 3
    person = resize(read_image(str(files("skimage") / "data" / "astronaut.png")), Size(side, side))
    for number, frame in enumerate(with_noise(sample_photo(size), count)):
        left = number * size.width // 200 % (size.width - side)
        frame[-side:, left : left + side] = person
        yield frame


def _track_a_clip(frames: int) -> None:
    with tempfile.TemporaryFile() as file:
        file.writelines(encode_clip(sliding_frames(Size(416, 96), frames), "tracking"))
        file.seek(0)
        deque(infer_clip(file, "tracking"), 0)


def bench_clip(path: PathLike | None) -> Clip:
    """In memory, so that reading it is not timed."""
    source = open_clip(path) if path else None
    frames = list(islice(source.frames() if source else sliding_frames(Size(960, 540), _FRAMES), _FRAMES))
    return Clip(size_of(frames[0]), source.rate if source else DEFAULT_RATE, lambda: (frame.view for frame in frames))


def video(inputs: Inputs) -> Iterator[Row]:
    frames = list((clip := bench_clip(inputs.clip)).frames())
    anchor, network = make_codec("vvc:preset=faster"), make_network(DEFAULT_NETWORKS["detection"])
    streams: dict[str, bytes] = {}

    def anchor_tracks() -> None:
        decoded = anchor.decode_clip(streams["vvc"])
        detected = (Detected(number, network.predict(pixels, clip.size), step) for number, pixels, step in decoded)
        deque(every_frame(detected, "tracking", clip.rate), 0)

    encoding = milliseconds(
        lambda: streams.update(vcm=b"".join(encode_clip(frames, "tracking", fps=clip.rate))),
        lambda: streams.update(vvc=anchor.encode_clip(clip, {"scale": 100, "qp": QP})),
        rounds=3,
    )
    tracking = milliseconds(lambda: deque(infer_clip(streams["vcm"], "tracking"), 0), anchor_tracks, rounds=3)
    for name, other, times, target in (
        (f"encode a {clip.size} clip", f"VVenC faster, low delay, QP {QP}", encoding, 1 / 5),
        ("stream to tracks", "VVC decoding, the detector and the tracker", tracking, 1),
    ):
        yield Row(name, times[0] / len(frames), other, times[1] / len(frames), FRAME_TIME, target)
    if sys.platform == "linux":
        (_, short), (_, long) = (with_peak_memory(_track_a_clip, count) for count in (120, 1200))
        yield Row("encode and track 1,200 frames", long, "120 frames", short, "MB", 1.1)
