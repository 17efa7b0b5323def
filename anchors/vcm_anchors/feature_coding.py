"""The feature-coding rival: the network's split features, tiled into one 10-bit picture and coded by VVC."""

import math
import struct
from typing import Any

import numpy as np
import torch

from vcm.codec.layers.features.network import grid
from vcm.codec.layers.vvc.pictures import FIXED_QP_OPTIONS, Preset, VvencEncoder, coded_size
from vcm.codec.layers.vvc.yuv import decode_frame, planes_of
from vcm.core.errors import UsageError
from vcm.core.interfaces import Codec, Network, TaskNetwork
from vcm.core.types import Features, Pixels, Point, Size
from vcm.data.images import size_of
from vcm_anchors.grid import Qp

_PEAK = 1023
_HEADER = struct.Struct(">HHff")
"""The source's width and height, and the range of the features."""


class FeatureCoding(Codec):
    codes_features = True

    def __init__(
        self, preset: Preset = "medium", qp: tuple[Qp, ...] = (22, 27, 32, 35, 38, 42), ffmpeg: str | None = None
    ) -> None:
        self._encoder, self._qps = VvencEncoder(preset, ffmpeg), qp

    def prepare(self, task: str, network: Network | None) -> None:
        if network is None:
            raise UsageError("vvc-features codes a network's features, so it cannot serve the picture task")
        if not isinstance(network, TaskNetwork):
            raise UsageError("vvc-features codes a network's features, and this network cannot be split")
        self._network = network

    def points(self) -> list[Point]:
        return [{"qp": qp} for qp in self._qps]

    def identity(self) -> dict[str, Any]:
        network = {**self._network.identity(), "features": list(self._network.feature_shapes)}
        return {
            "preset": self._encoder.preset,
            "options": " ".join(FIXED_QP_OPTIONS),
            "network": network,
            **self._encoder.versions(),
        }

    def _layout(self, source: Size) -> tuple[Size, dict[str, list[tuple[slice, slice]]]]:
        """The picture's size and each channel's place in it. Each feature's tiles fill rows of one shared width."""
        shapes = {
            name: (shape.channels, *grid(self._network.input_size(source), shape.stride))
            for name, shape in self._network.feature_shapes.items()
        }
        widest = max(columns for _, _, columns in shapes.values())
        width = widest * math.ceil(math.sqrt(sum(map(math.prod, shapes.values()))) / widest)
        top, places = 0, {}
        for name, (channels, rows, columns) in shapes.items():
            starts = [divmod(channel, width // columns) for channel in range(channels)]
            places[name] = [
                (slice(top + row * rows, top + (row + 1) * rows), slice(column * columns, (column + 1) * columns))
                for row, column in starts
            ]
            top = places[name][-1][0].stop
        return coded_size(Size(width, top)), places

    @torch.no_grad()
    def encode(self, image: Pixels, point: Point) -> bytes:
        device = next(self._network.module.parameters()).device
        features = {
            name: x[0].cpu().numpy()
            for name, x in self._network.front(self._network.preprocess(image).to(device)).items()
        }
        low, high = min(x.min() for x in features.values()), max(x.max() for x in features.values()) + 1e-6
        size, places = self._layout(size_of(image))
        luma = np.zeros(size[::-1], "<u2")
        for name, channels in features.items():
            for place, channel in zip(places[name], channels, strict=True):
                luma[place] = ((channel - low) * (_PEAK / (high - low))).round()
        planes = luma.tobytes() + np.full(size.pixels // 2, 512, "<u2").tobytes()
        return _HEADER.pack(*size_of(image), low, high) + self._encoder.encode_planes(planes, size, int(point["qp"]))

    def decode(self, data: bytes) -> Features:
        width, height, low, high = _HEADER.unpack_from(data)
        values = (
            planes_of(decode_frame(data[_HEADER.size :], "vvc"))[0].astype(np.float32) * ((high - low) / _PEAK) + low
        )
        _, places = self._layout(Size(width, height))
        return {
            name: torch.from_numpy(np.stack([values[place] for place in tiles]))[None] for name, tiles in places.items()
        }
