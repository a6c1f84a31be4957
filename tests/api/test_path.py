"""Parameters that change between solves, and `hm.path`."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import responses

import hopss_model as hm

A, B = responses(20, 4)
P, Q = A.T @ A, np.linalg.qr(A)[0]

# Where a Parameter c can sit: a term or a constraint.
PLACES = {
    "weight in psi": lambda x, c: c * cp.norm1(x),
    "weight in conic psi": lambda x, c: c * cp.tv(x),
    "weight in f": lambda x, c: c * cp.sum(cp.exp(x)),
    "weight of a ridge": lambda x, c: c * cp.sum_squares(x),
    "weight of a quadratic form": lambda x, c: c * cp.quad_form(x, P),
    "weight of a divergence from zero": lambda x, c: c * cp.sum(cp.kl_div(0, x + 1)),
    "linear term": lambda x, c: c * x[0],
    "constant": lambda x, c: cp.square(c),
    "offset": lambda x, c: cp.sum(cp.logistic(x + c)),
    "matrix": lambda x, c: cp.sum(cp.logistic((c * cp.Constant(A)) @ x)),
    "threshold": lambda x, c: cp.sum(cp.huber(x - 1, c)),
    "divisor": lambda x, c: cp.quad_over_lin(x, c + 1),
    "kinks that swap": lambda x, c: cp.maximum(x[0], c) ** 2 + cp.maximum(x[1], cp.pos(1 - c)) ** 2,
    "bound": lambda x, c: x >= c,
    "equality": lambda x, c: cp.sum(x) == c,
    "radius": lambda x, c: cp.norm(x - 1) <= c + 0.5,
}


def problem_with(place, c):
    x = cp.Variable(4)
    item, cost = PLACES[place](x, c), cp.sum_squares(A @ x - B)
    if isinstance(item, cp.Expression):
        return cp.Problem(cp.Minimize(cost + item))
    return cp.Problem(cp.Minimize(cost), [item])


@pytest.mark.parametrize("place", PLACES)
def test_every_solve_sees_the_present_value(place):
    c, values = cp.Parameter(nonneg=True), [1.0, 0.0, 0.3, 0.3, 2.0]
    results = hm.path(problem_with(place, c), c, values)
    expected = [problem_with(place, cp.Constant(v)).solve(solver=cp.CLARABEL) for v in values]
    assert [result.value for result in results] == pytest.approx(expected, rel=1e-7)
    assert {result.status for result in results} == {"optimal"}


def test_exponent_as_a_parameter():
    x, q = cp.Variable(), cp.Parameter()
    model = hm.Model(cp.power(x, q))
    for value in (2, 0, 1, 3, -1):
        q.value = value
        assert model.oracle.value([2.0]) == pytest.approx(2.0**value)


@pytest.mark.parametrize("rows", [20, 30_000])
def test_parameter_changed_in_place(rows):
    data, x = np.random.default_rng(1).normal(size=(rows, 4)), cp.Variable(4)
    X, target = cp.Parameter(data.shape, value=data), data @ np.arange(4.0) + 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - target)))

    def check():
        expected = np.linalg.lstsq(X.value, target, rcond=None)[1][0]
        assert problem.solve(method="hopss") == pytest.approx(expected, rel=1e-8)

    check()
    X.value[:, 1] = 1.0
    check()
    old, X.value = X.value, X.value.copy()
    old[:] = 0.0
    check()


def lasso():
    x, weight = cp.Variable(4), cp.Parameter(nonneg=True, name="weight")
    return cp.Problem(cp.Minimize(cp.sum_squares(Q @ x - B) / 2 + weight * cp.norm1(x))), x, weight


@pytest.mark.parametrize("container", [list, np.array, iter])
@pytest.mark.parametrize("wrap", [lambda problem: problem, hm.Model.from_problem])
def test_lasso_path_is_soft_thresholding(container, wrap):
    problem, x, weight = lasso()
    values, plain = [3.0, 1.0, 0.3, 0.0], Q.T @ B
    results = hm.path(wrap(problem), weight, container(values), tol=1e-14)
    for value, result in zip(values, results, strict=True):
        np.testing.assert_allclose(result.x, plain - np.clip(plain, -value, value), atol=1e-6)
    assert (weight.value, problem.value) == (0, results[-1].value)
    assert np.array_equal(x.value, results[-1].x)


def test_each_solve_starts_from_the_last_answer():
    problem, _, weight = lasso()
    first, second = hm.path(problem, weight, [0.2, 0.1], x0=np.ones(4))
    assert np.array_equal(first.x0, np.ones(4))
    assert np.array_equal(second.x0, first.x)
    assert not any(r.x0.any() for r in hm.path(problem, weight, [0.2, 0.1], warm_start=False))


def test_f_is_kept_while_only_psi_changes():
    problem, _, weight = lasso()
    model, oracles = hm.Model.from_problem(problem), []
    for weight.value in (1.0, 2.0):
        oracles.append(model.oracle)
    assert oracles[0] is oracles[1]


def test_path_goes_on_after_an_infeasible_value():
    x, top = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.log(x)), [x <= top])
    results = hm.path(problem, top, [2.0, -1.0, 3.0], warm_start=True)
    assert [result.value for result in results] == pytest.approx([np.log(2), -np.inf, np.log(3)])


def test_path_ignores_the_value_that_the_parameter_had():
    x, weight = cp.Variable(), cp.Parameter(value=-1.0)
    [result] = hm.path(cp.Problem(cp.Minimize(weight * x**2 - 2 * x)), weight, [1.0])
    assert result.value == pytest.approx(-1)


def test_bad_paths_are_refused_before_any_solve():
    problem, x, weight = lasso()
    for parameter, values, message in [
        (weight, [1.0, -1.0], "weight cannot be -1"),
        (weight, [1.0, None], "weight cannot be None"),
        (weight, 1.0, "sequence of values of weight"),
        (cp.Parameter(name="other"), [1.0], "other is not a Parameter of this problem"),
    ]:
        with pytest.raises(hm.ModelError, match=message):
            hm.path(problem, parameter, values)
    assert x.value is None
    assert weight.value is None
    assert hm.path(problem, weight, []) == []
