"""Finding codecs, networks and recipes by name. The built-in ones register exactly as a plug-in does."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from types import MappingProxyType
from typing import Any

from vcm.core.errors import UsageError, unknown
from vcm.core.function_network import FunctionNetwork
from vcm.core.interfaces import Codec, Network, TaskNetwork
from vcm.core.options import call_with_options, first_word, in_file, parse_spec
from vcm.core.own_code import as_codec, as_network, from_file

DEFAULT_NETWORKS = {
    "classification": "efficientnet-lite0",
    "detection": "yolox-nano",
    "segmentation": "yolox-nano-mask",
}
MACHINE_TASKS = (*DEFAULT_NETWORKS, "semantic", "pose", "retrieval")
WHOLE_IMAGE_TASKS = ("classification", "retrieval")
TASKS = (*MACHINE_TASKS, "tracking", "picture")
DEFAULT_EMBEDDER = "dinov2"
STOCK_NETWORKS = {**DEFAULT_NETWORKS, "retrieval": DEFAULT_EMBEDDER}
"""Those of `DEFAULT_NETWORKS` also have feature layers."""
DEFAULT_TRACKER = "bytetrack"

Factories = dict[tuple[str, str], Callable[[], Any]]
"""By kind and name."""
_OBJECTS = ContextVar[Mapping[tuple[str, str], Callable[[], Any]]]("objects", default=MappingProxyType({}))


def sibling_network(spec: str, task: str | None) -> str:
    """The stock network for a task, split where the stock network `spec` is."""
    name, colon, options = spec.partition(":")
    return DEFAULT_NETWORKS.get(task or "", name) + colon + options


@cache
def _registered(kind: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"vcm.{kind}s")}


def names(kind: str) -> list[str]:
    return sorted(_registered(kind))


@contextmanager
def registering(factories: Factories) -> Iterator[None]:
    """Let these names stand for the caller's objects, in this thread alone."""
    token = _OBJECTS.set(factories)
    try:
        yield
    finally:
        _OBJECTS.reset(token)


def is_object(kind: str, spec: str) -> bool:
    return (kind, spec) in _OBJECTS.get()


def lookup(kind: str, name: str) -> Any:
    """Import the class of a `codec`, `network`, `teacher`, `tracker` or `recipe`."""
    if is_object(kind, name):
        return _OBJECTS.get()[kind, name]
    if place := in_file(name):
        return from_file(*place)
    if name.endswith(".py"):
        raise UsageError(f"{name}: say which {kind} of the file, as in {name}:Name")
    if name not in _registered(kind):
        raise UsageError(unknown(kind, first_word(name), names(kind)))
    return _registered(kind)[name].load()


def make_codec(spec: str) -> Codec:
    name, options = parse_spec(spec)
    return as_codec(call_with_options(lookup("codec", name), options, spec))


def make_network(spec: str, device: str = "cpu") -> Network:
    from vcm.core.tensors import checked_device

    name, options = parse_spec(spec)
    network = as_network(call_with_options(lookup("network", name), options, spec))
    if isinstance(network, FunctionNetwork):
        network.depend_on(options)
    network.made_from = spec
    network.move_to(str(checked_device(device)))
    return network


def make_split_network(spec: str, device: str = "cpu") -> TaskNetwork:
    """For work that needs a network's features or gradients."""
    return splittable(make_network(spec, device), spec)


def splittable(network: Network, spec: str) -> TaskNetwork:
    if (split := network.in_halves()) is None:
        raise UsageError(f"{first_word(spec)}: this network cannot be split; it only reads pictures")
    return split
