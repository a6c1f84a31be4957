"""Wide data: no n × n matrix, and the same answer as a small equivalent problem."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm


def test_ridge_on_sixty_thousand_columns_matches_the_kernel_formula():
    rng = np.random.default_rng(0)
    X, y = sp.random_array((300, 60_000), density=0.004, rng=rng), rng.normal(size=300)
    w = cp.Variable(60_000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + 5 * cp.sum_squares(w)))
    tracemalloc.start()
    result = hm.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    right = 5 * y @ np.linalg.solve((X @ X.T).toarray() + 5 * np.eye(300), y)
    assert result.status == "optimal"
    assert result.bound <= right * (1 + 1e-13) and result.value == pytest.approx(right, rel=1e-8)
    assert peak < 60_000**2 * 8 / 100  # a structural limit, far from any measurement


@pytest.mark.parametrize(
    "psi",
    [
        lambda w: (0.3 * cp.norm1(w), []),
        lambda w: (0.3 * cp.norm1(w) + 0.1 * cp.sum_squares(w), [w >= 0]),
        lambda w: (cp.sum(cp.norm(cp.reshape(w, (5, 160), order="F"), axis=0)), []),
        lambda w: (0, [w >= 0, cp.sum(w) == 1]),
        lambda w: (0.3 * cp.norm1(w), [cp.sum(w) == 0]),
        lambda w: (0.2 * (cp.tv(w) + cp.norm1(w)), []),
    ],
    ids=["l1", "signed elastic net", "groups", "simplex", "contrasts", "fused"],
)
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_wide_fits_agree_with_clarabel(psi, loss):
    rng = np.random.default_rng(2)
    X, w, b = rng.normal(size=(30, 800)), cp.Variable(800), cp.Variable()
    t = X @ w + b
    if loss == "logistic":
        f = cp.sum(cp.logistic(cp.multiply(np.sign(rng.normal(size=30)), t)))
    else:
        f = cp.sum(cp.exp(t)) - rng.poisson(3, 30) @ t
    term, constraints = psi(w)
    problem = cp.Problem(cp.Minimize(f + term), constraints)
    result = hm.solve(problem)
    right = problem.solve(solver="CLARABEL", max_step_fraction=0.8)
    assert result.status == "optimal"
    assert result.value == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("loss", [cp.square, lambda r: cp.huber(r, 0.1)], ids=["square", "huber"])
@pytest.mark.parametrize("weight", [0.5, 1e-3])
def test_a_lasso_that_nearly_interpolates(loss, weight):
    rng, w, b = np.random.default_rng(0), cp.Variable(600), cp.Variable()
    X = rng.normal(size=(40, 600))
    residual = X @ w + b - (100 + X[:, :5].sum(axis=1) + rng.normal(size=40))
    problem = cp.Problem(cp.Minimize(cp.sum(loss(residual)) + weight * cp.norm1(w)))
    result = hm.solve(problem)
    assert result.status == "optimal" and np.count_nonzero(w.value) <= 40
    assert result.value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)
