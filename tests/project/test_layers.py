"""Imports point one way, packages keep to public names, and only `check` concludes anything."""

import ast
import dataclasses
import graphlib
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import hopss_model
from hopss_model.check import Claim, Status
from hopss_model.check.proofs import SEAL

ROOT = Path(hopss_model.__file__).parent
LAYERS = (
    "base",
    "kernels",
    "form",
    "check",
    "compile",
    "search",
    "theory",
    "api",
    "__init__.py",
)
FILES = sorted(ROOT.rglob("*.py"))
rank = LAYERS.index


@cache
def parsed(path):
    return ast.parse(path.read_text())


def layer(path):
    return path.relative_to(ROOT).parts[0]


def places(found):
    return [f"{path.relative_to(ROOT)}:{node.lineno}: {ast.unparse(node)}" for path, node in found]


def executed(node):
    """The nodes of a tree, without those that are there only for the type checker."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from executed(child)


def imports(path, at_run_time=False):
    package = ("hopss_model", *path.relative_to(ROOT).parts[:-1])
    for node in (executed if at_run_time else ast.walk)(parsed(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) - node.level + 1]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_point_down(path):
    own = rank(layer(path))
    for parts in imports(path):
        if parts[0] == "hopss_model":
            assert rank(parts[1]) <= own, ".".join(parts)
        if parts[0] in ("cvxpy", "clarabel"):
            assert own >= rank("compile"), ".".join(parts)


def test_importing_loads_no_extra():
    code = "import sys, hopss_model; print({'dask', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_no_loose_files_at_the_top():
    assert {path.name for path in ROOT.glob("*.py")} == {"__init__.py"}
    assert {path.relative_to(ROOT).parts[0] for path in FILES} == set(LAYERS)


# The checks stand alone


def test_the_proofs_import_no_solver():
    allowed = {"hopss_model", "numpy", "scipy", "qdldl", "threadpoolctl", *sys.stdlib_module_names}
    for path in FILES:
        if rank(layer(path)) <= rank("check"):
            for parts in imports(path):
                assert parts[0] in allowed and parts[:2] != ["scipy", "optimize"], (path, parts)


@pytest.mark.parametrize("seal", [None, True, object(), "SEAL"])
def test_a_claim_cannot_be_made_without_the_seal(seal):
    with pytest.raises(TypeError, match="only the checks"):
        Claim(seal, None, Status.OPTIMAL, None, 0.0, 0.0)


def test_a_claim_cannot_be_changed():
    claim = Claim(SEAL, None, Status.INACCURATE, None, 1.0, 0.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        claim.status = Status.OPTIMAL
    with pytest.raises((TypeError, ValueError), match="seal"):
        dataclasses.replace(claim, status=Status.OPTIMAL)
    assert not hasattr(claim, "seal") and not hasattr(hopss_model.check, "SEAL")


CONCLUSIONS = ("status", "verdict", "bound")
# What each field of a record may be made of: the checks' own, in the problem's sense.
FROM_THE_CHECKS = {
    "status": "claim.status",
    "verdict": "found.verdict",
    "bound": "reading.sense * claim.bound",
    "assumptions": "claim.assumptions",
}
RECORDS = {"Result": hopss_model.Result, "Certificate": hopss_model.Certificate}


def last_name(node):
    return getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", None)


def definition(function, node):
    """An expression's text. A name that the function assigns once stands for what it is given."""
    given = []
    for assignment in (one for one in ast.walk(function) if isinstance(one, ast.Assign)):
        target, value = assignment.targets[0], assignment.value
        unpacked = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
        pairs = zip(target.elts, value.elts, strict=True) if unpacked else [(target, value)]
        given += [value for target, value in pairs if ast.unparse(target) == ast.unparse(node)]
    return ast.unparse(given[0] if len(given) == 1 else node)


