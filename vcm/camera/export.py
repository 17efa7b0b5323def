"""Writing the camera package: the modules of `vcm` that its command imports, under a name of their own."""

import ast
import re
import shutil
import tempfile
from collections.abc import Iterator
from importlib.metadata import distributions
from itertools import product
from pathlib import Path

from vcm import __version__
from vcm.codec.model import Model
from vcm.core.errors import UsageError, VcmError
from vcm.system.files import PathLike, make_folder, write_atomically
from vcm.system.weight_files import save_tensors
from vcm.weights import FOLDER, Row

PACKAGE = "vcm_camera"

_SOURCE = Path(__file__).parent.parent
_OWN_IMPORT = re.compile(r"^from vcm\.", re.MULTILINE)
_INTERFACE = f'''"""Codes images and clips into .vcm bases for machines. Written by `vcm export`."""

from {PACKAGE}.camera.encoder import encode, encode_clip, send
from {PACKAGE}.core.errors import UsageError, VcmError, VcmWarning

__all__ = ["UsageError", "VcmError", "VcmWarning", "encode", "encode_clip", "send"]
'''
_PROJECT = f"""[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "vcm-camera"
version = "{__version__}+{{decoder_id}}"
description = "The encoder of vcm's base layer, for cameras"
license = "Apache-2.0"
requires-python = ">=3.11"
dependencies = ["numba>=0.61", "numpy>=1.26", "pillow>=11.3", "safetensors>=0.6"]

[project.scripts]
vcm-camera = "{PACKAGE}.camera.command:main"

[tool.setuptools.packages.find]
include = ["{PACKAGE}*"]

[tool.setuptools.package-data]
"*" = ["*.safetensors"]
"""


def _imported(path: Path) -> Iterator[Path]:
    """The modules of `vcm` that this one imports as it loads, with their packages."""
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("vcm."):
            target = _SOURCE.joinpath(*(node.module or "").split(".")[1:])
            named = (target / f"{alias.name}.py" for alias in node.names)
            yield from filter(Path.is_file, (target.with_suffix(".py"), target / "__init__.py", *named))
    yield from (folder / "__init__.py" for folder in path.parents if _SOURCE in folder.parents)


def camera_modules() -> set[Path]:
    found, waiting = set[Path](), [_SOURCE / "camera" / "command.py", _SOURCE / "codec/layers/base/codec.py"]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported(path)
    return found


def _write_package(folder: Path, model: Model) -> None:
    base = model.current("base")
    for path in camera_modules():
        source = _OWN_IMPORT.sub(f"from {PACKAGE}.", path.read_text("utf-8"))
        write_atomically(folder / PACKAGE / path.relative_to(_SOURCE), source)
    write_atomically(folder / PACKAGE / "__init__.py", _INTERFACE)
    rows, table = [], folder / PACKAGE / "weights" / "__init__.py"
    for weights in (base, *model.choices("base-conditional")[:1]):
        row = weights.row
        rows.append(Row(row.decoder_id, row.role, f"{row.role}.safetensors", objects=row.objects))
        if row.objects:
            write_atomically(table.with_name(row.objects), (FOLDER / row.objects).read_bytes())
        arrays = {name: value for name, value in weights.arrays.items() if not name.startswith("decoder.")}
        save_tensors(table.with_name(rows[-1].file), arrays, weights.description)
    write_atomically(table, f"{table.read_text('utf-8').partition('SHIPPED = ')[0]}SHIPPED = {tuple(rows)!r}\n")
    write_atomically(folder / "pyproject.toml", _PROJECT.format(decoder_id=base.decoder_id.hex()))
    # In a checkout, a build's egg-info may be found first, and it has no licences.
    for installed, name in product(distributions(name="vcm"), ("LICENSE", "NOTICE")):
        if text := installed.read_text(f"licenses/{name}"):
            write_atomically(folder / name, text)


def export(output: PathLike, *, model: Model | None = None) -> Path:
    """Write a small package for `pip install` that holds the base's encoder.

    Args:
        output: A new or empty folder, or one that holds an earlier export.
        model: Your own base, or a fine-tuned encoder for it.

    Returns:
        The folder.

    Example:
        >>> vcm.export("vcm-camera", model=vcm.Model(encoder="people.safetensors"))
    """
    folder, model = Path(output), model or Model()
    if model.tuned not in (None, model.current("base")):
        raise UsageError("the encoder was not tuned for the base; make one with `vcm finetune --for machines`")
    if folder.is_dir() and any(folder.iterdir()) and not (folder / PACKAGE).is_dir():
        raise UsageError(f"{folder}: holds other files; give a new or empty folder")
    try:
        with tempfile.TemporaryDirectory(prefix=".", dir=make_folder(folder)) as scratch:
            _write_package(new := Path(scratch, "new"), model)
            for path in new.iterdir():
                if (folder / path.name).is_dir():
                    (folder / path.name).replace(Path(scratch, "old"))
                path.replace(folder / path.name)
        # setuptools would take stale modules from an earlier build.
        shutil.rmtree(folder / "build" / "lib" / PACKAGE, ignore_errors=True)
    except OSError as error:
        raise VcmError(f"{folder}: cannot write: {error.strerror}") from error
    return folder
