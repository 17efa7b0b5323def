"""Keeping passwords, keys and absolute paths out of results, which people publish, and secrets out of messages."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PureWindowsPath
from typing import Any

from vcm.core.errors import UsageError, VcmError
from vcm.core.options import in_file, parse_spec
from vcm.report.results import Curve, Results
from vcm.system.addresses import scrubbed, shown
from vcm.system.files import digest

HIDDEN = "***"
_SECRET_KEY = re.compile(r"(^|_|api|access)(key|token|auth|pass|pwd)$|secret|passw|credential|authoriz", re.IGNORECASE)
_PLAIN_COMMAND_KEYS = ("q", "image", "stream")
_SCRIPT = re.compile(r"[^=]+\.(py|sh)")
_COMMAND_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")
_COMMAND_TOKEN = re.compile(r"""(?<![^\s=:,'"@&?])(?!--)[^\s=:,'"@&?{}]{4,}""")
_ABSOLUTE = re.compile(r"[/\\]|[A-Za-z]:[/\\]")
_FOLDERS_IN_TEXT = re.compile(r"""(?:file://|(?<![^\s=+,'"(\[])|(?<=\w:))(?:[A-Za-z]:)?[/\\](?:[^\s/\\'"]+[/\\])+""")
_TAG = re.compile(r"(.*?)( \[[0-9a-f]{6}\])?", re.DOTALL)
_PATH_SETTINGS = ("data", "images", "output", "cache", "include")


def _shown_place(text: str) -> str:
    """An absolute path by its last part, and an address by its host."""
    return PureWindowsPath(text).name if _ABSOLUTE.match(text) else _FOLDERS_IN_TEXT.sub("", scrubbed(shown(text)))


def _shown_command(command: str) -> str:
    """Nothing tells a key from another argument, so only the program and its script are named."""
    words = [word.strip("'\"") for word in _COMMAND_WORD.findall(command) if word != HIDDEN]
    named = [word for word in words[:1] if "=" not in word] + [word for word in words[1:2] if _SCRIPT.fullmatch(word)]
    return " ".join([*(PureWindowsPath(word).name for word in named), HIDDEN])


def _is_command(codec: str, key: str, value: str) -> bool:
    """After a comma, the rest of a command can pass for an option."""
    is_plain = key in _PLAIN_COMMAND_KEYS or (key == "name" and len(value.split()) == 1)
    return "{input}" in value or (codec == "command" and not is_plain)


def _options(spec: str) -> tuple[str, dict[str, str]]:
    with suppress(UsageError):
        return parse_spec(spec)
    name, _, rest = spec.partition(":")
    return name, {"name": rest}


def _shown_value(codec: str, key: str, value: str) -> str:
    if _SECRET_KEY.search(key):
        return HIDDEN
    if _is_command(codec, key, value):
        return _shown_command(value) if key in ("encode", "decode") or codec != "command" else HIDDEN
    return "+".join(map(_shown_place, re.split(r"\+(?=/|[A-Za-z]:[/\\])", value)))


def shown_spec(spec: str) -> str:
    """Give a spec as it may be published.

    >>> shown_spec("command:encode=/opt/enc --key=abcd {input} {output},decode=dec {input} {output},q=1")
    'command:encode=enc ***,decode=dec ***,q=1'
    """
    plain, tag = _TAG.fullmatch(spec).groups("")  # type: ignore[union-attr]
    name, options = _options(plain)
    safe = {key: _shown_value(name, key, value) for key, value in options.items()}
    safe_name = f"{_shown_place(place[0])}:{place[1]}" if (place := in_file(name)) else name
    if (safe_name, safe) == (name, options):
        return spec
    listed = ",".join(f"{key}={value}" for key, value in safe.items()).removeprefix("name=")
    return f"{safe_name}{':' * bool(safe)}{listed}{tag}"


def tagged_spec(spec: str) -> str:
    """For one of several specs that differ only in what is not shown."""
    return f"{shown_spec(spec)} [{digest(spec.encode(errors='replace'))[:6]}]"


def shown_specs(specs: Iterable[str]) -> dict[str, str]:
    """By spec. No two are shown alike."""
    plain = {spec: shown_spec(spec) for spec in specs}
    uses = Counter(plain.values())
    return {spec: one if one == spec or uses[one] == 1 else tagged_spec(spec) for spec, one in plain.items()}


def _secrets(spec: str) -> Iterator[str]:
    name, options = _options(spec)
    for key, value in options.items():
        if _SECRET_KEY.search(key):
            yield from [value] * (len(value) > 3)
        elif _is_command(name, key, value):
            named = _shown_value(name, key, value).split()
            yield from (one for one in _COMMAND_TOKEN.findall(value) if PureWindowsPath(one).name not in named)
            yield from re.findall(r"(?<!\S)-\w(\w{4,})", value)  # As in `-pPASSWORD`.
        elif "://" in value:  # A client library may quote the path or the password without the rest.
            yield from (one for one in re.findall(r"[^\s/:@?&=]{6,}", value) if one not in shown(value))


def _replaced(text: str, replacements: dict[str, str]) -> str:
    """In one pass, the longest first."""
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda found: replacements[found[0]], text) if replacements else text


