"""The direction of imports, and what must load without torch."""

import ast
import subprocess
import sys
import tomllib

from support import ROOT

# A package may import only from itself and from those before it.
ORDER = [
    "vcm.core",
    "vcm.system",
    "vcm.data",
    "vcm.metrics",
    "vcm.weights",
    "vcm.codec.layers.table",
    "vcm.codec.bitstream",
    "vcm.codec.model",
    "vcm.codec.entropy",
    "vcm.codec.blocks",
    "vcm.codec.wavelet",
    "vcm.codec.inter",
    "vcm.codec.layers",
    "vcm.codec.pipeline",
    "vcm.codec",
    "vcm.live",
    "vcm.api",
    "vcm.nn",
    "vcm.camera",
    "vcm.report",
    "vcm.evaluation",
    "vcm.training",
    "vcm.benchmark",
    "vcm.cli",
]
# `Codec.encode_clip` names the clip's type, for the type checker alone.
EXCEPTIONS = {("vcm.core.interfaces", "vcm.data.video.reader")}


def modules(folder="vcm"):
    for path in (ROOT / folder).rglob("*.py"):
        if path.parent != ROOT / "vcm":
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"), path


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            packages = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from [name for name in packages if name in ORDER] or [node.module]


def rank(module):
    return next(number for number, package in enumerate(ORDER) if f"{module}.".startswith(f"{package}."))


def test_imports_only_point_down():
    for name, path in modules():
        for module in imports(path):
            assert not module.startswith(("vcm_tasks", "vcm_anchors")), path
            if module.startswith("vcm.") and (name, module) not in EXCEPTIONS:
                assert rank(module) <= rank(name), (name, module)


def test_no_module_lies_loose():
    assert {path.name for path in (ROOT / "vcm").glob("*.py")} == {"__init__.py", "__main__.py"}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {name for name, path in modules() if path.name == "__init__.py"} <= set(listed)


def test_the_containers_and_the_help_need_no_torch():
    names = [name for name, _ in modules("vcm/codec/bitstream")]
    script = f"import sys; sys.modules['torch'] = None; import {', '.join(names)}, vcm.cli; vcm.cli.main(['--help'])"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "vcm.codec.bitstream.container" in names
    assert run.returncode == 0 and "encode" in run.stdout, run.stderr
