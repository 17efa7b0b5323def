"""The one place where text files are decoded: JSON, YAML, XML and tables, as people and spreadsheets save them."""

import codecs
import json
import re
import warnings
from typing import Any, NamedTuple
from xml.etree import ElementTree

import yaml

from vcm.core.errors import VcmError, VcmWarning
from vcm.data.code_pages import decode_legacy
from vcm.system.files import PathLike, read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FENCED = re.compile(r"\A(\s*)```[\w-]*[ \t]*(\n.*\n)[ \t]*```\s*\Z", re.DOTALL)
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")


class CodePageWarning(VcmWarning):
    """A file does not say how its letters are stored, so that was guessed."""


class Decoded(NamedTuple):
    text: str
    guess: str | None = None
    """The code page, if it had to be guessed. Only letters outside ASCII depend on it."""


def warn_of_guess(place: PathLike, guess: str) -> None:
    message = f"{place}: is not UTF-8, and was read as {guess}; if its letters come out wrong, save it as UTF-8"
    warnings.warn(message, CodePageWarning, stacklevel=2)


def decode(data: bytes, path: PathLike, declared: str | None = None) -> Decoded:
    """By the byte-order mark, else as UTF-8, else as declared, else in the likeliest legacy code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, guess = data.decode(encoding), None
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0\0" in data:
            raise VcmError(f"{path}: is not text, or is damaged; save it as UTF-8") from error
        try:
            text, guess = data.decode(declared or encoding), None
        except (UnicodeError, LookupError):
            text, guess = decode_legacy(data.removeprefix(codecs.BOM_UTF8))
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")
    # The fence's own line stays, empty, so that messages count lines as an editor does.
    return Decoded(_FENCED.sub(r"\1\2", text), guess)


def read_text(path: PathLike, declared: str | None = None) -> str:
    text, guess = decode(read_bytes(path), path, declared)
    if guess:
        warn_of_guess(path, guess)
    return text


def read_names(path: PathLike) -> list[str]:
    """One name a line."""
    return [line.strip() for line in read_text(path).split("\n") if line.strip()]


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise VcmError(f"{path}: not valid JSON: {error.msg} at line {error.lineno}") from error


def read_yaml(path: PathLike) -> dict[str, Any]:
    # YAML allows neither tabs in an indent nor the no-break spaces that come with text copied from a web page.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:-])\xa0", lambda spaces: " " * len(spaces[0]), read_text(path))
    if not re.search(r"(?m)^ +\S", text):  # Among spaces, a tab's depth is anyone's guess.
        text = re.sub(r"(?m)^\t+", lambda tabs: tabs[0].expandtabs(4), text)
    try:
        values = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise VcmError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(values, dict):
        raise VcmError(f"{path}: expected `key: value` lines")
    return {str(key).strip().lower(): value for key, value in values.items()}


def read_xml(path: PathLike) -> ElementTree.Element:
    """The root, with tags in lower case and without namespaces. The parser alone cannot read East Asian code pages."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w-]+)", read_bytes(path))
    try:
        root = ElementTree.fromstring(_XML_DECLARATION.sub("", read_text(path, declared and declared[1].decode())))
    except ElementTree.ParseError as error:
        raise VcmError(f"{path}: not valid XML: {error}") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root
