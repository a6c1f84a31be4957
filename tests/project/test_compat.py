"""CVXPY's inner modules are imported in two files only."""

import ast
from pathlib import Path

import hopss_model

PUBLIC = ("cvxpy", "cvxpy.error")


def test_only_compat_imports_from_inside_cvxpy():
    found = [
        f"{path.name}: {node.module}"
        for path in Path(hopss_model.__file__).parent.rglob("*.py")
        if path.name != "compat.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and not node.level
        if node.module.startswith("cvxpy") and node.module not in PUBLIC
    ]
    assert not found
