"""Compute, speed and memory of coding one image."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from vcm.api.images import decode, encode, infer
from vcm.benchmark.measuring import QP, SIZE, Inputs, Row, milliseconds, sample_photo, with_peak_memory
from vcm.codec.layers.vvc.pictures import VvencEncoder
from vcm.codec.layers.vvc.yuv import decode_picture
from vcm.core.registry import DEFAULT_NETWORKS, make_codec, make_network
from vcm.core.tensors import count_multiply_adds
from vcm.core.types import Size


def compute(_: Inputs) -> Iterator[Row]:
    def row(task: str, layer: str) -> Row:
        image, network = sample_photo(), make_network(DEFAULT_NETWORKS[task])
        ours, whole = (
            count_multiply_adds(lambda: encode(image, task)),
            count_multiply_adds(lambda: network.predict(image, SIZE)),
        )
        return Row(f"{layer} encoder", ours / 1e6, "the whole network", whole / 1e6, "M multiply-adds", 1)

    yield row("detection", "objects")
    yield row("classification", "scene")


def detection(_: Inputs) -> Iterator[Row]:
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


def picture(_: Inputs) -> Iterator[Row]:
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


def _round_trip_per_megapixel(size: Size) -> float:
    decode(encode(tile := sample_photo()))
    image = np.pad(tile, ((0, size.height - SIZE.height), (0, size.width - SIZE.width), (0, 0)), "symmetric")
    start, stream = time.perf_counter(), encode(image)
    del image
    decode(stream)
    return 1000 * (time.perf_counter() - start) / (size.pixels / 1e6)


def large(_: Inputs) -> Iterator[Row]:
    (small, _peak), (large, peak) = (
        with_peak_memory(_round_trip_per_megapixel, Size(3000 * n, 2000 * n)) for n in (1, 2)
    )
    yield Row("encode and decode 24 megapixels", peak, "the limit", 1000, "MB", 1)
    yield Row("encode and decode 24 megapixels", large, "6 megapixels", small, "ms a megapixel", 1.25)
