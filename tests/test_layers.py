"""Imports point one way, and the layers below `conic` know nothing of CVXPY."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hopss_model

ROOT = Path(hopss_model.__file__).parent
SHARED = ("_base", "_format")
LAYERS = (
    "shared",
    "atoms",
    "oracle",
    "penalties",
    "certificate",
    "solver",
    "conic",
    "model",
    "_result",
    "theory",
)


def rank(name):
    name = name.removesuffix(".py")
    name = "shared" if name in SHARED else name
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(path):
    package = ("hopss_model", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) - node.level + 1]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_point_down(path):
    own = rank(path.relative_to(ROOT).parts[0])
    for parts in imports(path):
        if parts[0] == "hopss_model":
            assert rank(parts[1]) <= own, ".".join(parts)
        if parts[0] in ("cvxpy", "clarabel"):
            assert own >= rank("conic"), ".".join(parts)


def test_importing_loads_no_extra():
    code = "import sys, hopss_model; print({'dask', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