def forgeries(tree, own_verdicts=False):
    """Where a module concludes something itself. The checks of `theory` have verdicts too."""
    guarded = set(CONCLUSIONS) - ({"verdict"} if own_verdicts else set())
    for node in ast.walk(tree):
        if last_name(node) == "SEAL":
            yield node
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            if node.attr in guarded:
                yield node
        elif isinstance(node, ast.Call):
            called, keywords = last_name(node.func), {one.arg for one in node.keywords}
            made = called in ("Claim", "Finding", "Escape", "Bound", "Refutation", "Closure")
            changed = called in ("replace", "_replace") and keywords & guarded
            # A frozen class sets its own fields in this way.
            forced = called == "__setattr__" and ast.unparse(node.args[0]) != "self"
            if made or changed or forced:
                yield node
        elif isinstance(node, ast.FunctionDef):
            yield from unproved_records(node)


def unproved_records(function):
    for call in ast.walk(function):
        if isinstance(call, ast.Call) and (record := RECORDS.get(last_name(call.func))):
            names = [field.name for field in dataclasses.fields(record)]
            given = dict(zip(names, call.args, strict=False))
            given |= {keyword.arg: keyword.value for keyword in call.keywords}
            for name in FROM_THE_CHECKS.keys() & set(names):
                if name not in given or definition(function, given[name]) != FROM_THE_CHECKS[name]:
                    yield call


def test_nothing_outside_the_proofs_concludes_anything():
    outside = [path for path in FILES if layer(path) != "check" and path.name != "sealing.py"]
    found = [(p, n) for p in outside for n in forgeries(parsed(p), layer(p) == "theory")]
    assert not places(found)


@pytest.mark.parametrize(
    "code",
    [
        "from ..check.claim import SEAL as key",
        "claim.SEAL",
        "Claim(key, status, x, 0, 0)",
        "Bound(0.0)",
        "result.status = 'optimal'",
        "replace(result, bound=0.0)",
        "found._replace(verdict='optimal')",
        "object.__setattr__(claim, 'bound', 0.0)",
        "def f(): Result('optimal', 0, reading.sense * claim.bound, assumptions=claim.assumptions)",
        "def f(): Result(claim.status, 0, claim.value, assumptions=claim.assumptions)",
        "def f(): Result(claim.status, 0, reading.sense * claim.bound)",
    ],
)
def test_a_forgery_would_be_seen(code):
    assert list(forgeries(ast.parse(code)))


# Packages keep to each other's public names


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def members(tree):
    """The names of the methods and fields of a module's classes."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        yield from (last_name(getattr(node, "target", node)) for node in kind.body)
        for node in ast.walk(kind):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr


def test_no_private_name_is_imported_from_another_package():
    for path in FILES:
        for parts in imports(path):
            if parts[0] == "hopss_model" and parts[1] != layer(path):
                assert not any(map(is_private, parts)), (path, parts)


def test_no_private_name_is_read_from_another_package():
    """A subclass may use what it inherits."""
    defined, found = {name: set() for name in LAYERS}, []
    for path in FILES:
        defined[layer(path)].update(members(parsed(path)))
    for path in FILES:
        foreign = set().union(*defined.values()) - defined[layer(path)]
        ours = [parts for parts in imports(path) if parts[0] == "hopss_model"]
        imported = {parts[-1] for parts in ours if parts[1] != layer(path)}
        for node in ast.walk(parsed(path)):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                owner = ast.unparse(node.value)
                if owner in imported or (owner != "self" and node.attr in foreign):
                    found.append((path, node))
    assert not places(found)


# No circles


def module_of(parts):
    """The file that an import names, or takes a name from."""
    path = ROOT.joinpath(*parts[1:])
    options = (path / "__init__.py", path.with_suffix(".py"))
    return next((one for one in options if one in FILES), None) or module_of(parts[:-1])


def test_no_import_circle_at_run_time():
    needs = {
        path: {module_of(parts) for parts in imports(path, True) if parts[0] == "hopss_model"}
        for path in FILES
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(FILES)
