"""What the commands share: reading given flags, and wording their output."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any


def given(arguments: Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """The flags that were given, so that the others keep a config's values or the defaults."""
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def describe_bd_rate(result: Mapping[str, Any]) -> str:
    if result["bd_rate"] is None:
        return f"no BD-rate, because {result['reason']}"
    text = "BD-rate {:+.1f}% over {:.4g} to {:.4g}".format(result["bd_rate"], *result["overlap"])
    return text + (" (95% interval {:+.1f} to {:+.1f})".format(*result["interval"]) if result.get("interval") else "")
