"""The one place where text files are decoded: JSON, YAML and tables, as people and spreadsheets save them."""

import codecs
import json
from typing import Any

import yaml

from vcm.core.errors import VcmError
from vcm.system.files import PathLike, read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """Decode by the byte-order mark, else as UTF-8. A legacy code page cannot be told apart, so it is refused."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise VcmError(f"{path}: line {line} is not {error.encoding} text; save the file as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def read_names(path: PathLike) -> list[str]:
    """One name a line."""
    return [line.strip() for line in read_text(path).split("\n") if line.strip()]


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise VcmError(f"{path}: not valid JSON: {error.msg} at line {error.lineno}") from error


def read_yaml(path: PathLike) -> dict[str, Any]:
    try:
        values = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise VcmError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(values, dict):
        raise VcmError(f"{path}: expected `key: value` lines")
    return {str(key).strip().lower(): value for key, value in values.items()}
