"""Where the cache lives."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("VCM_CACHE") or platformdirs.user_cache_dir("vcm"))
