"""The one place where text files are decoded: JSON, YAML, XML and tables, as people and spreadsheets save them."""

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import yaml

from vcm.core.errors import VcmError
from vcm.system.files import PathLike, read_bytes

MAX_DEPTH = 100
"""How deeply YAML and XML may be nested."""
MAX_YAML_GROWTH = 100_000
"""How many values and characters the aliases of a YAML file may add to it."""

_STRAY = "\N{REPLACEMENT CHARACTER}"
_FENCED = re.compile(r"\A(\s*)```[\w-]*[ \t]*(\n.*\n)[ \t]*```\s*\Z", re.DOTALL)
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")
_XML_CODE_PAGE = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf|unicode)([\w-]+)""", re.IGNORECASE)


def to_text(data: bytes, encoding: str | None = None) -> str:
    """UTF-8, -16 or -32, unless an encoding is given. Other bytes leave a mark that `legible` refuses."""
    text = data.decode(encoding or json.detect_encoding(data), "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")
    # The fence's own line stays, empty, so that messages count lines as an editor does.
    return _FENCED.sub(r"\1\2", text)


def legible(name: str, place: object) -> str:
    """For text that is used. Stray bytes anywhere else in its file do no harm."""
    if (at := name.find(_STRAY)) >= 0:
        raise VcmError(f"{place}: cannot read {name[max(at - 30, 0) : at + 30]!r}; save the file as UTF-8")
    return name


def encoding_advice(text: str) -> str:
    """The end of a message on text that could not be parsed: in some code pages, half a letter is a `\\` or a `|`."""
    return "; it is not UTF-8 text, so save it as that" if _STRAY in text else ""


def read_text(path: PathLike) -> str:
    return to_text(read_bytes(path))


def read_lines(path: PathLike) -> list[str]:
    """Without the empty ones, and without spaces around them."""
    return [line.strip() for line in read_text(path).split("\n") if line.strip()]


def read_names(path: PathLike) -> list[str]:
    """One name a line."""
    return [legible(line, path) for line in read_lines(path)]


def read_json(path: PathLike) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except ValueError as error:
        raise VcmError(f"{path}: not valid JSON: {error}{encoding_advice(text)}") from error
    except RecursionError as error:
        raise VcmError(f"{path}: is nested too deeply") from error


def read_yaml(path: PathLike) -> dict[str, Any]:
    # YAML allows neither tabs in an indent nor the no-break spaces that come with text copied from a web page.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:-])\xa0", lambda spaces: " " * len(spaces[0]), read_text(path))
    if not re.search(r"(?m)^ +\S", text):  # Among spaces, a tab's depth is anyone's guess.
        text = re.sub(r"(?m)^\t+", lambda tabs: tabs[0].expandtabs(4), text)
    try:
        room = 2 * len(text) + MAX_YAML_GROWTH
        for length in _lengths(yaml.compose(text, yaml.SafeLoader), MAX_DEPTH):
            if (room := room - length) < 0:
                raise VcmError(f"{path}: its aliases repeat more than {MAX_YAML_GROWTH:,} values and characters")
        values = yaml.safe_load(text)
    except RecursionError as error:
        raise VcmError(f"{path}: is nested more than {MAX_DEPTH} levels deep") from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # A bad date or tag gives the others.
        raise VcmError(f"{path}: not valid YAML: {' '.join(str(error).split())}{encoding_advice(text)}") from error
    if not isinstance(values, dict):
        raise VcmError(f"{path}: expected `key: value` lines")
    return {str(key).strip().lower(): value for key, value in values.items()}


def _lengths(node: yaml.Node | None, levels: int) -> Iterator[int]:
    """The length of each value, as often as aliases repeat it."""
    if levels < 0:
        raise RecursionError
    yield 1 + len(node.value) if isinstance(node, yaml.ScalarNode) else 1
    for entry in node.value if isinstance(node, yaml.CollectionNode) else ():
        for child in entry if isinstance(entry, tuple) else (entry,):
            yield from _lengths(child, levels - 1)


def read_xml(path: PathLike) -> ElementTree.Element:
    """The root, with tags in lower case and without namespaces. The parser alone cannot read East Asian code pages."""
    data = read_bytes(path)
    declared = _XML_CODE_PAGE.match(data)
    try:
        root = ElementTree.fromstring(_XML_DECLARATION.sub("", to_text(data, declared and declared[1].decode())))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise VcmError(f"{path}: not valid XML: {error}") from error
    level = [root]
    for _ in range(MAX_DEPTH):
        for element in level:
            element.tag = element.tag.rpartition("}")[2].lower()
        if not (level := [child for element in level for child in element]):
            return root
    raise VcmError(f"{path}: is nested more than {MAX_DEPTH} levels deep")
