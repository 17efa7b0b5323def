"""Speed, compute and memory, each as a ratio between two things measured in the same run, on one thread."""

import statistics
import sys
import tempfile
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import loky
import numpy as np

from vcm.api import decode, encode, infer
from vcm.clips import encode_clip, infer_clip
from vcm.codec.vvc import VvencEncoder
from vcm.codec.yuv import decode_picture
from vcm.data.clips import DEFAULT_RATE, Clip, open_clip
from vcm.data.images import read_image, resize, size_of, write_image
from vcm.errors import UsageError, VcmWarning, unknown
from vcm.evaluation.local import one_thread
from vcm.evaluation.run import evaluate
from vcm.files import PathLike
from vcm.progress import progress_bar
from vcm.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.tensors import count_multiply_adds
from vcm.tracking import Detected, every_frame
from vcm.types import Pixels, Size

_SIZE = Size(640, 480)
_QP = 32
_FRAMES = 64
_FRAME_TIME = "ms a frame"


@dataclass(frozen=True)
class Row:
    name: str
    ours: float
    other_name: str
    other: float
    unit: str
    target: float
    """The most that `ratio` should be."""

    @property
    def ratio(self) -> float:
        return self.ours / self.other

    def __str__(self) -> str:
        verdict = "met" if self.ratio <= self.target else "NOT met"
        ours, other = (
            f"{value:,.1f} {self.unit}" + (f" ({1000 / value:.1f} frames a second)" if self.unit == _FRAME_TIME else "")
            for value in (self.ours, self.other)
        )
        return (
            f"{self.name}: {ours}; {self.other_name}: {other}; "
            f"ratio {self.ratio:.3g}, target {self.target:.3g} or less: {verdict}"
        )


def _photo(size: Size = _SIZE) -> Pixels:
    return resize(read_image(str(files("skimage") / "data" / "motorcycle_left.png")), size)


def _milliseconds(*contenders: Callable[[], object], rounds: int = 15) -> list[float]:
    """Median wall time after a warm-up, taking turns so that any other load hits all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for record, contender in zip(times, contenders, strict=True):
            start = time.perf_counter()
            contender()
            record.append(1000 * (time.perf_counter() - start))
    return [statistics.median(record[1:]) for record in times]


def _compute() -> Iterator[Row]:
    def row(task: str, layer: str) -> Row:
        image, network = _photo(), make_network(DEFAULT_NETWORKS[task])
        ours, whole = (
            count_multiply_adds(lambda: encode(image, task)),
            count_multiply_adds(lambda: network.predict(image, _SIZE)),
        )
        return Row(f"{layer} encoder", ours / 1e6, "the whole network", whole / 1e6, "M multiply-adds", 1)

    yield row("detection", "objects")
    yield row("classification", "scene")


def _detection() -> Iterator[Row]:
    image, network = _photo(), make_network(DEFAULT_NETWORKS["detection"])
    faster, medium = VvencEncoder("faster"), VvencEncoder("medium")
    ours, theirs = _milliseconds(lambda: encode(image, "detection"), lambda: faster.encode(image, _QP), rounds=9)
    yield Row("encode for detection", ours, f"VVenC faster, QP {_QP}", theirs, "ms", 1 / 5)
    anchors: list[bytes] = []
    (theirs,) = _milliseconds(lambda: anchors.append(medium.encode(image, _QP)), rounds=2)
    yield Row("encode for detection", ours, f"VVenC medium, QP {_QP}", theirs, "ms", 1 / 100)
    stream = encode(image, "detection")
    ours, theirs = _milliseconds(
        lambda: infer(stream, "detection"), lambda: network.predict(decode_picture(anchors[0], "vvc"), _SIZE)
    )
    yield Row("stream to boxes", ours, "VVC decoding and the detector", theirs, "ms", 1)


def _picture() -> Iterator[Row]:
    image, rival = _photo(), make_codec("compressai:mbt2018-mean,quality=3,weights=random")
    stream, rival_stream = encode(image, "picture"), rival.encode(image, {"quality": 3})
    ours, theirs = _milliseconds(
        lambda: encode(image, "picture"), lambda: rival.encode(image, {"quality": 3}), rounds=7
    )
    yield Row("picture encode", ours, "mbt2018-mean", theirs, "ms", 1 / 3)
    ours, theirs = _milliseconds(lambda: decode(stream), lambda: rival.decode(rival_stream), rounds=7)
    yield Row("picture decode", ours, "mbt2018-mean", theirs, "ms", 1 / 3)


def _with_peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Run in a new process, and give the result with that process's peak resident megabytes. Needs Linux."""

    def measured() -> tuple[Any, float]:
        with one_thread():
            result = work(*arguments)
        lines = Path("/proc/self/status").read_text().splitlines()
        return result, next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6

    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(measured).result()


def _round_trip_per_megapixel(size: Size) -> float:
    tile = _photo()
    decode(encode(tile))
    image = np.pad(tile, ((0, size.height - _SIZE.height), (0, size.width - _SIZE.width), (0, 0)), "symmetric")
    start = time.perf_counter()
    decode(encode(image))
    return 1000 * (time.perf_counter() - start) / (size.pixels / 1e6)


def _large() -> Iterator[Row]:
    (small, _), (large, peak) = (_with_peak_memory(_round_trip_per_megapixel, Size(3000 * n, 2000 * n)) for n in (1, 2))
    yield Row("24 megapixels, encode and decode", peak, "the limit", 3000, "MB", 1)
    yield Row("24 megapixels, encode and decode", large, "6 megapixels", small, "ms a megapixel", 1.25)


