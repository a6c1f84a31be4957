"""Claims hold for the model as written, in fractions, however its constants are spelled."""

import math
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm

TOL, TALL = 1e-8, 420
fractions = np.vectorize(Fraction, otypes=[object])


class Rows(NamedTuple):
    """An affine expression, and its exact [A, b]."""

    node: cp.Expression
    exact: np.ndarray

    def plus(self, values):
        exact = self.exact.copy()
        exact[:, -1] += fractions(values)
        return Rows(self.node + values, exact)

    def times(self, values):
        return Rows(cp.multiply(values, self.node), self.exact * fractions(values).reshape(-1, 1))

    def over(self, values):
        return Rows(self.node / values, self.exact / fractions(values).reshape(-1, 1))

    def under(self, M):
        return Rows(M @ self.node, fractions(M) @ self.exact)

    def one_by_one(self, step):
        parts = [step(Rows(self.node[[i]], self.exact[[i]]), i) for i in range(len(self.exact))]
        return Rows(cp.hstack([p.node for p in parts]), np.vstack([p.exact for p in parts]))


def unknowns(n):
    return Rows(cp.Variable(n), fractions(np.eye(n, n + 1)))


def odd(rng, size=None):
    return rng.choice([0.1, 0.3, 3.0, 7.0]) if size is None else rng.uniform(0.3, 3, size)


def residuals(rng, x, m):
    """Rows of about 1, which are differences of numbers of about 10⁹."""
    n = len(x.exact)
    X = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    y = 1.7e9 + X @ rng.normal(size=n) + rng.normal(size=m)
    s, one, fit = odd(rng, m), odd(rng), x.under(X)
    spellings = [
        lambda: fit.plus(-y).over(one),
        lambda: fit.plus(-y).over(s),
        lambda: fit.plus(-y).times(s).times(one),
        lambda: fit.over(s).plus(-y / s),
        lambda: fit.plus(1e9 * s).plus(-y).plus(-1e9 * s),
        lambda: x.plus(1e9 * odd(rng, n)).under(X).plus(-y).over(one),
        lambda: x.over(one).under(X).plus(-y),
        lambda: fit.plus(-y).one_by_one(lambda row, i: row.over(s[i])),
    ]
    return spellings[rng.integers(len(spellings) - (m >= TALL))]()


def weighted(rng, node, m):
    """A sum of the node's entries, and its exact weights."""
    s, one = odd(rng, m), odd(rng)
    spellings = [
        (cp.sum(node), fractions(np.ones(m))),
        (cp.sum(node) / m, np.full(m, Fraction(1, m))),
        (one * (s @ node), Fraction(one) * fractions(s)),
        (cp.sum(node / s) / one, 1 / fractions(s) / Fraction(one)),
    ]
    return spellings[rng.integers(len(spellings))]


def least(G):
    """The minimum of ⟨G(x, 1), (x, 1)⟩."""
    for _ in range(len(G) - 1):
        G = G[1:, 1:] - np.outer(G[1:, 0], G[0, 1:]) / G[0, 0]
    return G[0, 0]


def gram(rows, weights):
    return rows.exact.T @ (rows.exact * weights[:, None])


def assert_truthful(objective, optimum, constraints=(), solved=True):
    result = hm.solve(cp.Problem(cp.Minimize(objective), list(constraints)))
    assert result.bound == -math.inf or Fraction(result.bound) <= optimum
    assert result.status in (["optimal"] if solved else ["optimal", "inaccurate"])
    if result.status == "optimal":
        assert result.rigorous
        assert abs(Fraction(result.value) - optimum) <= TOL * abs(optimum)


@pytest.mark.parametrize("seed", range(40))
def test_least_squares_on_timestamps(seed):
    rng, m = np.random.default_rng(seed), 14
    rows = residuals(rng, x := unknowns(int(rng.integers(1, 4))), m)
    objective, weights = weighted(rng, cp.square(rows.node), m)
    G = gram(rows, weights)
    if seed % 2:
        centre = np.linalg.solve(G[:-1, :-1].astype(float), -G[:-1, -1].astype(float)) + 1
        prior, one = x.plus(-centre).over(odd(rng, centre.size)), odd(rng)
        objective += cp.sum_squares(prior.node) / one
        G += gram(prior, np.full(centre.size, 1 / Fraction(one)))
    assert_truthful(objective, least(G))


