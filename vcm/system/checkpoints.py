"""PyTorch's checkpoints, in both of their layouts, always loaded with `weights_only`.

Many published weights predate the zip layout, and newer releases of PyTorch load the older one only unsafely. So it is
repacked as a zip first. That reads the pickles' opcodes and runs none of them.

Training scripts save their settings and metrics beside the weights, as objects that `weights_only` refuses. Each is
read as an empty stand-in, so its class is never imported and none of its code runs.
"""

import io
import pickle
import pickletools
import struct
import sys
import zipfile
from collections import OrderedDict
from typing import Any, BinaryIO

import torch

_MAGIC_NUMBER = 0x1950A86A20F9469CFC6C
_ELEMENT_BYTES = {
    f"torch {name}Storage": size
    for size, names in {1: "Bool Byte Char", 2: "BFloat16 Half Short", 4: "Float Int", 8: "Double Long"}.items()
    for name in names.split()
}
_STANDARD_DATA = ("argparse.", "collections.", "datetime.", "functools.partial", "pathlib.", "types.Simple", "typing.")
_BUILTIN_DATA = [f"builtins.{name}" for name in ("bool", "dict", "float", "frozenset", "int", "list", "range", "str")]


class _Emptied:
    """Stands in for a class or a function. It gives a mapping, since PyTorch sets items on nothing else."""

    def __new__(cls, *arguments: Any) -> Any:
        return OrderedDict()


class _Unread:
    """Stands in for the few whose state is not a mapping."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def _stand_in(name: str) -> type:
    """The rest of the standard library holds no settings. A file that calls it is an attack, and is refused."""
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names and not (name.startswith(_STANDARD_DATA) or name in _BUILTIN_DATA):
        raise pickle.UnpicklingError(f"it refers to {name}")
    return _Unread if package in ("numpy", "functools") else _Emptied


def load_checkpoint(data: bytes) -> Any:
    """What `torch.save` wrote, with its tensors on the CPU and with stand-ins for objects that are not plain data."""
    # The older layout opens with a pickle of the magic number, whose framing depends on the protocol.
    if _MAGIC_NUMBER.to_bytes(10, "little") in data[:32]:
        data = _as_zip(data)
    refused = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data))
    with torch.serialization.safe_globals([(_stand_in(name), name) for name in refused]):
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _as_zip(data: bytes) -> bytes:
    """Three pickles of header, the object, the storages' keys, then each storage's length and bytes."""
    source = io.BytesIO(data)
    for _ in range(3):
        _strings_of_next_pickle(source)
    content, element_bytes = _next_pickle_without_views(source)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("archive/version", "3\n")
        archive.writestr("archive/data.pkl", content)
        for key in _strings_of_next_pickle(source):
            size = struct.unpack("<Q", source.read(8))[0] * element_bytes[key]
            if size > len(data) - source.tell():
                raise ValueError("it is cut short")
            archive.writestr(f"archive/data/{key}", source.read(size))
    return packed.getvalue()


def _strings_of_next_pickle(source: BinaryIO) -> list[str]:
    return [argument for _, argument, _ in pickletools.genops(source) if isinstance(argument, str)]


def _next_pickle_without_views(source: BinaryIO) -> tuple[bytes, dict[str, int]]:
    """A storage is named by (tag, type, key, device, length, view). The view is None, and a zip omits it."""
    start = source.tell()
    values: list[tuple[Any, str, int]] = []
    memo: dict[Any, Any] = {}
    element_bytes, views = {}, set()
    for opcode, argument, position in pickletools.genops(source):
        if opcode.name.endswith("PUT"):
            memo[argument] = values[-1][0]
            continue
        if opcode.name == "BINPERSID":
            (kind, *_), (key, *_), _, _, (_, view, view_position) = values[-6:-1]
            if view != "NONE" or kind not in _ELEMENT_BYTES:
                raise ValueError("it holds a kind of storage that cannot be read safely")
            element_bytes[key] = _ELEMENT_BYTES[kind]
            views.add(view_position)
        values.append((memo[argument] if opcode.name.endswith("GET") else argument, opcode.name, position or 0))
    end = source.tell()
    source.seek(start)
    kept = (byte for position, byte in enumerate(source.read(end - start), start) if position not in views)
    return bytes(kept), element_bytes
