"""Carrying an object to another machine together with the files that it names."""

import io
import pickle
from pathlib import Path
from typing import Any

from vcm.system.files import read_bytes, write_atomically


def packed(value: Any, files: dict[Path, bytes]) -> bytes:
    """Adds to `files` those of its paths that are not there yet."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not (isinstance(part, Path) and part.is_file()):
                return None
            if part not in numbers:
                numbers[part], files[part] = len(files), read_bytes(part)
            return numbers[part]

    numbers, buffer = {path: number for number, path in enumerate(files)}, io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()


def unpacked(data: bytes, files: dict[Path, bytes], folder: Path) -> Any:
    """For what the driver itself packed. Its paths then lead to copies in `folder`."""
    copies = [folder / str(number) / path.name for number, path in enumerate(files)]
    for copy, content in zip(copies, files.values(), strict=True):
        write_atomically(copy, content)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: Any) -> Path:
            return copies[int(number)]

    return Unpickler(io.BytesIO(data)).load()
