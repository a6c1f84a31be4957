"""Seeded data and the usual fits to them, for tests in which the model is incidental.

A test that is about how a model is spelled writes its own. Nothing here uses the library.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def tolerances(tol):
    """Clarabel's."""
    return {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}


def by_clarabel(problem, tol=1e-10):
    """The optimal value. The point, the dual values and the status are left in the problem."""
    settings = {"solver": cp.CLARABEL, "warm_start": False, **tolerances(tol)}
    for fraction in (0.99, 0.9):  # shorter steps get past a stall in exponential cones
        with suppress(cp.SolverError):
            return problem.solve(max_step_fraction=fraction, **settings)
    return problem.solve(max_step_fraction=0.7, **settings)


# Data


def classes(rows=200, columns=5, density=None):
    """Rows, and labels ±1 from a logistic model."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    if density is not None:
        X *= rng.random(X.shape) < density
    return X, np.where(X @ rng.normal(size=columns) + rng.logistic(size=rows) > 0, 1.0, -1.0)


def counts(rows=200, columns=5, seed=0):
    """Rows, and counts that do not depend on them."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)), rng.poisson(2, rows)


def responses(rows=200, columns=5):
    """Rows, and normal responses that do not depend on them."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, columns)), rng.normal(size=rows)


def heavy_tails(rows=300):
    """Four columns, and linear responses with outliers."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 4))
    return X, X @ [1, -2, 0, 0.5] + rng.standard_t(2, rows)


def returns(days=250, assets=8):
    """Daily, with one market factor."""
    rng = np.random.default_rng(0)
    market = rng.normal(0, 0.008, (days, 1))
    return market + rng.normal(np.linspace(0, 2e-3, assets), 0.01, (days, assets))


# Losses, of scores t or residuals r


def logistic_loss(t, labels):
    return cp.sum(cp.logistic(-cp.multiply(labels, t)))


def poisson_loss(t, counts):
    return cp.sum(cp.exp(t)) - counts @ t


def pinball(r, q):
    return cp.sum(cp.maximum(q * r, (q - 1) * r))


# Problems, each in one variable w


def logistic_fit(rows=200, columns=5):
    X, y = classes(rows, columns)
    return minimise(logistic_loss(X @ cp.Variable(columns, name="w"), y))


def poisson_fit(rows=200, columns=5):
    X, y = counts(rows, columns)
    return minimise(poisson_loss(X @ cp.Variable(columns, name="w"), y))


def robust_fit(loss, rows=300):
    """Any loss of each residual, with an l1 penalty."""
    (X, y), w = heavy_tails(rows), cp.Variable(4, name="w")
    return minimise(cp.sum(loss(X @ w - y)) + cp.norm1(w))


def least_squares_fit(rows=200, columns=5):
    X, y = responses(rows, columns)
    return minimise(cp.sum_squares(X @ cp.Variable(columns, name="w") - y))


def quantile_fit(q, rows=300):
    X, y = heavy_tails(rows)
    return minimise(pinball(y - X @ cp.Variable(4, name="w"), q))


def fused_fit(rows, columns=5):
    """Its ψ has no closed form."""
    X, w = responses(rows, columns)[0], cp.Variable(columns, name="w")
    return minimise(cp.sum(cp.logistic(X @ w + 1)) + cp.tv(w))


def portfolio(assets=8):
    """Long only, with the best yearly mean less five times the variance."""
    daily, w = returns(assets=assets), cp.Variable(assets, name="w")
    utility = daily.mean(axis=0) @ w - 5 * cp.quad_form(w, np.cov(daily.T))
    return cp.Problem(cp.Maximize(252 * utility), [cp.sum(w) == 1, w >= 0])
