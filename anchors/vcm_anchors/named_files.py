"""Points that are files or folders."""

import os
from pathlib import Path

from vcm.core.errors import VcmError


def short_names(listed: str) -> dict[str, Path]:
    """Paths that are joined by `+`, each by as much of its end as tells it from the others."""
    paths = [Path(one) for one in ([listed] if os.path.exists(listed) else dict.fromkeys(listed.split("+")))]
    for path in paths:
        if not path.exists():
            raise VcmError(f"{path}: no such file or folder")
    parts, depth = {Path(os.path.abspath(path)).parts[1:]: path for path in paths}, 1
    while len({one[-depth:] for one in parts}) < len(parts):
        depth += 1
    return {"/".join(one[-depth:]): path for one, path in parts.items()}
