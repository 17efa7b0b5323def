"""Finding the features of any network under torch, by watching what its convolutions and linear layers read.

A convolution's input counts if the next one works at another resolution. That gives the outputs of a backbone's stages,
of a neck's levels and of a head's branches. Of a transformer's patch tokens, a few depths count.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import Traceable
from vcm.core.precision import quick_precision
from vcm.core.teachers import Teacher
from vcm.core.tensors import join_features
from vcm.core.types import Features

T = TypeVar("T")

_PROBE_SIDE = 256
_LEAST_CHANNELS, _LEAST_SIDE, _LEAST_STRIDE = 8, 4, 8
_MOST_MAPS, _MOST_DEPTHS = 10, 4
_PATCH_SIDES = (4, 8, 14, 16, 32)
_MOST_EXTRA_TOKENS = 5
"""Such as a class token and registers, which come before the patches."""


class _Enough(BaseException):
    """Ends a network's run at the last feature that is wanted. No network's own handler catches it."""


class _Watcher(TorchFunctionMode):
    """Collects each layer's input as a map, under the layer's name. A layer that runs again gets a number."""

    def __init__(self, names: dict[int, str], batch: Tensor, wanted: Collection[str]) -> None:
        super().__init__()
        self._names, self._batch, self._wanted, self._runs = names, batch, wanted, Counter[str]()
        self.maps: Features = {}
        self.of_tokens: set[str] = set()

    def __torch_function__(self, func: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.conv2d or (func in (F.linear, torch.matmul) and id(args[1]) in self._names):
            self._runs[name := self._names.get(id(args[1]), "convolution")] += 1
            self._note(name if self._runs[name] == 1 else f"{name}#{self._runs[name]}", args[0], func is torch.conv2d)
        return func(*args, **kwargs or {})

    def _note(self, name: str, x: Tensor, is_map: bool) -> None:
        if (self._wanted and name not in self._wanted) or (maps := x if is_map else self._patches(x)) is None:
            return
        (count, _, height, width), (samples, channels, rows, columns) = self._batch.shape, maps.shape
        is_aligned = samples == count and abs(rows * width / height - columns) <= 2
        if is_aligned and channels >= _LEAST_CHANNELS and rows >= _LEAST_SIDE:
            self.maps[name] = maps.to(torch.float32, copy=True)  # The network may go on to change it in place.
            self.of_tokens.update([name] * (not is_map))
        if self._wanted and len(self.maps) == len(self._wanted):
            raise _Enough

    def _patches(self, x: Tensor) -> Tensor | None:
        if x.ndim == 4:
            return x.permute(0, 3, 1, 2)
        for side in _PATCH_SIDES if x.ndim == 3 else ():
            grid = [length // side for length in self._batch.shape[2:]]
            if 0 <= x.shape[1] - math.prod(grid) <= _MOST_EXTRA_TOKENS:
                return x[:, -math.prod(grid) :].transpose(1, 2).unflatten(2, grid)
        return None


def _spread(items: Sequence[T], most: int) -> list[T]:
    """Evenly, ending with the last."""
    count = min(most, len(items))
    return [items[number * len(items) // count - 1] for number in range(1, count + 1)]


def stage_ends(maps: Features) -> list[str]:
    """Of maps in the order in which they are read, the last before each change of resolution."""
    return [list(names)[-1] for _, names in groupby(maps, lambda name: maps[name].shape[2])]


def _chosen(seen: _Watcher, height: int) -> list[str]:
    ends = stage_ends({name: maps for name, maps in seen.maps.items() if name not in seen.of_tokens})
    deep = [name for name in ends if round(height / seen.maps[name].shape[2]) >= _LEAST_STRIDE]
    tokens = [name for name in seen.maps if name in seen.of_tokens]
    return _spread(deep or ends, _MOST_MAPS) + _spread(tokens, _MOST_DEPTHS)


class TracedTeacher(Teacher):
    """Matches what the named `layers` of a network read, or layers of its own choice.

    A network that does not reach them on crops, or that must see `whole` images, runs at its own size.
    """

    def __init__(self, network: Traceable, device: str, layers: Sequence[str] = (), whole: bool = False) -> None:
        self._run, self._device = network.run, torch.device(device)
        self._names = {id(weight): name.removesuffix(".weight") for name, weight in network.weights.items()}
        seen = self._probed(1, *network.size[::-1])
        for name in set(layers) - set(seen.maps):
            raise UsageError(unknown("layer", name, seen.maps))
        self.layers = list(dict.fromkeys(layers)) or _chosen(seen, network.size.height)
        if not self.layers:
            raise VcmError("no convolution or linear layer of the network was seen to read a feature map")
        takes_crops = not whole and self._probed(2, _PROBE_SIDE, _PROBE_SIDE).maps.keys() >= set(self.layers)
        self.fixed_size = None if takes_crops else network.size

    def _watched(self, rgb: Tensor, wanted: Collection[str], ignored: Sequence[type[Exception]] = ()) -> _Watcher:
        with quick_precision(self._device), suppress(_Enough, *ignored), _Watcher(self._names, rgb, wanted) as watcher:
            self._run(rgb)
        return watcher

    @torch.no_grad()
    def _probed(self, count: int, height: int, width: int) -> _Watcher:
        grey = torch.full((count, 3, height, width), 128.0, device=self._device)
        return self._watched(grey, (), (RuntimeError, ValueError, AssertionError))

    def features(self, rgb: Tensor) -> Features:
        batches = [rgb.contiguous(memory_format=torch.channels_last)]
        if self.fixed_size:
            batches = list(F.interpolate(batches[0], self.fixed_size[::-1], mode="bilinear").split(1))
        found = [self._watched(batch, self.layers).maps for batch in batches]
        if missing := set(self.layers) - set(found[0]):
            raise VcmError(f"the network does not reach its layer {min(missing)} on crops of {rgb.shape[2]} pixels")
        return join_features(found)
