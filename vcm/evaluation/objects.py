"""Giving names to the codecs and networks that a caller passes as objects, so that a spec can stand for each."""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from itertools import chain, count
from typing import Any

from vcm.core.function_network import FunctionNetwork
from vcm.core.interfaces import Codec
from vcm.core.module_codec import ModuleCodec
from vcm.core.module_network import Classifier
from vcm.core.own_code import as_codec, as_network
from vcm.core.registry import Factories, names
from vcm.evaluation.scorer import needs_network


def _own_name(made: Any) -> str:
    if isinstance(made, ModuleCodec | Classifier):
        return type(made.modules[0] if isinstance(made, ModuleCodec) else made.module).__name__
    return made.name.rpartition(".")[2] if isinstance(made, FunctionNetwork) else type(made).__name__


def _factory(made: Any) -> Callable[[], Any]:
    """Each network prepares a codec of its own."""
    return lambda: copy.copy(made) if isinstance(made, Codec) and needs_network(made) else made


def _free_name(wanted: str, taken: Collection[str]) -> str:
    stem = re.sub(r"[^\w.+-]+", "-", wanted).strip("-").lower() or "own"
    return next(name for name in chain([stem], (f"{stem}-{number}" for number in count(2))) if name not in taken)


def with_specs(settings: Mapping[str, Any]) -> tuple[dict[str, Any], Factories]:
    """The settings with specs in place of objects, and what gives the object for each kind and name."""
    plain, factories = dict(settings), Factories()
    for key, kind, convert in (("codecs", "codec", as_codec), ("network", "network", as_network)):
        if isinstance(value := settings.get(key), str | None):
            continue
        plain[key] = []
        for given in value if isinstance(value, list | tuple) and not _is_named(value) else [value]:
            given, label = (given[1], given[0]) if _is_named(given) else (given, None)
            if not isinstance(given, str):
                made = convert(given)
                given = _free_name(label or _own_name(made), {*names(kind), *plain[key]})
                factories[kind, given] = _factory(made)
            plain[key].append(given)
    return plain, factories


def _is_named(given: object) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str) and not isinstance(given[1], str)
