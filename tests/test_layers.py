"""Imports point one way, and the layers below `conic` know nothing of CVXPY."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import hopss_model

ROOT = Path(hopss_model.__file__).parent
LAYERS = (
    "base",
    "kernels",
    "atoms",
    "oracle",
    "penalties",
    "proof",
    "solver",
    "conic",
    "model",
    "routes",
    "theory",
    "api",
    "__init__.py",
)
FILES = sorted(ROOT.rglob("*.py"))
rank = LAYERS.index


def imports(path):
    package = ("hopss_model", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) - node.level + 1]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda p: str(p.relative_to(ROOT)))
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
