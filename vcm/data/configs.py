"""Settings from a YAML file."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from vcm.core.errors import UsageError, VcmError
from vcm.core.options import Settings, describe
from vcm.data.text import legible, read_yaml
from vcm.system.files import PathLike

AnySettings = TypeVar("AnySettings", bound=Settings)


def load_settings(cls: type[AnySettings], config: PathLike | None, overrides: Mapping[str, Any]) -> AnySettings:
    """Check the keys of a YAML file, if any, with `overrides` laid over them."""
    values = read_yaml(config) if config else {}
    legible(str(values), config)
    try:
        return cls.model_validate(values | dict(overrides))
    except ValidationError as error:
        raise (VcmError(f"{config}: {describe(error)}") if config else UsageError(describe(error))) from error
