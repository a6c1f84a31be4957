"""Constraints and whole problems without variables."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import minimise
from compile.solving import assert_solves

import hopss_model as hm


def test_a_cone_of_constants_beside_variables():
    x, M = cp.Variable(), cp.Parameter((2, 2), value=np.eye(2))
    problem = minimise(cp.square(x) + 1, M >> 0)
    assert_solves(problem, 1)
    M.value = 1 - np.eye(2)
    assert hm.solve(problem).status == "infeasible"


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_a_problem_without_variables_is_evaluated(sense):
    c = cp.Parameter(value=0.1)
    problem = cp.Problem(sense(cp.exp(c)), [c + 0.2 <= 0.3, c + 0.2 - 0.3 <= 0, c * np.eye(2) >> 0])
    result = assert_solves(problem, np.exp(0.1), rel=1e-15)
    assert result.x.size == 0 and result.variables == [] and problem.status == cp.OPTIMAL
    assert hm.certify(problem).verdict == "optimal"
    for c.value in (0.2, -1.0):
        assert hm.solve(problem).status == problem.status == "infeasible"
    c.value = 0.0
    assert_solves(problem, 1)
    assert_solves(cp.Problem(sense(0)), 0)
    assert_solves(minimise(1 + cp.transforms.indicator([c <= 1])), 1)
    assert hm.solve(minimise(0, c + 1e-12 <= 0)).status == "infeasible"
