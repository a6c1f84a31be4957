"""Atoms whose cones or signs in CVXPY are those of another problem. The optima are closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import hopss_model as hm
from hopss_model.compile.compat import HAS_EXACT_POWERS


def assert_optimum(objective, constraints, optimum, rigorous=True):
    result = hm.solve(cp.Problem(objective, constraints))
    assert result.status == "optimal" and result.value == pytest.approx(optimum, rel=2e-8)
    beyond = (result.bound - optimum) * (1 if isinstance(objective, cp.Minimize) else -1)
    assert beyond <= 1e-15 * abs(optimum) and (result.rigorous or not rigorous)


ELLIPSES = {
    "diagonal": np.diag([1e10, 1.0]),
    "has_linear_term": np.array([[1e12, 5e5], [5e5, 1.0]]),
    "sparse": sp.csc_array(np.array([[1e12, 5e5], [5e5, 1.0]])),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ELLIPSES)
def test_a_long_ellipse_is_bounded(name, sign):
    x, P = cp.Variable(2), ELLIPSES[name]
    reach = np.sqrt(P[0, 0] / (P[0, 0] * P[1, 1] - P[0, 1] ** 2))
    assert_optimum(cp.Maximize(x[1]), [sign * cp.quad_form(x, sign * P) <= 1], reach)


def test_a_long_ellipse_inside_another_atom():
    x = cp.Variable(2)
    form = cp.quad_form(x, ELLIPSES["diagonal"])
    assert_optimum(cp.Minimize(cp.maximum(form, 1) - 4 * x[1]), [], -4)


def test_a_long_complex_ellipse():
    z = cp.Variable(2, complex=True)
    form = cp.quad_form(z, np.array([[1e12, 5e5j], [-5e5j, 1.0]]))
    assert_optimum(cp.Maximize(cp.real(z[1])), [form <= 1], np.sqrt(4 / 3), rigorous=False)


def test_a_form_that_is_not_proved_semidefinite_is_listed():
    x = cp.Variable(2)
    form = cp.quad_form(x, np.diag([1.0, -1e-11]), assume_PSD=True)
    result = hm.solve(cp.Problem(cp.Maximize(x[0]), [form <= 1, cp.abs(x) <= 1e5]))
    assert "semidefinite" in result.assumptions[0]


def test_an_indefinite_form_is_refused():
    x = cp.Variable(2)
    form = cp.quad_form(x, np.array([[1.0, 2], [2, 1]]), assume_PSD=True)
    with pytest.raises(hm.ModelError, match="indefinite"):
        hm.solve(cp.Problem(cp.Maximize(x[0]), [form <= 1]))


@pytest.mark.parametrize(("p", "max_denom"), [(1825, 1024), (2000, 1024), (-1500, 1024), (7, 4)])
def test_a_whole_exponent_is_kept(p, max_denom):
    x = cp.Variable()
    limit = [cp.power(x, p, max_denom=max_denom) <= 0.5]
    result = hm.solve(cp.Problem(cp.Minimize(-np.sign(p) * x), limit))
    optimum = -np.sign(p) * 0.5 ** (1 / p)
    assert result.bound <= optimum and result.value == pytest.approx(optimum, rel=1e-7)


def test_a_rounded_exponent_is_kept_or_listed():
    x = cp.Variable()
    result = hm.solve(cp.Problem(cp.Maximize(x), [cp.power(x, 2.0001 + np.pi) <= 100]))
    exact = result.value == pytest.approx(100 ** (1 / (2.0001 + np.pi)), rel=2e-8)
    assert exact if HAS_EXACT_POWERS else "approximate" in result.assumptions[0]


@pytest.mark.parametrize("k", [3, 4, 9])
def test_more_largest_entries_than_there_are(k):
    x = cp.Variable(3)
    assert_optimum(cp.Maximize(cp.sum(x)), [cp.sum_largest(x, k) <= 1], 1, rigorous=False)


def test_more_largest_eigenvalues_than_there_are():
    X = cp.Variable((2, 2), symmetric=True)
    objective = cp.Minimize(cp.sum_squares(X - np.eye(2)))
    assert_optimum(objective, [cp.lambda_sum_largest(X, 3) <= 1], 0.5, rigorous=False)


def test_the_bounds_of_a_perspectives_variable_are_not_scaled():
    x, s = cp.Variable(bounds=[1, 2]), cp.Variable(nonneg=True)
    objective = cp.Minimize(cp.perspective(cp.square(x), s) + s / 64)
    assert_optimum(objective, [], 0.25, rigorous=False)


def test_a_sign_follows_the_exponent():
    p, x = cp.Parameter(value=2.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.power(x, p) + cp.exp(-x - 30)))
    assert problem.objective.expr.is_nonneg()
    hm.solve(problem)
    p.value = 1.0
    assert hm.solve(problem, max_iter=1).bound <= -29
    assert hm.solve(problem).value == pytest.approx(-29)


# Points


def verdict(constraint, values):
    free = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(free) + 1), [constraint])
    return hm.certify(problem, {free: 0.0, **values}).verdict


def cones():
    v, M = cp.Variable(2), cp.Variable((2, 2))
    large, half = np.array([1e10, 1.0]), np.full((2, 2), 0.5)
    yield cp.SOC(large, M, axis=1), M, [[1, 1], [1, 0]], [[1, 1], [5, 0]]
    yield cp.SOC(large, M, axis=0), M, [[1, 1], [1, 0]], [[1, 5], [1, 0]]
    yield cp.ExpCone(v, np.ones(2), large), v, [0, 0], [0, 1]
    yield cp.PowCone3D(large, large, v, 0.5), v, [0, 1], [0, 2]
    yield cp.PowConeND(cp.Constant(np.array([large, large])), v, half), v, [0, 1], [0, 2]


@pytest.mark.parametrize(("cone", "variable", "inside", "outside"), list(cones()))
def test_a_large_cone_does_not_excuse_its_neighbour(cone, variable, inside, outside):
    assert verdict(cone, {variable: np.array(inside)}) != "infeasible"
    assert verdict(cone, {variable: np.array(outside)}) == "infeasible"


@pytest.mark.parametrize(
    "atom",
    [
        cp.inv_pos,
        lambda y: cp.power(y, -3),
        lambda y: cp.quad_over_lin(1, y),
        lambda y: cp.matrix_frac(np.ones(2), cp.diag(cp.hstack([y, 1]))),
        lambda y: cp.maximum(cp.inv_pos(y), 0),
    ],
)
def test_a_point_just_beyond_a_pole_is_far_from_feasible(atom):
    y = cp.Variable()
    assert verdict(atom(y) <= 3, {y: 1.0}) == "optimal"
    assert verdict(atom(y) <= 3, {y: -1e-10}) == "infeasible"


# Ids


@pytest.mark.parametrize("behind", range(0, 12, 2))
def test_a_problem_whose_ids_are_yet_to_be_given_out(behind, monkeypatch):
    A = np.random.default_rng(0).uniform(-1, 1, (1000, 1))
    A[:2, 0], start = (-1, 1), ID_COUNTER.count
    w, b = cp.Variable(1), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.max(cp.abs(A @ w + b - A[:, 0]))), [b >= 2])
    hm.solve(problem)
    monkeypatch.setattr(ID_COUNTER, "count", max(start + 4 - behind, 1))
    result = hm.solve(pickle.loads(pickle.dumps(problem)))
    assert result.status == "optimal" and result.value == pytest.approx(2)


def test_two_variables_with_one_id_are_refused():
    x = cp.Variable(name="x")
    with pytest.raises(hm.ModelError, match="same id"):
        hm.solve(cp.Problem(cp.Minimize(cp.square(x - cp.Variable(name="y", var_id=x.id)))))


@pytest.mark.skipif(not HAS_EXACT_POWERS, reason="an old CVXPY has no empty expressions")
@pytest.mark.parametrize("emptied", [lambda e: e + np.array([]), lambda e: e[:0]])
def test_a_term_without_entries_keeps_its_domain(emptied):
    x = cp.Variable(1)
    objective = cp.Minimize(cp.sum_squares(x) - cp.sum(emptied(cp.sqrt(x - 2))))
    assert_optimum(objective, [], 4, rigorous=False)
