"""ONNX operators under torch: those that convolutional networks and vision transformers are exported with.

Each takes a node's inputs by position and its attributes by name. What later opsets turned from an attribute into an
input has the same name here, so one function reads both.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from onnx import TensorProto
from torch import Tensor
from torch.nn import functional as F

Numbers = Tensor | Sequence[int]

_WHOLE_TYPES = {TensorProto.BOOL: torch.bool, TensorProto.INT32: torch.int64, TensorProto.INT64: torch.int64}


def _listed(values: Any) -> list[Any]:
    return values.reshape(-1).tolist() if isinstance(values, Tensor) else list(values or ())


def _torch_pads(pads: Sequence[int]) -> list[int]:
    """ONNX lists every start and then every end. torch lists pairs, from the last axis."""
    half = len(pads) // 2
    return [pad for axis in reversed(range(half)) for pad in (pads[axis], pads[half + axis])]


def _padded(
    x: Tensor, kernel: Sequence[int], strides: Sequence[int], pads: Sequence[int], auto_pad: str, value: float = 0
) -> tuple[Tensor, list[int]]:
    """With the even padding that is left for the operator itself."""
    if auto_pad.startswith("SAME"):
        totals = [max(0, (-(-n // s) - 1) * s + k - n) for n, k, s in zip(x.shape[2:], kernel, strides, strict=True)]
        starts = [(total + (auto_pad == "SAME_LOWER")) // 2 for total in totals]
        pads = [*starts, *map(operator.sub, totals, starts)]
    return (x, list(pads[:2])) if pads[:2] == pads[2:] else (F.pad(x, _torch_pads(pads), value=value), [0, 0])


def _conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    strides: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0,) * 4,
    dilations: Sequence[int] = (1, 1),
    group: int = 1,
    auto_pad: str = "",
    kernel_shape: object = None,
) -> Tensor:
    reach = [(side - 1) * dilation + 1 for side, dilation in zip(weight.shape[2:], dilations, strict=True)]
    x, padding = _padded(x, reach, strides, pads, auto_pad)
    return F.conv2d(x, weight, bias, strides, padding, dilations, group)


def _conv_transpose(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    strides: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0,) * 4,
    output_padding: Sequence[int] = (0, 0),
    dilations: Sequence[int] = (1, 1),
    group: int = 1,
    **_: Any,
) -> Tensor:
    whole = F.conv_transpose2d(x, weight, bias, strides, 0, output_padding, group, dilations)
    return F.pad(whole, [-pad for pad in _torch_pads(pads)])


def _pooling(is_max: bool) -> Callable[..., Tensor]:
    def pool(
        x: Tensor,
        *,
        kernel_shape: list[int],
        strides: Sequence[int] = (1, 1),
        pads: Sequence[int] = (0,) * 4,
        auto_pad: str = "",
        ceil_mode: int = 0,
        count_include_pad: int = 0,
        **_: Any,
    ) -> Tensor:
        def pooled(x: Tensor) -> Tensor:
            x, padding = _padded(x, kernel_shape, strides, pads, auto_pad, -math.inf if is_max else 0)
            return (F.max_pool2d if is_max else F.avg_pool2d)(
                x, kernel_shape, list(strides), padding, ceil_mode=bool(ceil_mode)
            )

        return pooled(x) if is_max or count_include_pad else pooled(x) / pooled(torch.ones_like(x[:1, :1]))

    return pool


def _resize(
    x: Tensor,
    roi: Tensor | None = None,
    scales: Tensor | None = None,
    sizes: Tensor | None = None,
    *,
    mode: str = "nearest",
    coordinate_transformation_mode: str = "",
    **_: Any,
) -> Tensor:
    factors = _listed(scales) or _listed(roi)  # Up to opset 10, the second input holds the scales.
    size = _listed(sizes)[-2:] or [int(side * factor) for side, factor in zip(x.shape[2:], factors[-2:], strict=True)]
    if mode == "nearest":
        return F.interpolate(x, size)
    corners = coordinate_transformation_mode == "align_corners"
    return F.interpolate(x, size, mode=f"bi{mode}", align_corners=corners)


def _slice(x: Tensor, starts: Numbers, ends: Numbers, axes: Numbers = (), steps: Numbers = ()) -> Tensor:
    count = len(starts)
    for start, end, axis, step in zip(
        _listed(starts), _listed(ends), _listed(axes) or range(count), _listed(steps) or [1] * count, strict=True
    ):
        places = range(x.shape[axis])[start:end:step]
        if step > 0:
            x = x[(slice(None),) * (axis % x.ndim) + (slice(places.start, places.stop, step),)]
        else:
            x = x.index_select(axis, torch.tensor(places, dtype=torch.int64, device=x.device))
    return x


def _split(x: Tensor, split: Numbers = (), *, axis: int = 0, num_outputs: int) -> Sequence[Tensor]:
    return x.split(_listed(split) or -(-x.shape[axis] // num_outputs), axis)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    return x[(slice(None),) * (axis % x.ndim) + (indices.long(),)]


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    return x.reshape([side if side or allowzero else x.shape[axis] for axis, side in enumerate(_listed(shape))])


def _unsqueeze(x: Tensor, axes: Numbers) -> Tensor:
    return reduce(torch.unsqueeze, sorted(axis % (x.ndim + len(_listed(axes))) for axis in _listed(axes)), x)


def _pad(x: Tensor, pads: Numbers, value: Tensor | float | None = None, *, mode: str = "constant") -> Tensor:
    sides = _torch_pads(_listed(pads))
    if mode == "constant":
        return F.pad(x, sides, value=float(0 if value is None else value))
    return F.pad(x, sides[:4], "replicate" if mode == "edge" else mode)


def _gemm(
    a: Tensor, b: Tensor, c: Tensor | float = 0, *, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Tensor:
    return alpha * ((a.T if transA else a) @ (b.T if transB else b)) + beta * c


def _reducing(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduced(x: Tensor, axes: Numbers = (), keepdims: int = 1, noop_with_empty_axes: int = 0) -> Tensor:
        listed = _listed(axes)
        return x if noop_with_empty_axes and not listed else function(x, listed or [*range(x.ndim)], bool(keepdims))

    return reduced


def _divided(a: Tensor, b: Tensor) -> Tensor:
    return torch.div(a, b, rounding_mode=None if a.is_floating_point() else "trunc")


OPERATORS: dict[str, Callable[..., Any]] = {
    "Abs": torch.abs,
    "Add": torch.add,
    "AveragePool": _pooling(is_max=False),
    "BatchNormalization": lambda x, scale, bias, mean, variance, epsilon=1e-5, **_: F.batch_norm(
        x, mean, variance, scale, bias, eps=epsilon
    ),
    "Cast": lambda x, to, **_: x.to(_WHOLE_TYPES.get(to, torch.float32)),
    "Clip": lambda x, min=None, max=None: x if min is None and max is None else x.clamp(min, max),
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "ConstantOfShape": lambda shape, value=None: (
        (torch.zeros(()) if value is None else value.reshape(())).to(shape.device).expand(_listed(shape))
    ),
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Div": _divided,
    "Equal": torch.eq,
    "Erf": torch.erf,
    "Exp": torch.exp,
    "Expand": lambda x, shape: x.expand(torch.broadcast_shapes(x.shape, _listed(shape))),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Floor": torch.floor,
    "Gather": _gather,
    "Gelu": F.gelu,
    "Gemm": _gemm,
    "GlobalAveragePool": lambda x: x.mean((2, 3), keepdim=True),
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": F.hardswish,
    "Identity": lambda x: x,
    "InstanceNormalization": lambda x, scale, bias, epsilon=1e-5: F.group_norm(x, len(scale), scale, bias, epsilon),
    "LayerNormalization": lambda x, scale, bias=None, axis=-1, epsilon=1e-5, **_: F.layer_norm(
        x, x.shape[axis:], scale, bias, epsilon
    ),
    "LeakyRelu": lambda x, alpha=0.01: F.leaky_relu(x, alpha),
    "Log": torch.log,
    "MatMul": torch.matmul,
    "Max": lambda *values: reduce(torch.maximum, values),
    "MaxPool": _pooling(is_max=True),
    "Min": lambda *values: reduce(torch.minimum, values),
    "Mul": torch.mul,
    "Neg": torch.neg,
    "PRelu": lambda x, slope: torch.where(x < 0, x * slope, x),
    "Pad": _pad,
    "Pow": torch.pow,
    "Range": lambda start, limit, delta: torch.arange(start, limit, delta, dtype=start.dtype, device=start.device),
    "ReduceMax": _reducing(torch.amax),
    "ReduceMean": _reducing(torch.mean),
    "ReduceSum": _reducing(torch.sum),
    "Relu": torch.relu,
    "Reshape": _reshape,
    "Resize": _resize,
    "Shape": lambda x, start=0, end=None: torch.tensor(x.shape[start:end], dtype=torch.int64, device=x.device),
    "Sigmoid": torch.sigmoid,
    "Slice": _slice,
    "Softmax": lambda x, axis=-1: x.softmax(axis),
    "Softplus": F.softplus,
    "Split": _split,
    "Sqrt": torch.sqrt,
    "Squeeze": lambda x, axes=(): x.squeeze(_listed(axes) or [*range(x.ndim)]),
    "Sub": torch.sub,
    "Swish": lambda x, alpha=1: F.silu(x) if alpha == 1 else x * (alpha * x).sigmoid(),
    "Tanh": torch.tanh,
    "Tile": lambda x, repeats: x.repeat(_listed(repeats)),
    "Transpose": lambda x, perm=(): x.permute(perm or [*reversed(range(x.ndim))]),
    "Unsqueeze": _unsqueeze,
    "Upsample": _resize,
    "Where": torch.where,
}
