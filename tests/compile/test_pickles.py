"""A model that is pickled or copied is the same model, and shares nothing with the original."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm

CLONES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
TARGET = np.array([3.0, 0.0, -2.0])


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("limit", [lambda w: w <= 1, lambda w: cp.max(w) <= 1])
def test_a_solved_model_is_cloned(clone, limit):
    w, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=2.0)
    model = hm.Model(cp.sum_squares(np.eye(3) @ w - TARGET), weight * cp.norm1(w), [limit(w)])
    assert hm.solve(model, tol=1e-13).value == pytest.approx(9.0)
    twin, twin_weight = clone((model, weight))
    assert hm.solve(twin).value == pytest.approx(9.0)
    twin_weight.value = 0.0
    assert hm.solve(twin, tol=1e-13).value == pytest.approx(4.0)
    assert twin.variables[0].value == pytest.approx([1, 0, -2], abs=1e-6)
    assert np.sum(twin.constraints[0].dual_value) == pytest.approx(4.0, abs=1e-5)
    assert w.value == pytest.approx([1, 0, -1], abs=1e-6)
    assert hm.solve(model).value == pytest.approx(9.0)


@pytest.mark.parametrize("clone", CLONES)
def test_a_clone_writes_to_its_own_problem(clone):
    problem = cp.Problem(cp.Maximize(5 - cp.sum_squares(cp.Variable(3, nonneg=True) - TARGET)))
    twin, twin_problem = clone((hm.Model.from_problem(problem), problem))
    hm.solve(twin)
    assert twin_problem.value == pytest.approx(1.0) and problem.value is None


def test_ids_from_another_process_do_not_mix_up_the_duals():
    build = """
w = cp.Variable(40)
limits = [cp.abs(w[k] - 1) <= 1 for k in range(40)]
for k, limit in enumerate(limits):
    limit.constr_id = 1000 + 37 * k
model = hm.Model(cp.sum_squares(w - 3 - np.arange(40)), cp.tv(w) * 0, limits)
sys.stdout.buffer.write(pickle.dumps(model))
"""
    solve = """
model = pickle.load(sys.stdin.buffer)
hm.solve(model)
print(*(float(limit.dual_value) for limit in model.constraints))
"""
    header, output = "import pickle, sys, cvxpy as cp, numpy as np, hopss_model as hm", b""
    for code in (build, solve):
        output = subprocess.check_output([sys.executable, "-c", header + code], input=output)
    assert np.array(output.split(), float) == pytest.approx(2.0 + 2 * np.arange(40), rel=1e-5)
