"""Keeps the modules in which a release defined its public names importable after they have moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "vcm.clips": "vcm.api.clips",
    "vcm.demo": "vcm.evaluation.demo",
    "vcm.errors": "vcm.core.errors",
    "vcm.interfaces": "vcm.core.interfaces",
    "vcm.layers": "vcm.api.streams",
    "vcm.results": "vcm.report.results",
    "vcm.types": "vcm.core.types",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
