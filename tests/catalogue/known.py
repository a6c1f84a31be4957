"""Small problems whose optimum is known without a solver: in closed form, or by mpmath."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import mpmath as mp
import numpy as np
import scipy.sparse as sp
from catalogue.fits import minimise
from form.atoms.formulas import precisely

DIGITS = 60


class Known(NamedTuple):
    problem: cp.Problem
    F: Callable  # of a flat point in mpmath, taking the constraints as met
    star: np.ndarray  # a minimiser, in mpmath
    miss: Callable = lambda x: 0  # the largest violation of a constraint

    @property
    def optimum(self):
        with mp.workdps(DIGITS):
            return self.F(self.star)

    def value(self, x):
        with mp.workdps(DIGITS):
            return self.F(precisely(x))


def _each(function, values):
    return np.array([function(value) for value in values])


def _length(v):
    return mp.sqrt(v @ v)


def _root(equations, n):
    found = mp.findroot(lambda *x: list(equations(np.array(x))), [0.0] * n)
    return np.array(list(found))


def _solved(M, b):
    return np.array(list(mp.lu_solve(mp.matrix(M.tolist()), mp.matrix(b.tolist()))))


def _data(rows=12, columns=3):
    rng = np.random.default_rng(5)
    return rng.normal(size=(rows, columns)), rng.normal(size=rows), cp.Variable(columns)


def _squares(X, y, x, independent=slice(None), constraints=lambda x: []):
    E, e, star = precisely(X), precisely(y), precisely(np.zeros(x.size))
    own = E[:, independent]
    star[independent] = _solved(own.T @ own, own.T @ e)
    problem = minimise(cp.sum_squares(X @ x - y), *constraints(x))
    return Known(problem, lambda x: (E @ x - e) @ (E @ x - e), star)


def least_squares():
    return _squares(*_data())


def timestamp(constraints=lambda x: []):
    X, y, x = _data()
    X[:, 0], X[:, 1] = 1.0, 2.0**28 + X[:, 1]
    return _squares(X, y, x, constraints=constraints)


def timestamp_and_slack_inequality():
    return timestamp(lambda x: [x[1] + x[2] <= 100])


def dummies():
    """The first column is the sum of the next two."""
    X, y, x = _data(columns=4)
    X[:, 0], X[:, 1], X[:, 2] = 1.0, X[:, 1] > 0, X[:, 1] <= 0
    return _squares(X, y, x, slice(1, None))


def logistic(ridge=0.0, form=np.asarray):
    X, _, x = _data()
    E = precisely(X)
    star = _root(lambda x: E.T @ _each(lambda t: 1 / (1 + mp.exp(-t)), E @ x) + 2 * ridge * x, 3)
    loss = cp.sum(cp.logistic(form(X) @ x))
    return Known(
        minimise(loss + ridge * cp.sum_squares(x) if ridge else loss),
        lambda x: sum(mp.log1p(mp.exp(t)) for t in E @ x) + ridge * (x @ x),
        star,
    )


def sparse_ridge():
    return logistic(0.25, sp.csr_array)


def poisson():
    """The counts are a linear term on the rows."""
    X, _, x = _data()
    E, counts = precisely(X), np.arange(12.0) % 4
    return Known(
        minimise(cp.sum(cp.exp(X @ x)) - counts @ (X @ x)),
        lambda x: sum(_each(mp.exp, E @ x)) - counts @ (E @ x),
        _root(lambda x: E.T @ (_each(mp.exp, E @ x) - counts), 3),
    )


def log_sum_exp():
    X, y, x = _data()
    E = precisely(X)
    return Known(
        minimise(cp.log_sum_exp(X @ x + y)),
        lambda x: mp.log(sum(_each(mp.exp, E @ x + y))),
        _root(lambda x: E.T @ _each(mp.exp, E @ x + y), 3),
    )


def quadratic_form():
    X, y, x = _data()
    P = X.T @ X
    E, c = precisely(P), y[:3]
    problem = minimise(cp.quad_form(x, P) + c @ x)
    return Known(problem, lambda x: x @ E @ x + c @ x, _solved(2 * E, precisely(-c)))


# With these rows, ‖Hx − Hc‖² = 4‖x − c‖², so the minimiser is a proximal point of c.
_H = np.array([[1.0, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
_C = np.array([1.5, -0.125, 0.25, -2.0])


def _proximal(star, term=lambda x: 0, value=lambda x: 0, constraints=lambda x: [], **miss):
    x = cp.Variable(4)
    problem = minimise(cp.sum_squares(_H @ x - _H @ _C) + term(x), *constraints(x))
    return Known(problem, lambda x: 4 * (x - _C) @ (x - _C) + value(x), precisely(star), **miss)


def lasso():
    return _proximal([1.0, 0, 0, -1.5], lambda x: 4 * cp.norm1(x), lambda x: 4 * sum(abs(x)))


def lasso_with_intercept():
    star = [1.5, 0, 0, -1.5]
    return _proximal(star, lambda x: 4 * cp.norm1(x[1:]), lambda x: 4 * sum(abs(x[1:])))


def group_lasso():
    return _proximal(
        _C * [4, 0, 0, 4] / mp.mpf(5),
        lambda x: 4 * cp.norm(x[[0, 3]]) + 4 * cp.norm(x[1:3]),
        lambda x: 4 * _length(x[[0, 3]]) + 4 * _length(x[1:3]),
    )


def box():
    limits = {"constraints": lambda x: [x >= -1, x <= 1], "miss": lambda x: max(abs(x)) - 1}
    return _proximal(np.clip(_C, -1, 1), **limits)


def nonnegative():
    return _proximal(np.maximum(_C, 0), constraints=lambda x: [x >= 0], miss=lambda x: -min(x))


def equality():
    star = _C + (1 - _C.sum()) / 4
    return _proximal(star, constraints=lambda x: [cp.sum(x) == 1], miss=lambda x: abs(sum(x) - 1))


def half_space():
    star = _C + (1 - _C.sum()) / 4
    return _proximal(star, constraints=lambda x: [cp.sum(x) >= 1], miss=lambda x: 1 - sum(x))


def ball():
    star = _C / _length(precisely(_C))
    return _proximal(star, constraints=lambda x: [cp.norm(x) <= 1], miss=lambda x: _length(x) - 1)


def maximum():
    return _proximal([1.0, *_C[1:]], lambda x: 4 * cp.max(x), lambda x: 4 * max(x))


def simplex():
    x, counts = cp.Variable(3, nonneg=True), np.array([1.0, 2, 5])
    return Known(
        minimise(-counts @ cp.log(x), cp.sum(x) == 1),
        lambda x: -counts @ _each(mp.log, x),
        precisely(counts / 8),
        lambda x: abs(sum(x) - 1),
    )


def linear_program():
    x, G, h = cp.Variable(2), np.array([[1.0, 2], [3, 1], [1, -1]]), np.array([4.0, 7, 5])
    problem = minimise(-cp.sum(x), G @ x <= h)
    return Known(problem, lambda x: -sum(x), precisely([2.0, 1.0]), lambda x: max(G @ x - h))


def exponential_budget():
    x, c = cp.Variable(3), np.array([1.0, 2, 5])
    problem = minimise(-c @ x, cp.sum(cp.exp(x)) <= 8)
    return Known(problem, lambda x: -c @ x, _each(mp.log, c), lambda x: sum(_each(mp.exp, x)) - 8)


def power_cone():
    x = cp.Variable(2)
    problem = minimise(x[0] + 3 * x[1], cp.PowCone3D(x[0], x[1], 1.0, 0.25))
    return Known(problem, lambda x: x @ [1, 3], precisely([1, 1]), lambda x: 1 - x[0] * x[1] ** 3)


def semidefinite():
    x = cp.Variable(2)
    problem = minimise(x[0] + 4 * x[1], cp.bmat([[x[0], 1], [1, x[1]]]) >> 0)
    return Known(problem, lambda x: x @ [1, 4], precisely([2, 0.5]), lambda x: 1 - x[0] * x[1])


_BUILDERS = (
    least_squares,
    timestamp,
    timestamp_and_slack_inequality,
    dummies,
    logistic,
    sparse_ridge,
    poisson,
    log_sum_exp,
    quadratic_form,
    lasso,
    lasso_with_intercept,
    group_lasso,
    box,
    nonnegative,
    equality,
    half_space,
    ball,
    maximum,
    simplex,
    linear_program,
    exponential_budget,
    power_cone,
    semidefinite,
)
KNOWN = {build.__name__: build for build in _BUILDERS}


def fresh(name):
    with mp.workdps(DIGITS):
        return KNOWN[name]()


known = cache(fresh)


def assert_true(claim, case, tol=1e-8):
    """Of a `Claim` or a `Result`, on a problem that has a minimiser."""
    optimum = case.optimum
    assert claim.status in ("optimal", "inaccurate", "limit")
    assert_below(claim.bound, claim.assumptions, optimum)
    if claim.status == "optimal":
        assert np.isfinite(claim.x).all() and case.miss(precisely(claim.x)) <= 1e-7
        assert abs(claim.value - optimum) <= 1.001 * tol * abs(optimum)
        assert abs(case.value(claim.x) - optimum) <= 1.001 * tol * abs(optimum)


def assert_below(bound, assumptions, optimum):
    """An assumption is that some rounding vanishes, so it excuses rounding and no more."""
    assert bound <= (optimum + 1e-12 * abs(optimum) if assumptions else optimum)
