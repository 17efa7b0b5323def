"""Progress bars with time left."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 20


def progress_bar(title: str, total: float | None, show: bool, **options: Any) -> "tqdm[Any]":
    """In a terminal it redraws in place; in a log it adds a line now and then."""
    interval = 0.2 if sys.stderr.isatty() else _LOG_INTERVAL
    return tqdm(
        desc=title,
        total=total,
        disable=not show,
        mininterval=interval,
        maxinterval=2 * _LOG_INTERVAL,
        smoothing=0.02,
        **options,
    )
