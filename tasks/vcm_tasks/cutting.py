"""Cutting any classifier in two after a named module, without knowing how its forward pass is written.

The front runs the model and stops at that module. The tail runs a copy that shares the weights, in which the
modules before the cut do no work. A cut that some other tensor crosses is found by comparison and refused.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from vcm.core.errors import UsageError, unknown
from vcm.core.interfaces import FeatureShape
from vcm.core.types import Features

_DEFAULT_STRIDE = 16


class Given(nn.Module):
    """Stands in for a module whose result is already known."""

    def __init__(self, result: Any, postprocess: Any = None) -> None:
        super().__init__()
        self.result, self.postprocess = result, postprocess

    def forward(self, *_: Any) -> Any:
        return self.result


def with_parts(model: nn.Module, **parts: nn.Module) -> nn.Module:
    """A view of a model in which some children are replaced."""
    view = copy.copy(model)
    view._modules = {**model._modules, **parts}
    return view


class _Reached(Exception):
    def __init__(self, output: Tensor) -> None:
        self.output = output


def _stop(module: nn.Module, inputs: Any, output: Tensor) -> None:
    raise _Reached(output)


def _run_until(module: nn.Module, run: Callable[[], object]) -> Features:
    """Stop a forward pass at one of its modules, and give that module's output."""
    try:
        with module.register_forward_hook(_stop):
            run()
    except _Reached as reached:
        return _as_maps(reached.output)
    raise UsageError("the network did not reach its split")


def _sharing_weights(model: nn.Module) -> nn.Module:
    twin = copy.deepcopy(model, {id(tensor): tensor for tensor in (*model.parameters(), *model.buffers())})
    for original, copied in zip(model.modules(), twin.modules(), strict=True):
        # Moving a model to another device may replace its tensors.
        copied._parameters, copied._buffers = original._parameters, original._buffers
    return twin


def _outputs_in_order(model: nn.Module, probe: Tensor) -> list[tuple[str, Any]]:
    outputs: list[tuple[str, Any]] = []

    def recorder(name: str) -> Callable[..., None]:
        return lambda module, inputs, output: outputs.append((name, output))

    hooks = [module.register_forward_hook(recorder(name)) for name, module in model.named_modules() if name]
    model(probe)
    for hook in hooks:
        hook.remove()
    return outputs


def _as_maps(output: Tensor) -> Features:
    """Channels first, whether the output is that, channels last, or tokens after a few class tokens."""
    if output.ndim == 4:
        return {"map": output.permute(0, 3, 1, 2) if output.shape[1] == output.shape[2] != output.shape[3] else output}
    side = math.isqrt(output.shape[1])
    extra, patches = output.split([output.shape[1] - side**2, side**2], 1)
    maps = {"map": patches.unflatten(1, (side, side)).permute(0, 3, 1, 2)}
    return maps | ({"tokens": extra.flatten(1)[..., None, None]} if extra.shape[1] else {})


def _from_maps(maps: Features, shape: torch.Size) -> Tensor:
    if len(shape) == 4:
        return maps["map"].permute(0, 2, 3, 1) if shape[1] == shape[2] != shape[3] else maps["map"]
    patches = maps["map"].flatten(2).transpose(1, 2)
    return torch.cat([maps["tokens"].reshape(len(patches), -1, shape[2]), patches], 1) if "tokens" in maps else patches


class Cut:
    def __init__(self, model: nn.Module, side: int, split: str | None) -> None:
        probe = torch.randn(1, 3, side, side, generator=torch.Generator().manual_seed(0))
        self._side, self._model = side, model
        self._outputs = _outputs_in_order(model, probe)
        names = [name for name, _ in self._outputs]
        strides = {
            name: -(-side // _as_maps(output)["map"].shape[2])
            for name, output in self._outputs
            if isinstance(output, Tensor) and output.ndim in (3, 4) and len(output) == 1 and names.count(name) == 1
        }
        if split is not None and split not in strides:
            raise UsageError(unknown("split", split, [name for name in strides if name.count(".") < 2]))
        expected = model(probe)
        for name in [split] if split else _default_splits(strides):
            self._cut_after(name)
            features = self.front(probe)
            self.shapes = {key: FeatureShape(x.shape[1], -(-side // x.shape[2])) for key, x in features.items()}
            fits = all(-(-side // self.shapes[key].stride) == x.shape[2] == x.shape[3] for key, x in features.items())
            if fits and torch.allclose(self.tail(features), expected, rtol=0, atol=1e-4 * expected.abs().max().item()):
                del self._outputs
                return
        raise UsageError(
            f"cannot split at {split or 'the default place'}: other tensors cross there; try another split="
        )

    def _cut_after(self, name: str) -> None:
        self.name = name
        self._tail = _sharing_weights(self._model)
        names = [other for other, _ in self._outputs]
        self.position = names.index(name)
        self._shape = self._outputs[self.position][1].shape
        for earlier, output in self._outputs[: self.position]:
            if names.count(earlier) == 1:
                self._tail.get_submodule(earlier).forward = self._giving_zeros(output)
        self._tail.get_submodule(name).forward = lambda *_, **__: self._given

    def _giving_zeros(self, example: Any) -> Callable[..., Any]:
        shapes = tree_map_only(Tensor, lambda x: x.to("meta"), example)

        def zeros(x: Tensor) -> Tensor:
            return self._given.new_zeros(len(self._given) * len(x), *x.shape[1:])

        return lambda *_, **__: tree_map_only(Tensor, zeros, shapes)

    def front(self, batch: Tensor) -> Features:
        return _run_until(self._model.get_submodule(self.name), lambda: self._model(batch))

    def tail(self, features: Features) -> Tensor:
        self._given = _from_maps(features, self._shape).clone()  # The next module may work in place.
        return self._tail(self._given.new_zeros(len(self._given), 3, self._side, self._side))

    def tail_until(self, features: Features, later: "Cut") -> Features:
        """Run just the layers between this cut and a later one."""
        return _run_until(self._tail.get_submodule(later.name), lambda: self.tail(features))


def _default_splits(strides: dict[str, int]) -> list[str]:
    """The end of the stride-16 stage; or, where every block has that stride, the middle block."""
    for depth in range(4):
        shallow = {name: stride for name, stride in strides.items() if name.count(".") <= depth}
        deepest = max((stride for stride in shallow.values() if stride <= _DEFAULT_STRIDE), default=0)
        names = [name for name, stride in shallow.items() if stride == deepest]
        blocks = [name for name in names if name[-1].isdigit() and name.count(".") == depth]
        has_later_stage = any(_DEFAULT_STRIDE < stride <= 4 * _DEFAULT_STRIDE for stride in shallow.values())
        if has_later_stage and deepest > _DEFAULT_STRIDE // 2:
            return names[::-1]
        if not has_later_stage and len(blocks) > 1:
            return blocks[: len(blocks) // 2][::-1]
    return []