@pytest.mark.parametrize("seed", range(12))
def test_matrices_that_are_multiplied_out(seed):
    rng, m = np.random.default_rng(seed), 14
    B, X, size = rng.normal(size=(4, 2)), rng.normal(size=(m, 4)), 10.0 ** (3 * (seed % 4))
    y = X @ B @ (size * rng.normal(size=2)) + rng.normal(size=m)
    rows = unknowns(2).under(B).under(X).plus(-y)
    optimum = least(gram(rows, fractions(np.ones(m))))
    assert_truthful(cp.sum_squares(rows.node), optimum, solved=size <= 1e3)


@pytest.mark.parametrize("seed", range(12))
def test_linear_terms_on_the_same_rows(seed):
    rng, m = np.random.default_rng(seed), 14
    X, c = np.c_[np.ones(m), rng.normal(size=m)], rng.normal(size=m)
    fit, one = unknowns(2).under(X), odd(rng)
    rows = fit.plus(-1.7e9 - rng.normal(size=m)).over(odd(rng))
    line = (rows if seed % 2 else fit).under((c - c.mean())[None])
    G = gram(rows, np.full(m, Fraction(1, m)))
    G[-1] += line.exact[0] / Fraction(one) / 2
    G[:, -1] += line.exact[0] / Fraction(one) / 2
    objective = cp.sum_squares(rows.node) / m + cp.sum(line.node) / one
    assert_truthful(objective, least(G), solved=False)


@pytest.mark.parametrize("weight", [0.1, 0.3, 7.0])
@pytest.mark.parametrize("skew", [0.0, 2.0**-53])
def test_a_quadratic_form_keeps_its_small_eigenvalue(weight, skew):
    near, x = 1 - 2.0**-40, cp.Variable(2)
    Q = np.array([[1, near], [near + skew, 1]])
    small = 1 - Fraction(near) - Fraction(skew) / 2
    objective = weight * cp.quad_form(x, Q) - (x[0] - x[1])
    assert_truthful(objective, -1 / (2 * Fraction(weight) * small))


def least_of_lines(rows, weights, lines):
    """The minimum over one number of Σ weights·max(slope·row + intercept), by its kinks."""
    (a, b), lines = rows.exact.T, [tuple(map(Fraction, line)) for line in lines]
    kinks = {(d - c) / (s - r) for s, c in lines for r, d in lines if s > r}
    places = sorted({place for kink in kinks for place in (kink - b) / a})

    def F(k):
        return weights @ np.max([s * (a * places[k] + b) + c for s, c in lines], axis=0)

    low, high = 0, len(places) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if F(middle) <= F(middle + 1) else (middle + 1, high)
    return F(low)


LINES = [
    [(1, 0), (-1, 0)],
    [(0.3, 0), (0.3 - 1, 0)],
    [(1, -0.4), (-1, -0.4), (0, 0)],
    [(0.7, 0.1), (-3, 0.3), (0.1, 0.7), (7, -9)],
    [(1, -1e20), (-1, -1e20), (0.1, 0), (-0.1, 0)],
    [(1, 0), (-1, 0), (0, -1e20)],
]


@pytest.mark.parametrize("seed", range(3 * len(LINES)))
@pytest.mark.slow
def test_kinks_of_many_rows(seed):
    rng, lines = np.random.default_rng(seed), LINES[seed % len(LINES)]
    rows = residuals(rng, unknowns(1), TALL)
    pieces = [s * rows.node + c if s else c for s, c in lines]
    slack, constraints = cp.maximum(*pieces), []
    if seed % 3 == 2:
        slack = cp.Variable(TALL)
        constraints = [3 * slack >= 3 * piece for piece in pieces[:1]]
        constraints += [slack >= piece for piece in pieces[1:]]
    objective, weights = weighted(rng, slack, TALL)
    optimum = least_of_lines(rows, weights, lines)
    assert_truthful(objective, optimum, constraints, solved=False)


@pytest.mark.parametrize("seed", range(12))
def test_kinks_of_few_rows(seed):
    rng, m = np.random.default_rng(seed), 15
    rows = residuals(rng, unknowns(1), m)
    objective, weights = weighted(rng, cp.abs(rows.node), m)
    assert_truthful(objective, least_of_lines(rows, weights, LINES[0]), solved=False)


def test_a_mean_loss_on_separable_labels_needs_no_assumption():
    X, w = np.random.default_rng(0).normal(size=(30, 2)), cp.Variable(2)
    losses = cp.logistic(X @ w) - cp.multiply(1.0 * (X[:, 0] > 0), X @ w)
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum(losses) / 30)))
    assert result.status == "no_minimizer" and result.rigorous


