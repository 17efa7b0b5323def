"""Codecs and networks that are not installed: objects in memory, and names in a Python file."""

import inspect
import sys
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from vcm.core.errors import UsageError, VcmError, unknown
from vcm.core.interfaces import Codec, Network


@cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Once for each version of the file. As a script does, it finds the modules that lie beside it."""
    module = ModuleType(f"_own_{path.stem}_{_run_file.cache_info().currsize}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path += [] if str(path.parent) in sys.path else [str(path.parent)]
    exec(compile(source, path, "exec"), vars(module))
    return module


def from_file(file: str, name: str) -> Callable[..., Any]:
    """The class or function of that name, or a function that gives the object."""
    from torch import nn

    try:
        path, source = Path(file).resolve(), Path(file).read_bytes()
    except OSError as error:
        raise VcmError(f"{file}: cannot read: {error.strerror}") from error
    try:
        names = vars(_run_file(path, source))
    except (Exception, SystemExit) as error:  # A script that parses its arguments exits.
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f" at line {lines[-1]}" if lines else ""
        raise VcmError(f"{file}: importing it failed{place}: {type(error).__name__}: {error}") from error
    if name not in names:
        raise UsageError(f"{file}: {unknown('name', name, (one for one in names if not one.startswith('_')))}")
    found = names[name]
    return found if callable(found) and not isinstance(found, nn.Module | Codec | Network) else lambda: found


def as_codec(given: object) -> Codec:
    """Whatever a caller gave as a codec, other than a spec."""
    if isinstance(given, Codec):
        return given
    if inspect.isclass(given):
        raise UsageError(f"give an instance as a codec, and not the class {given.__name__}")
    from vcm.core.module_codec import ModuleCodec

    return ModuleCodec(given)


def as_network(given: object, task: str = "classification") -> Network:
    """Whatever a caller gave as a network, other than a spec."""
    from torch import nn

    from vcm.core.module_network import Classifier

    if isinstance(given, Network):
        return given
    name = getattr(given, "__name__", type(given).__name__)
    if not isinstance(given, nn.Module):
        raise UsageError(f"a network is a spec, a vcm.Network or an nn.Module that classifies, not {name}")
    if task != "classification":
        raise UsageError(f"a plain module can only classify; for {task}, wrap {name} in a vcm.FunctionNetwork")
    return Classifier(given)
