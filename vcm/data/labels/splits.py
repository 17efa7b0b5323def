"""Telling which split a path belongs to."""

import re
from collections.abc import Iterable
from pathlib import PurePath

Split = str | None
"""None for what is in no split."""

_KINDS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
_WORD = re.compile(r"(trainval|minival|training|train|validation|valid|val|testing|test)\d*", re.IGNORECASE)


def split_word(name: str) -> str | None:
    """`val2017` in `instances_val2017`."""
    return next((word for word in reversed(re.split(r"[\W_]+", name)) if _WORD.fullmatch(word)), None)


def is_split(name: str) -> bool:
    return bool(_WORD.fullmatch(name))


def split_kind(name: str | None) -> str | None:
    """`val` for `valid`, `Validation`, `val2017` and `images_val`. Other names stand for themselves."""
    if name is None or (word := split_word(name)) is None:
        return name and name.lower()
    word = word.lower().rstrip("0123456789")
    return _KINDS.get(word, word)


def folder_split(folders: Iterable[str]) -> str | None:
    """The outermost folder that is named after a split."""
    return next((name for name in folders if split_word(name)), None)


def file_split(relative: PurePath) -> str | None:
    """For a file that labels many images, its own name counts too."""
    return folder_split(relative.parent.parts) or split_word(relative.stem)