def _kept_or_hidden(specs: dict[str, str]) -> dict[str, str]:
    return {secret: HIDDEN for spec in specs for secret in _secrets(spec)} | {one: one for one in specs.values()}


def without_secrets(text: str, specs: Iterable[str]) -> str:
    """A message without the secrets of these specs, which a failing program may have repeated."""
    known = shown_specs(specs)
    return _replaced(scrubbed(_replaced(text, known)), _kept_or_hidden(known))


@contextmanager
def hiding_secrets(specs: Iterable[str]) -> Iterator[None]:
    """Take the secrets of these specs out of errors."""
    try:
        yield
    except VcmError as error:
        if (safe := without_secrets(str(error), specs)) == str(error):
            raise
        raise type(error)(safe) from None


def _listed(settings: dict[str, Any], *keys: str) -> list[str]:
    values = [value for key in keys if (value := settings.get(key))]
    return [str(one) for value in values for one in (value if isinstance(value, list) else [value])]


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {
            _each_text(key, change): HIDDEN if _is_secret(key, one) else _each_text(one, change)
            for key, one in value.items()
        }
    if isinstance(value, list | tuple):
        return [_each_text(one, change) for one in value]
    return change(value) if isinstance(value, str) else value


def _is_secret(key: object, value: object) -> bool:
    return isinstance(value, str) and bool(_SECRET_KEY.search(str(key)))


class _Redaction:
    """What one evaluation's settings hold that must not be published."""

    def __init__(self, results: Results) -> None:
        self._specs = shown_specs(_listed(results.settings, "codecs", "network"))
        options = [option for spec in self._specs for option in _options(spec)[1].items()]
        values = [value for key, value in options if not _SECRET_KEY.search(key)]
        # These are known whole, so a space in a folder's name does not end them.
        paths = [*_listed(results.settings, *_PATH_SETTINGS), *(one for value in values for one in value.split("+"))]
        self._paths = {path: _shown_place(path) for path in paths if _FOLDERS_IN_TEXT.match(path) and "{" not in path}

    def spec(self, spec: str) -> str:
        return self._specs.get(spec) or shown_spec(spec)

    def text(self, text: str) -> str:
        return _FOLDERS_IN_TEXT.sub("", without_secrets(_replaced(text, self._specs | self._paths), self._specs))

    def identity(self, identity: dict[str, Any], spec: str) -> dict[str, Any]:
        """Identities that differ only in what is hidden stay apart. Another spec's words are no secret here."""
        plain = json.loads(json.dumps(identity))
        safe = _each_text(plain, lambda text: _shown_place(without_secrets(text, [spec])))
        if safe == plain or "hidden" in plain:
            return safe
        return safe | {"hidden": digest(json.dumps(plain, sort_keys=True).encode())[:12]}

    def curve(self, curve: Curve) -> None:
        curve.spec, curve.identity = self.spec(curve.spec), self.identity(curve.identity, curve.spec)
        for measurement in curve.points:
            measurement.point = {key: _each_text(value, _shown_place) for key, value in measurement.point.items()}

    def settings(self, settings: dict[str, Any]) -> dict[str, Any]:
        changes: dict[str, Callable[[str], str]] = dict.fromkeys(("codecs", "network", "anchor"), self.spec)
        changes |= dict.fromkeys((*_PATH_SETTINGS, "ray"), _shown_place)
        return {key: _each_text(value, changes[key]) if key in changes else value for key, value in settings.items()}


def redact(results: Results) -> Results:
    """Take secrets and absolute paths out of results, in place. Doing it again changes nothing."""
    hide = _Redaction(results)
    for own in results.by_network:
        own.settings, dataset = hide.settings(own.settings), own.dataset
        dataset.name = _shown_place(dataset.name)
        for messages in (own.failures, own.unserved, dataset.notes, dataset.unreadable):
            messages[:] = map(hide.text, messages)
        for curve in filter(None, [*own.curves, own.answers]):
            hide.curve(curve)
        if own.network:
            own.network.identity = hide.identity(own.network.identity, own.network.spec)
            own.network.spec = hide.spec(own.network.spec)
        for example in own.examples:
            example.name = _shown_place(example.name)
            for panel in example.panels:
                panel.spec, panel.caption = panel.spec and hide.spec(panel.spec), hide.text(panel.caption)
    return results
