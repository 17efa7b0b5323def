"""Compute, speed and memory of coding one image."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from vcm.api.images import decode, encode, infer
from vcm.benchmark.measuring import QP, SIZE, Row, milliseconds, sample_photo, with_peak_memory
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.codec.pipeline.plan import PictureCodec
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Size


def compute() -> Iterator[Row]:
    def row(task: str, layer: str) -> Row:
        image, network = sample_photo(), make_network(DEFAULT_NETWORKS[task])
        ours, whole = (
            count_multiply_adds(lambda: encode(image, task)),
            count_multiply_adds(lambda: network.predict(image, SIZE)),
        )
        return Row(f"{layer} encoder", ours / 1e6, "the whole network", whole / 1e6, "M multiply-adds", 1)

    yield row("detection", "objects")
    yield row("classification", "scene")


def detection() -> Iterator[Row]:
    image, network = sample_photo(), make_network(DEFAULT_NETWORKS["detection"])
    faster, medium = VvencEncoder("faster"), VvencEncoder("medium")
    ours, theirs = milliseconds(lambda: encode(image, "detection"), lambda: faster.encode(image, QP), rounds=9)
    yield Row("encode for detection", ours, f"VVenC faster, QP {QP}", theirs, "ms", 1 / 5)
    anchors: list[bytes] = []
    (theirs,) = milliseconds(lambda: anchors.append(medium.encode(image, QP)), rounds=2)
    yield Row("encode for detection", ours, f"VVenC medium, QP {QP}", theirs, "ms", 1 / 100)
    stream = encode(image, "detection")
    ours, theirs = milliseconds(
        lambda: infer(stream, "detection"), lambda: network.predict(decode_picture(anchors[0], "vvc"), SIZE)
    )
    yield Row("stream to boxes", ours, "VVC decoding and the detector", theirs, "ms", 1)


def picture() -> Iterator[Row]:
    image, rival = sample_photo(), make_codec("compressai:mbt2018-mean,quality=3,weights=random")
    code, code_rival = (
        partial(encode, image, "picture", picture_codec="alone"),
        partial(rival.encode, image, {"quality": 3}),
    )
    ours, theirs, medium = milliseconds(code, code_rival, partial(VvencEncoder("medium").encode, image, QP), rounds=5)
    yield Row("picture encode", ours, f"VVenC medium, QP {QP}", medium, "ms", 1 / 10)
    yield Row("picture encode", ours, "mbt2018-mean", theirs, "ms", 1)
    ours, theirs = milliseconds(partial(decode, code()), partial(rival.decode, code_rival()), rounds=7)
    yield Row("picture decode", ours, "mbt2018-mean", theirs, "ms", 1)


def _round_trip_per_megapixel(size: Size, uses: str, picture_codec: PictureCodec) -> float:
    tile, code = sample_photo(), partial(encode, uses=uses, picture_codec=picture_codec)
    decode(code(tile))
    image = np.pad(tile, ((0, size.height - SIZE.height), (0, size.width - SIZE.width), (0, 0)), "symmetric")
    start = time.perf_counter()
    decode(code(image))
    return 1000 * (time.perf_counter() - start) / (size.pixels / 1e6)


def large() -> Iterator[Row]:
    for what, *choices in (("every layer", "all", "learned"), ("the picture alone", "picture", "alone")):
        (small, _), (large, peak) = (
            with_peak_memory(_round_trip_per_megapixel, Size(3000 * n, 2000 * n), *choices) for n in (1, 2)
        )
        name = f"encode and decode {what}, 24 megapixels"
        yield Row(name, peak, "the limit", 3000, "MB", 1)
        yield Row(name, large, "6 megapixels", small, "ms a megapixel", 1.25)
