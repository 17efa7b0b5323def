"""What an evaluation adds to the bare work, in time and in memory."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vcm.benchmark.measuring import SIZE, Inputs, Row, sample_photo, with_peak_memory
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.types import Pixels, Size
from vcm.data.images import write_image
from vcm.evaluation.run import evaluate


def _distinct_photos(folder: Path, number: int, size: Size) -> list[Pixels]:
    base = sample_photo(size)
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


def evaluation(_: Inputs) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        spec, folder = "vvc:preset=faster", Path(scratch, "large")
        images, codec, network = (
            _distinct_photos(folder, 6, SIZE),
            make_codec(spec),
            make_network(DEFAULT_NETWORKS["detection"]),
        )
        start = time.perf_counter()
        for image in images:
            network.predict(image, SIZE)
            for point in codec.points():
                network.predict(codec.decode(codec.encode(image, point)), SIZE)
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
            with_peak_memory(_evaluation_seconds, folder, "jpeg:quality=50,scale=100", n) for n in (200, 2000)
        )
        yield Row("evaluating 2,000 images", many, "200 images", few, "MB", 1.3)
