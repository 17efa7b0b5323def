"""Network addresses given in place of a file."""

import re


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", source))


def shown(source: object) -> str:
    """A file's name, or an address without what could be a password or a token."""
    if not is_address(source):
        return str(source)
    address = re.sub(r"://.*@", "://***@", str(source), count=1)
    return re.sub(r"(?i)(pass\w*=|pwd=|token=|key=)[^&]*", r"\1***", re.sub(r"\?.*", "?***", address))
