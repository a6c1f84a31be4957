"""Dual values have CVXPY's signs and shapes, with and without Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import by_clarabel

import hopss_model as hm
from hopss_model.api.model import source_of

random = np.random.default_rng(0)
A, B = random.normal(size=(10, 6)), 4 * random.normal(size=10)
C = random.uniform(0.1, 0.5, size=(2, 3))

CLOSED = {
    "upper": lambda X: [X <= C],
    "lower": lambda X: [X >= -C],
    "scaled box": lambda X: [-3 * X + 0.1 <= 1, cp.multiply(C, X) <= 0.1],
    "transposed": lambda X: [X.T <= C.T],
    "broadcast": lambda X: [X[:1] <= C],
    "scalars": lambda X: [X[i, j] >= 0.01 for i in range(2) for j in range(3)],
    "nested bounds": lambda X: [X <= 0.5, X <= 0.1, X[0] >= -0.1],
    "some infinite": lambda X: [np.where(C > 0.3, np.inf, C) >= X],
    "NonNeg": lambda X: [cp.NonNeg(C - X)],
    "Zero": lambda X: [cp.Zero(cp.sum(X, axis=0) - 1)],
    "abs": lambda X: [cp.abs(2 * X - 0.1) <= C],
    "norm_inf": lambda X: [cp.norm_inf(X[0]) <= 0.1],
    "fixed entries": lambda X: [X[0] == C[0], -2 * X[1, 1] == 1],
    "reflected": lambda X: [cp.Constant(1) == cp.sum(X)],
    "simplex": lambda X: [cp.sum(X) == 1, X >= 0.01],
    "two equalities": lambda X: [cp.sum(X, axis=1, keepdims=True) == 1, X[0, 0] == X[1, 2]],
    "matrix equality": lambda X: [X @ A[:3, :2] == C[:, :2]],
    "constant": lambda X: [cp.Parameter(value=1.0) >= 0, X <= C],
}
CONIC = {
    "polytope": lambda X: [X @ A[:3, :2] <= C[:, :2], cp.sum(X) >= 1],
    "ball": lambda X: [cp.norm(X, "fro") <= 0.5],
    "quadratic": lambda X: [cp.sum_squares(X) <= 0.5],
    "concave": lambda X: [cp.log(X + 1) >= C],
    "SOC": lambda X: [cp.SOC(X[0, 0] + 0.1, X[1])],
    "SOC of columns": lambda X: [cp.SOC(C[0], X)],
    "PSD": lambda X: [X[:, :2] >> np.eye(2) + 0.5],
    "ExpCone": lambda X: [cp.ExpCone(X[0], np.ones(3), X[1])],
    "PowCone3D": lambda X: [cp.PowCone3D(X[0, 0], X[0, 1], X[1, 1] + 5, 0.3)],
}


def listed(dual):
    return dual if isinstance(dual, list) else [dual]


def problem_of(name, route):
    X = cp.Variable((2, 3))
    cost = cp.sum_squares(A @ cp.vec(X, order="F") - B) / 10 + 0.1 * cp.norm1(X)
    cost += 0.1 * cp.norm(X - 5, "fro") if route == "conic" else 0
    goal = cp.Maximize(-cost) if route == "maximised" else cp.Minimize(cost)
    return cp.Problem(goal, (CLOSED | CONIC)[name](X))


@pytest.mark.parametrize("route", ["minimised", "maximised", "conic"])
@pytest.mark.parametrize("name", CLOSED | CONIC)
def test_duals_match_clarabel(name, route):
    ours, theirs = problem_of(name, route), problem_of(name, route)
    by_clarabel(theirs, tol=1e-11)
    model = hm.Model.from_problem(ours)
    closed = name in CLOSED and route != "conic"
    assert bool(source_of(model).read().psi.form.closed) == closed
    assert hm.solve(model, tol=1e-11).status == "optimal"
    expected = [d for c in theirs.constraints for d in listed(c.dual_value)]
    found = [d for c in ours.constraints for d in listed(c.dual_value)]
    assert max(np.abs(dual).max() for dual in expected) > 1e-2
    for dual, reference in zip(found, expected, strict=True):
        assert np.shape(dual) == np.shape(reference)
        np.testing.assert_allclose(dual, reference, atol=2e-4)


def test_duals_at_the_default_tolerance():
    x = cp.Variable(3)
    budget, cap = cp.sum(x) == 1, x[0] <= 0.2
    hm.solve(hm.Model(-cp.sum(cp.log(x)), constraints=[budget, cap]))
    assert (budget.dual_value, cap.dual_value) == pytest.approx((2.5, 2.5), rel=1e-6)


def test_dual_of_a_complex_equality():
    z = cp.Variable(2, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [cp.sum(z) == 1 + 2j])
    problem.solve(method="hopss")
    assert problem.constraints[0].dual_value == pytest.approx(-1 - 2j, abs=1e-6)


def test_constraint_that_is_listed_twice_keeps_its_whole_dual():
    x = cp.Variable(2)
    total = cp.sum(x) == 2
    hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [total, total]))
    assert total.dual_value == pytest.approx(-2)


def test_old_duals_do_not_outlive_an_infeasible_solve():
    x, top = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.exp(x)), [x >= 1, x <= top])
    problem.solve(method="hopss")
    assert [c.dual_value for c in problem.constraints] == pytest.approx([np.e, 0])
    top.value = 0.0
    problem.solve(method="hopss")
    low, high = (c.dual_value for c in problem.constraints)
    assert low == pytest.approx(high) and low > 0


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_dual_values_prove_linear_constraints_infeasible(sense):
    A, b, z = np.array([[1e3, 2e3], [-1.0, 0.0]]), np.array([1e3, -1.0]), cp.Variable(2)
    limits = [A @ z <= b, z[1] == 3, z[0] <= np.inf]
    assert hm.solve(cp.Problem(sense(cp.sum(z)), limits)).status == "infeasible"
    y, nu, idle = (limit.dual_value for limit in limits)
    assert y.min() >= 0 > b @ y + 3 * nu and idle == 0
    np.testing.assert_allclose(A.T @ y, [0, -nu], atol=1e-9 * y.max())


def test_dual_values_prove_a_matrix_inequality_infeasible():
    S = cp.Variable((2, 2), symmetric=True)
    limits = [S >> np.eye(2), cp.trace(S) <= 1]
    assert hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(S)), limits)).status == "infeasible"
    Z, y = (limit.dual_value for limit in limits)
    assert y > 0
    np.testing.assert_allclose(Z, y * np.eye(2), atol=1e-9 * y)