def test_a_steep_piece_does_not_excuse_a_gap_on_the_flat_one():
    rows = unknowns(1).under(np.ones((TALL, 1))).plus(np.random.default_rng(0).normal(size=TALL))
    optimum = least_of_lines(rows, fractions(np.ones(TALL)), [(0.1, 0), (-1e9, 0)])
    objective = cp.sum(cp.maximum(0.1 * rows.node, -1e9 * rows.node))
    assert_truthful(objective, optimum, solved=False)


@pytest.mark.parametrize("seed", range(8))
def test_residuals_that_an_equality_defines(seed):
    rng, r = np.random.default_rng(seed), cp.Variable(TALL)
    rows, s = residuals(rng, unknowns(2), TALL), odd(rng, TALL)
    objective, weights = weighted(rng, cp.square(r / 7), TALL)
    optimum = least(gram(rows, weights / 49 * fractions(s) ** 2))
    assert_truthful(objective, optimum, [r / s == rows.node], solved=False)


def spread(y):
    y = fractions(y)
    return sum((y - sum(y) / y.size) ** 2)


def test_hubers_function_of_magnitudes_has_no_constant_to_cancel():
    y, w = np.random.default_rng(0).normal(size=TALL) * 1e-7, cp.Variable()
    assert_truthful(cp.sum(cp.huber(cp.abs(w - y))), spread(y))


def test_a_budget_of_small_residuals_is_kept():
    y, w = np.random.default_rng(0).normal(size=TALL) * 1e-7, cp.Variable()
    budget = 1.5 * float(spread(y))
    result = hm.solve(cp.Problem(cp.Maximize(w), [cp.sum(cp.huber(cp.abs(w - y))) <= budget]))
    assert result.status == "optimal"
    assert np.sum((w.value - y) ** 2) <= budget * (1 + 1e-8)
    assert w.value == pytest.approx(y.mean() + math.sqrt(budget / 3 / TALL), rel=1e-7, abs=0)


def test_a_masked_lane_adds_nothing():
    x = cp.Variable()
    assert_truthful(cp.log_sum_exp(cp.hstack([x, -1e20])) + cp.square(x - 3), Fraction(11, 4))


def test_a_masked_row_under_a_linear_term_excuses_no_gap():
    """2eˣ − 2x has the minimum 2."""
    t = np.ones((3, 1)) @ cp.Variable(1)
    objective = cp.sum(cp.exp(t + np.array([0, 0, -1e20]))) - np.array([1, 0, 1]) @ t
    assert_truthful(objective, 2, solved=False)


class Gamma(hm.Atom):
    edge = 0.0

    def derivative(self, t, k):
        return [t - np.log(t), 1 - 1 / t, 1 / t**2][k]


def test_an_own_atom_has_no_bound_at_the_limit_of_its_slopes():
    """(x − log x) − x is unbounded."""
    x = cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(Gamma()(x) - x)), max_iter=200)
    assert result.status != "optimal" and result.bound == -math.inf


@pytest.mark.parametrize("storage", [sp.lil_array, sp.dok_array, sp.dia_array, sp.coo_matrix])
def test_a_parameter_may_be_sparse_in_any_format(storage):
    A, x = cp.Parameter((2, 2)), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + cp.sum_squares(x)))
    for scale in (1.0, 2.0):
        A.value = storage(scale * np.eye(2))
        assert hm.solve(problem).value == pytest.approx(2 / (1 + scale**2), rel=TOL)


@pytest.mark.parametrize("p", [1, 2])
def test_a_few_scaled_rows_far_from_zero_are_still_proved(p):
    """An intercept takes up the shift, which is exact for these targets."""
    rng = np.random.default_rng(0)
    X, s = rng.normal(size=(25, 3)), rng.uniform(0.5, 2, 25)
    y = 1e8 + X @ [1, 2, 3] + rng.normal(size=25)
    w, b = cp.Variable(3), cp.Variable()

    def fit(targets):
        return cp.Problem(cp.Minimize(cp.norm((X @ w + b - targets) / s, p)))

    optimum = fit(y - 1e8).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    result = hm.solve(fit(y))
    assert result.status == "optimal" and result.rigorous
    assert result.bound <= optimum * (1 + 1e-10)
    assert result.value == pytest.approx(optimum, rel=TOL)
