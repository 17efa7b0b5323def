"""Compiling the codec's kernels with Numba. A kernel allocates nothing, checks no bound, and releases the GIL."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = sorted(path for name in ("entropy", "wavelet") for path in (Path(__file__).parents[1] / name).glob("*.py"))
_EDITION = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


class _KernelCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that compiling needs, which takes longer than coding a photo does."""
        with suppress(OSError):
            found = self._load_overload(signature, context)
            # Two processes that compile at the same moment can mix up each other's files.
            return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk must not end a recording.
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled on first use. It is cached beside its source or, where that is read-only, in the user's cache."""
    # Numba notices a change only in a kernel's own file, and not in those of the functions that it calls.
    function.__qualname__ += f"-{_EDITION:x}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder at all can be written to.
        compiled._cache = _KernelCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """An ordinary function that kernels may call too."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
