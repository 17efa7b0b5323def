"""What is known of the code behind a spec, so that the cache can tell when its entries need checking."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from vcm.core.options import in_file, parse_spec
from vcm.core.registry import is_object, lookup
from vcm.system.files import digest, read_bytes

_OWN_PACKAGES = ("vcm", "vcm_anchors", "vcm_tasks")


def is_ours(kind: str, spec: str) -> bool:
    """Whether our source and its identity are all that decides what a `codec` or a `network` gives."""
    name = parse_spec(spec)[0]
    if name == "command" or in_file(name) or is_object(kind, name):
        return False
    return lookup(kind, name).__module__.partition(".")[0] in _OWN_PACKAGES


@cache
def source_digest() -> str:
    """Of our own code, which changes without a new version in a checkout."""
    folders = [Path(found.origin).parent for name in _OWN_PACKAGES if (found := find_spec(name)) and found.origin]
    return digest(b"".join(read_bytes(file) for folder in folders for file in sorted(folder.rglob("*.py"))))


def named_files(kind: str, spec: str) -> list[str]:
    """Digests of the files that a plug-in's spec names, which its identity may have left out."""
    values = [] if is_ours(kind, spec) else [*parse_spec(spec)[1].values(), *(in_file(spec) or ())[:1]]
    names = (name for value in values for name in dict.fromkeys([value, *value.split("+")]))
    return [digest(read_bytes(name)) for name in names if os.path.isfile(name)]
