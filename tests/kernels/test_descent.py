"""Compiled coordinate descent against its twin, the pivoting."""

import numpy as np
import pytest
import scipy.sparse as sp

from hopss_model.form.maps import Band, Data, Panel
from hopss_model.form.simple import Simple
from hopss_model.kernels import Coordinates, Descent
from hopss_model.search.oracle import Dense
from hopss_model.search.penalties import QuadraticModel
from hopss_model.search.penalties.active_set import ActiveSet


def model(seed, rows, n):
    """Correlated columns, beside an intercept, with every kind of kink."""
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(rows, n)) + rng.normal(size=(rows, 1))) * (rng.random((rows, n)) < 0.5)
    A[:, -1], weights = 1, rng.integers(3, size=rows) / rows
    lower, upper = (
        np.where(rng.random(n) < 0.3, side * rng.random(n), side * np.inf) for side in (-1, 1)
    )
    lower[:2] = 0
    centre = np.clip(rng.normal(size=n) * (rng.random(n) < 0.5), lower, upper)
    l1, shift = rng.choice([0, 0.1, 0.5], n), np.full(n, 0.01)
    terms = Coordinates(centre, rng.normal(size=n) / 3, shift, l1, lower, upper, np.ones(n))
    return A, weights, terms


def by_pivoting(Q, terms):
    centre, gradient, shift, *box, metric = terms
    own = QuadraticModel(centre, gradient, Dense(Q), shift, metric)
    return ActiveSet(Simple(*box), own, None, np.zeros(0), 1000).solve(centre, np.zeros(0))[0]


def by_columns(form, A, weights, budget):
    n = A.shape[1]
    panels = [Panel(Data(form(A[:, :-1] / 2)), np.arange(n - 1), 2.0)]
    panels.append(Panel(Data(-A[:, -1:]), np.array([n - 1]), -A[:, -1]))
    return Band(slice(0, len(A)), panels).descent(weights, weights @ A**2, budget)


@pytest.mark.parametrize(("rows", "n"), [(7, 3), (50, 21), (30, 90), (2003, 301)])
def test_each_form_finds_the_minimiser(rows, n, compiled):
    for seed in range(3):
        A, weights, terms = model(seed, rows, n)
        Q = A.T @ (weights[:, None] * A)
        right = by_pivoting(Q, terms)
        for descent, error in [
            (Descent.on_gram(Q, 1e10), 1e-7),
            (by_columns(sp.csc_array, A, weights, 1e10), 1e-7),
            (by_columns(np.asarray, A, weights, 1e10), 3e-3),  # of 16 bits
        ]:
            z, cut = descent.run(terms, 1e-11)
            assert cut <= 1e-11 and not descent.exhausted
            assert np.all((terms.lower <= z) & (z <= terms.upper))
            assert np.linalg.norm(z - right) <= error * np.linalg.norm(right)
            assert error > 1e-7 or np.array_equal(z == 0, right == 0)


def test_a_spent_budget_is_told(compiled):
    A, weights, terms = model(0, 30, 90)
    descent = Descent.on_gram(A.T @ (weights[:, None] * A), 1e3)
    assert 1e-3 < descent.run(terms, 1e-9)[1] < np.inf and descent.exhausted


@pytest.mark.parametrize("junk", [np.nan, np.inf])
def test_curvature_that_is_not_finite_gives_no_accuracy(junk, compiled):
    terms = model(0, 7, 3)[2]
    assert not Descent.on_gram(np.full((3, 3), junk), 1e5).run(terms, 0.1)[1] <= 0.1