def _distinct_photos(folder: Path, number: int, size: Size) -> list[Pixels]:
    base = _photo(size)
    images = [np.roll(base, divmod(index, size.width), (0, 1)) for index in range(number)]
    for index, image in enumerate(images):
        write_image(folder / f"{index:05}.png", image)
    return images


def _evaluation_seconds(photos: Path, codec: str, limit: int) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        evaluate(
            task="detection",
            data=photos,
            codecs=[codec],
            output=scratch,
            cache=Path(scratch, "cache"),
            limit=limit,
            workers=1,
            progress=False,
        )
        return time.perf_counter() - start


def _evaluation() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        spec, folder = "vvc:preset=faster", Path(scratch, "large")
        images, codec, network = (
            _distinct_photos(folder, 6, _SIZE),
            make_codec(spec),
            make_network(DEFAULT_NETWORKS["detection"]),
        )
        start = time.perf_counter()
        for image in images:
            network.predict(image, _SIZE)
            for point in codec.points():
                network.predict(codec.decode(codec.encode(image, point)), _SIZE)
        bare = time.perf_counter() - start
        yield Row(
            "anchor evaluation and report",
            _evaluation_seconds(folder, spec, len(images)),
            "bare encoder, decoder and network",
            bare,
            "s",
            1.2,
        )
        folder = Path(scratch, "many")
        _distinct_photos(folder, 2000, Size(208, 64))
        (_, few), (_, many) = (
            _with_peak_memory(_evaluation_seconds, folder, "jpeg:quality=50,scale=100", n) for n in (200, 2000)
        )
        yield Row("evaluating 2,000 images", many, "200 images", few, "MB", 1.3)


def _sliding_frames(size: Size, count: int) -> Iterator[Pixels]:
    """A still camera with sensor noise, and a person crossing at walking pace."""
    background, random = _photo(size).astype(np.int16), np.random.default_rng(0)
    side = size.height * 2 // 3
    person = resize(read_image(str(files("skimage") / "data" / "astronaut.png")), Size(side, side))
    for number in range(count):
        frame, left = (
            background + random.integers(-2, 3, background.shape, np.int16),
            number * size.width // 200 % (size.width - side),
        )
        frame[-side:, left : left + side] = person
        yield frame.clip(0, 255).astype(np.uint8)


def _track_a_clip(frames: int) -> None:
    with tempfile.TemporaryFile() as file:
        file.writelines(encode_clip(_sliding_frames(Size(416, 96), frames), "tracking"))
        file.seek(0)
        deque(infer_clip(file, "tracking"), 0)


def _video(path: PathLike | None = None) -> Iterator[Row]:
    source = open_clip(path) if path else None
    frames = list(islice(source.frames() if source else _sliding_frames(Size(960, 540), _FRAMES), _FRAMES))
    clip = Clip(size_of(frames[0]), source.rate if source else DEFAULT_RATE, lambda: (frame.view for frame in frames))
    anchor, network = make_codec("vvc:preset=faster"), make_network(DEFAULT_NETWORKS["detection"])
    streams: dict[str, bytes] = {}

    def anchor_tracks() -> None:
        decoded = anchor.decode_clip(streams["vvc"])
        detected = (Detected(number, network.predict(pixels, clip.size), step) for number, pixels, step in decoded)
        deque(every_frame(detected, "tracking", clip.rate), 0)

    encoding = _milliseconds(
        lambda: streams.update(vcm=b"".join(encode_clip(frames, "tracking", fps=clip.rate))),
        lambda: streams.update(vvc=anchor.encode_clip(clip, {"scale": 100, "qp": _QP})),
        rounds=3,
    )
    tracking = _milliseconds(lambda: deque(infer_clip(streams["vcm"], "tracking"), 0), anchor_tracks, rounds=3)
    for name, other, times, target in (
        (f"encode a {clip.size} clip", f"VVenC faster, low delay, QP {_QP}", encoding, 1 / 5),
        ("stream to tracks", "VVC decoding, the detector and the tracker", tracking, 1),
    ):
        yield Row(name, times[0] / len(frames), other, times[1] / len(frames), _FRAME_TIME, target)
    if sys.platform == "linux":
        (_, short), (_, long) = (_with_peak_memory(_track_a_clip, count) for count in (120, 1200))
        yield Row("encode and track 1,200 frames", long, "120 frames", short, "MB", 1.1)


_PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "compute": _compute,
    "detection": _detection,
    "picture": _picture,
    "large": _large,
    "evaluation": _evaluation,
    "video": _video,
}


def bench(only: Sequence[str] | None = None, *, clip: PathLike | None = None, progress: bool = True) -> list[Row]:
    """Run some or all of the parts. Those that cannot run here are left out with a warning, unless asked for.

    `clip` is timed in place of a synthetic one.
    """
    for name in set(only or ()) - set(_PARTS):
        raise UsageError(unknown("benchmark", name, _PARTS))
    names = list(only or _PARTS)
    if not only and find_spec("compressai") is None:
        warnings.warn(
            "picture speed is not measured: its rival needs vcm's `compressai` extra", VcmWarning, stacklevel=2
        )
        names.remove("picture")
    if not only and sys.platform != "linux":
        warnings.warn(
            "memory is measured only on Linux, so `large` and `evaluation` are left out", VcmWarning, stacklevel=2
        )
        names = [name for name in names if name not in ("large", "evaluation")]
    rows: list[Row] = []
    with one_thread(), progress_bar("bench", len(names), progress, unit="part") as bar:
        for name in names:
            rows += _video(clip) if name == "video" else _PARTS[name]()
            bar.update()
    return rows
