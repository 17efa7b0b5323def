"""A device that computes on the CPU and is as strict as a GPU: no mixing with CPU tensors, no NumPy, no float64.

Meta and fake tensors hold no values, and all coding and training depends on values. The device can be set up once in a
process, and stays.
"""

from contextlib import contextmanager
from functools import cache

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "pretend"

_aten = torch.ops.aten
_MAY_MIX = {_aten.copy_, _aten._to_copy, _aten._has_compatible_shallow_copy_type}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}


class StrayTensorError(RuntimeError):
    pass


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise StrayTensorError("float64 on the device")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=f"{NAME}:0", **layout)
        self.inner = inner
        return self

    def tolist(self):
        return self.inner.tolist()

    def __repr__(self):
        return f"Remote({self.inner!r})"

    def __deepcopy__(self, memo):
        twin = Remote(self.inner.clone()).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def __reduce_ex__(self, protocol):
        return self.inner.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _is_remote(device):
    return device is not None and torch.device(device).type == NAME


def _run(function, args, kwargs):
    tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
    given = {id(one.inner): one for one in tensors if isinstance(one, Remote)}
    if not given and not _is_remote(kwargs.get("device")):
        return function(*args, **kwargs)
    if function.overloadpacket in _INDEXING and isinstance(args[0], Remote):
        tensors = [one for one in (args[0], *args[2:]) if isinstance(one, torch.Tensor)]
    strays = [one for one in tensors if not isinstance(one, Remote) and one.ndim]
    if given and strays and function.overloadpacket not in _MAY_MIX:
        raise StrayTensorError(f"{function} got a CPU tensor of shape {tuple(strays[0].shape)}")
    stays = _is_remote(kwargs["device"]) if kwargs.get("device") else function != _aten.copy_.default
    args, kwargs = tree_map(lambda one: one.inner if isinstance(one, Remote) else one, (args, kwargs))
    result = function(*args, **(kwargs | {"device": "cpu"} if kwargs.get("device") else kwargs))

    def wrapped(one):
        if not isinstance(one, torch.Tensor):
            return one
        return given[id(one)] if id(one) in given and function._schema.is_mutable else Remote(one) if stays else one

    return tree_map(wrapped, result)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _FromData(TorchFunctionMode):
    """These build their result before any operation is dispatched."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].inner.new_tensor(*args[1:], **kwargs).to(NAME)
        if function in (torch.tensor, torch.as_tensor) and _is_remote(kwargs.get("device")):
            return function(*args, **kwargs | {"device": "cpu"}).to(NAME)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Remote):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(one, dtype=torch.long) if isinstance(one, list) else one for one in parts)
            rest = [
                one if isinstance(one, torch.Tensor) else torch.tensor(one, dtype=args[0].dtype) for one in args[2:]
            ]
            return function(args[0], index, *rest)
        return function(*args, **kwargs)


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


@cache
def _set_up():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    torch.__future__.set_overwrite_module_params_on_conversion(True)


@contextmanager
def pretend_gpu():
    _set_up()
    with _FromData(), _Operations(), torch.autograd.set_multithreading_enabled(False):
        yield NAME
