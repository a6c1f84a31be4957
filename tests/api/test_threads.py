"""Solving is safe in threads, changes nothing in the process, and passes on no internal warning."""

import ast
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm

GLOBAL_CHANGES = {
    *("catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "showwarning"),
    *("seterr", "seterrcall", "set_printoptions", "seed", "threadpool_limits"),
    *("setrecursionlimit", "setswitchinterval", "putenv", "chdir", "signal"),
}
TARGET = np.array([3.0, 1.0, -2.0])


def test_no_file_changes_a_setting_of_the_process():
    found = []
    for path in Path(hm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = {getattr(node, field, None) for field in ("attr", "id", "name")}
            found += [(path.name, name) for name in names & GLOBAL_CHANGES]
    assert not found


@pytest.fixture
def in_threads():
    """Maps a function over four threads that switch often."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        yield lambda function, items: list(pool.map(function, items))
    sys.setswitchinterval(interval)


def capped(x, cap):
    """By Clarabel."""
    return cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [cp.max(x) <= cap])


def least(cap):
    return np.sum(np.maximum(TARGET - cap, 0) ** 2)


@pytest.mark.parametrize("shared", [False, True])
def test_different_problems(in_threads, shared):
    x, caps = cp.Variable(3), np.linspace(-1, 2, 12)
    problems = [capped(x if shared else cp.Variable(3), cp.Parameter(value=cap)) for cap in caps]
    filters, errors = list(warnings.filters), np.geterr()
    values = in_threads(lambda p: (hm.solve(p).value, hm.reference(p).value), problems)
    assert np.array(values) == pytest.approx(np.array([[least(cap)] * 2 for cap in caps]), rel=1e-6)
    assert warnings.filters == filters and np.geterr() == errors
    assert cp.Parameter().is_constant()  # old versions of CVXPY keep this in a global flag


@pytest.mark.parametrize("wrap", [lambda problem: problem, hm.Model.from_problem])
def test_paths_of_one_problem(in_threads, wrap):
    cap = cp.Parameter(value=0.0)
    problem, paths = wrap(capped(cp.Variable(3), cap)), np.linspace(-1, 2, 16).reshape(4, 4)
    values = in_threads(lambda caps: [r.value for r in hm.path(problem, cap, caps)], paths)
    assert np.array(values) == pytest.approx(np.vectorize(least)(paths), rel=1e-7)


ZEROS = np.zeros(3)
ENTRY_POINTS = {
    "solve": hm.solve,
    "from_problem": lambda problem: hm.solve(hm.Model.from_problem(problem)),
    "certify": lambda problem: hm.certify(problem, {problem.variables()[0]: ZEROS}),
    "verify": hm.verify,
    "reference": hm.reference,
    "sprox": lambda problem: hm.sprox(problem, ZEROS, ZEROS, p=2, H=1.0),
    "acceptable": lambda problem: hm.acceptable(problem, *[ZEROS] * 3, p=2, H=1.0, beta=0.1),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_point_waits_for_a_solve_of_its_problem(name):
    problem = capped(cp.Variable(3), 2.0)
    other, waited = threading.Thread(target=ENTRY_POINTS[name], args=[problem]), []

    def start_the_other(step):
        if not waited:
            other.start()
            other.join(0.5)
            waited.append(other.is_alive())

    assert hm.solve(problem, callback=start_the_other).value == pytest.approx(1.0)
    other.join()
    assert waited == [True]


def with_pattern(x):
    P = cp.Parameter((3, 3), sparsity=np.diag_indices(3))
    P.value_sparse = sp.coo_array(np.eye(3))
    return cp.max(P @ x) <= 1


def geometric_mean(x):
    return cp.geo_mean(cp.hstack([2 - x[0], np.ones(10)])) >= 1


# Each of these holds x[0] at 1, and leaves the other entries alone.
WARNED_ABOUT = {
    "three dimensions": lambda x: cp.max(cp.reshape(x, (3, 1, 1), order="F")) <= 1,
    "broadcast": lambda x: cp.pos(x) <= np.ones((2, 3)),
    "many cones for a power": lambda x: cp.power(cp.pos(x[0]), 1.37) <= 1,
    "many cones for a norm": lambda x: cp.pnorm(cp.hstack([x[0], 0]), 1.37) <= 1,
    "many cones for a mean": geometric_mean,
    "NonPos": lambda x: cp.constraints.NonPos(cp.max(x) - 1),
    "conv": lambda x: cp.max(cp.conv(np.array([1.0, 0]), x)) <= 1,
    "a Parameter with a pattern": with_pattern,
    "a long sum": lambda x: sum(cp.pos(x[0] + k) for k in range(1800)) <= 900 * 1801,
    "a long stack": lambda x: cp.max(cp.hstack([x[0] - k for k in range(1800)])) <= 1,
}


@pytest.mark.parametrize("name", WARNED_ABOUT)
def test_no_warning_about_an_internal_problem_gets_out(name):
    x = cp.Variable(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        constraint = WARNED_ABOUT[name](x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = hm.Model(cp.sum_squares(x - TARGET), 0, [constraint])
        values = hm.solve(model).value, hm.reference(model).value
    assert [str(warning.message) for warning in caught] == []
    assert values == pytest.approx((4.0, 4.0), rel=1e-6)
    assert np.sum(constraint.dual_value) > 0


def test_a_long_objective_gives_no_warning():
    x, points = cp.Variable(), np.linspace(-1, 1, 1501)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = hm.Model(cp.square(x) + 1, sum(cp.abs(x - point) for point in points))
        values = hm.solve(model).value, hm.reference(model).value
    assert values == pytest.approx((1 + np.abs(points).sum(),) * 2, rel=1e-7)
