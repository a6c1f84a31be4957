import math

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import responses
from scipy.optimize import minimize
from scipy.special import expit

import hopss_model as hm
from hopss_model.search.conic import tight as conic


def test_accuracy_covers_the_error_of_a_ridge_logistic_fit():
    A = responses(80, 5)[0]
    w = cp.Variable(5)
    answer = hm.reference(cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ w)) + cp.sum_squares(w))))
    truth = minimize(
        lambda x: (np.logaddexp(0, A @ x).sum() + x @ x, A.T @ expit(A @ x) + 2 * x),
        np.zeros(5),
        jac=True,
        tol=1e-13,
    )
    assert answer.status == "optimal"
    assert abs(answer.value - truth.fun) <= answer.accuracy <= 1e-9 * truth.fun
    np.testing.assert_allclose(answer.x, truth.x, atol=1e-5)


def test_maximize_with_attributes_and_parameters_leaves_the_problem_alone():
    x, total = cp.Variable(3, nonneg=True), cp.Parameter(value=6.0)
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Maximize(np.array([1.0, 2, 3]) @ cp.log(x)), [budget])
    x.value = np.ones(3)
    answer = hm.reference(problem)
    assert answer.value == pytest.approx(2 * math.log(2) + 3 * math.log(3), abs=1e-9)
    np.testing.assert_allclose(answer.x, [1, 2, 3], atol=1e-5)
    assert (x.value == 1).all() and budget.dual_value is None and problem.status is None


def test_a_model_with_a_matrix_variable_is_flat_by_columns():
    X, C = cp.Variable((2, 3)), np.arange(6.0).reshape(2, 3) + 1
    answer = hm.reference(hm.Model(cp.sum_squares(X - C), cp.norm1(X), [np.inf >= X]))
    assert answer.status == "optimal"
    np.testing.assert_allclose(answer.x, C.ravel(order="F") - 0.5, atol=1e-7)


@pytest.mark.parametrize("sense", [1, -1])
def test_infeasible_and_unbounded(sense):
    x = cp.Variable(2)
    goal = cp.Minimize if sense > 0 else cp.Maximize
    objective = goal(sense * (cp.square(x[0]) + x[1]))
    none = hm.reference(cp.Problem(objective, [x >= 1, cp.sum(x) <= 0]))
    assert (none.status, none.value, none.x) == ("infeasible", sense * math.inf, None)
    endless = hm.reference(cp.Problem(objective))
    assert (endless.status, endless.value) == ("unbounded", -sense * math.inf)


def test_a_failed_attempt_is_retried_and_a_failure_is_a_status():
    x = cp.Variable(2)
    F = cp.sum(cp.exp(x) - 2 * x)
    assert conic.solve_tightly(x, F, [], [{"max_iter": 1}]).status == "failed"
    assert conic.solve_tightly(x, -F, []).status == "failed"
    loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-3)
    rough, truth = conic.solve_tightly(x, F, [], [loose]), 4 - 4 * math.log(2)
    assert rough.status == "inaccurate" and abs(rough.value - truth) <= rough.accuracy
    retried = conic.solve_tightly(x, F, [], [{"max_iter": 1}, loose, *conic.ATTEMPTS])
    assert retried.status == "optimal" and retried.value == pytest.approx(truth, abs=1e-9)


def test_large_units_are_not_taken_for_infeasibility():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    A, b = rng.normal(size=(100, 3)), 1e9 * rng.normal(size=100)
    answer = hm.reference(hm.Model(cp.sum(cp.huber(A @ x - b, 1e8))))
    assert answer.status not in ("infeasible", "unbounded")


def test_infeasible_through_the_domain_of_an_atom():
    x = cp.Variable(2)
    assert hm.reference(hm.Model(-cp.sum(cp.sqrt(x)), 0, [cp.sum(x) <= -1])).status == "infeasible"
