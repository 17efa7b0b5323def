"""Specs (`name[:key=value,...]`) and the checking of options, from the command line or from a config."""

import inspect
import re
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError, model_validator

from vcm.core.errors import UsageError, unknown

T = TypeVar("T")

_IN_FILE = re.compile(r"\s*(?P<file>(?:[A-Za-z]:[/\\])?[^:]+\.py):(?P<name>\w+)\s*(?:[:,]|$)")


class Settings(BaseModel):
    """A group of settings that takes keys in any letter case and answers a mistyped one with the nearest."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        values = {str(key).strip().lower(): value for key, value in values.items()}
        for key in values:
            if key not in cls.model_fields:
                raise ValueError(unknown("key", key, cls.model_fields))
        return values


def split_commas(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def describe(error: ValidationError) -> str:
    """The first problem, on one line."""
    first = error.errors()[0]
    message = first["msg"].removeprefix("Value error, ")
    place = ".".join(str(part) for part in first["loc"])
    return f"{place}: {message}" if place else message


def first_word(text: str) -> str:
    """For messages about a spec, whose rest may hold a password or a key."""
    return re.split(r"[\s:=,]", text.strip(), maxsplit=1)[0]


def in_file(spec: str) -> tuple[str, str] | None:
    """The file and the name within it, if the spec starts as `file.py:Name` does."""
    return (found["file"], found["name"]) if (found := _IN_FILE.match(spec)) else None


def parse_spec(spec: str) -> tuple[str, dict[str, str]]:
    """Split a spec. A first part with no `=`, as in `timm:resnet50`, is the option `name`."""
    if found := _IN_FILE.match(spec):
        name, rest = f"{found['file']}:{found['name']}", spec[found.end() :]
    else:
        name, _, rest = spec.partition(":")
        name = name.strip().lower()
    options: dict[str, str] = {}
    last = None
    for part in rest.split(",") if rest else []:
        key, equals, value = part.partition("=")
        if equals and key.strip().isidentifier():
            last = key.strip().lower()
            if last in options:
                raise UsageError(f"{first_word(spec)}: {last} is given twice")
            options[last] = value.strip()
        elif last is None:
            last = "name"
            options[last] = part.strip()
        else:
            options[last] += f",{part}"
    return name, options


def call_with_options(factory: Callable[..., T], options: Mapping[str, str], spec: str) -> T:
    """Convert options by the factory's annotations and call it. A tuple is written `22+27+32`."""
    listed = inspect.signature(factory).parameters.items()
    parameters = {key: one for key, one in listed if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)}
    hints = typing.get_type_hints(factory.__init__ if inspect.isclass(factory) else factory, include_extras=True)
    name, arguments = first_word(spec), {}
    for key, text in options.items():
        if key not in parameters:
            raise UsageError(f"{name}: {unknown('key', first_word(text) if key == 'name' else key, parameters)}")
        default = parameters[key].default
        hint = hints.get(key, type(default) if isinstance(default, int | float) else str)
        value = list(dict.fromkeys(text.replace(",", "+").split("+"))) if typing.get_origin(hint) is tuple else text
        try:
            arguments[key] = TypeAdapter(hint).validate_python(value)
        except ValidationError as error:
            raise UsageError(f"{name}: {key}: {error.errors()[0]['msg']}") from error
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise UsageError(f"{name}: needs a value for {key}")
    return factory(**arguments)
