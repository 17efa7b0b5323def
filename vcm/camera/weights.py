"""Reading a safetensors file with NumPy alone."""

import json
from typing import Any

import numpy as np

from vcm.core.errors import VcmError
from vcm.system.files import PathLike, read_bytes

_TYPES = {"F16": "<f2", "I32": "<i4"}


def read_weights(path: PathLike) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays, and the description that the file carries."""
    data = read_bytes(path)
    start, arrays = 8 + int.from_bytes(data[:8], "little"), {}
    try:
        header = json.loads(data[8:start])
        description = json.loads(header.pop("__metadata__")["vcm"])
        for name, entry in header.items():
            first, last = (start + offset for offset in entry["data_offsets"])
            arrays[name] = np.frombuffer(data[first:last], _TYPES[entry["dtype"]]).reshape(entry["shape"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise VcmError(f"{path}: not a vcm weights file, or a damaged one") from error
    return arrays, description
