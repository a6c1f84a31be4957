"""gp=True, against closed forms and CVXPY with Clarabel."""

import math

import cvxpy as cp
import mpmath
import numpy as np
import pytest

import hopss_model as hm
from hopss_model.check.exponentiating import exponential_bound


def solved(problem, **options):
    result = hm.solve(problem, gp=True, **options)
    assert result.status == "optimal", result.message
    assert result.gap <= options.get("tol", 1e-8) * result.value
    return result


def test_the_largest_box():
    sides = cp.Variable(3, pos=True, name="sides")
    a, b, c = sides
    surface = 2 * (a * b + b * c + a * c) <= 24
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), [surface])
    result = solved(problem, tol=1e-10)
    assert result.bound >= 8 and problem.value == result.value == pytest.approx(8, rel=1e-10)
    assert result.variables == [("sides", (3,))] and np.array_equal(result.x, sides.value)
    np.testing.assert_allclose(sides.value, 2, rtol=1e-4)
    assert surface.dual_value == pytest.approx(1.5, rel=1e-4)  # volume grows as surface^1.5
    assert not result.rigorous and "logarithms" in result.assumptions[-1]


@pytest.mark.parametrize("optimum", [1e-200, 1e-3, 1.0, 1 + 1e-9, 7.0, 1e200])
@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_the_gap_is_relative_to_the_users_value(optimum, tol):
    x = cp.Variable(pos=True)
    result = solved(cp.Problem(cp.Minimize(optimum / 2 * (x / 50 + 50 / x))), tol=tol)
    assert result.value == pytest.approx(optimum, rel=tol, abs=0)
    assert result.message.startswith("the gap is within tol")


@pytest.mark.parametrize("sense", [1, -1])
def test_the_bound_is_rounded_outwards(sense):
    with mpmath.workprec(200):
        for bound in [*np.random.default_rng(0).uniform(-760, 760, 500), 0.0]:
            assert exponential_bound(bound, sense) <= sense * mpmath.exp(sense * bound)


X, v = cp.Variable((2, 3), pos=True), cp.Variable(3, pos=True)
S, C = cp.Variable((3, 3), pos=True), np.arange(1.0, 7).reshape(2, 3)
MODELS = {
    "sums by row": (cp.sum(C / X), [cp.sum(X, axis=1) <= [1, 2]]),
    "sums by column": (cp.sum(C / X), [cp.sum(X, axis=0, keepdims=True) <= C[:1]]),
    "broadcast sum": (cp.sum(C / X) + 1 / v[0], [X + v[0] + C <= 9]),
    "product": (cp.sum(1 / v) / cp.prod(X), [X @ v <= [1, 2], v >= 0.1]),
    "maximum": (cp.max(cp.maximum(X, C / X)) / cp.min(v), [v <= [1, 2, 3]]),
    "norms": (cp.pnorm(v, 3) + cp.sum_squares(v), [cp.geo_mean(v) >= 2]),
    "one minus": (v[0] / cp.one_minus_pos(v[1]) + 1 / v[1], [v[0] ** 1.5 == 2]),
    "exp and log": (cp.exp(v[0]) + cp.xexp(v[1]), [cp.log(v[1]) >= 1 / v[0]]),
    "eigenvalue": (cp.pf_eigenvalue(S), [cp.prod(S) >= 2, S[0, 1] == 3, S <= 9]),
    "inverse": (cp.trace(cp.eye_minus_inv(S)), [cp.geo_mean(cp.vec(S, order="F")) >= 0.1]),
    "gmatmul": (cp.sum(v), [cp.gmatmul(C - 2, v) >= 2]),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_clarabel(name):
    objective, constraints = MODELS[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    expected = problem.solve(solver=cp.CLARABEL, gp=True)
    result = solved(problem)
    assert result.value == pytest.approx(expected, rel=1e-6)
    assert objective.value == pytest.approx(result.value, rel=1e-7)
    assert result.x.size == sum(variable.size for variable in problem.variables())


def test_parameters_as_coefficients_and_exponents():
    x, c, p = cp.Variable(pos=True), cp.Parameter(pos=True, value=4.0), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(c * x**p + 1 / x))
    values = [result.value for result in hm.path(problem, c, [4.0, 9.0], gp=True)]
    assert values == pytest.approx([4, 6])
    c.value, p.value = 4.0, 2.0
    assert solved(problem).value == pytest.approx(3)


def test_a_problem_of_both_kinds_is_read_in_both_ways():
    x, c = cp.Variable(pos=True), cp.Parameter(pos=True, value=3.0)
    problem = cp.Problem(cp.Minimize(x**2), [x >= c])
    for gp, dual in [(False, 6), (True, 2), (False, 6)]:
        assert problem.solve(solver="HOPSS", gp=gp) == pytest.approx(9)
        assert problem.constraints[0].dual_value == pytest.approx(dual)


@pytest.mark.skipif(cp.__version__ < "1.7", reason="it has no variable with two attributes")
def test_bounds_of_variables():
    x = cp.Variable(2, pos=True, bounds=[np.array([0.0, 2.0]), np.array([5.0, np.inf])])
    assert solved(cp.Problem(cp.Minimize(x[1] / x[0]))).value == pytest.approx(0.4)


def test_steps_and_starts_are_in_the_users_terms():
    x, seen = cp.Variable(pos=True), []
    problem = cp.Problem(cp.Minimize(x + 1e4 / x))
    result = solved(problem, x0={x: 30.0}, callback=seen.append)
    assert result.x0 == pytest.approx([30])
    assert seen and all(0 <= step.bound <= 200 <= step.value + 1e-9 for step in seen)


def test_endings_without_an_answer_have_cvxpys_values():
    x = cp.Variable(pos=True)
    for sense, limits, status, value in [
        (cp.Minimize, [], "unbounded", 0),
        (cp.Maximize, [], "unbounded", math.inf),
        (cp.Minimize, [x >= 2, x <= 1], "infeasible", math.inf),
        (cp.Maximize, [x >= 2, x <= 1], "infeasible", 0),
    ]:
        result = hm.solve(cp.Problem(sense(x), limits), gp=True)
        assert (result.status, result.value, result.bound, x.value) == (status, value, value, None)


def test_an_answer_that_overflows_is_not_optimal():
    x = cp.Variable(pos=True)
    with pytest.warns(UserWarning, match="beyond the range"):
        result = hm.solve(cp.Problem(cp.Minimize(x**0.1), [x**0.5 >= 1e200]), gp=True)
    assert result.status == "inaccurate" and result.value == pytest.approx(1e40)


def test_the_zeros_of_a_diagonal_matrix_are_not_taken_for_ones():
    with pytest.raises(hm.ModelError, match="diag"):
        hm.solve(cp.Problem(cp.Minimize(cp.sum(cp.diag(v))), [v >= 1]), gp=True)
