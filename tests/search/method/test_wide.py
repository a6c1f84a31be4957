"""Wide data: no n × n matrix, and the same answer as a small equivalent problem."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import logistic_loss, poisson_loss

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.kernels.factor import envelope
from hopss_model.search.oracle import curvature, hessian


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
        f = logistic_loss(t, -np.sign(rng.normal(size=30)))
    else:
        f = poisson_loss(t, rng.poisson(3, 30))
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


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_a_large_support_meets_the_optimality_conditions(form):
    rng, w, b = np.random.default_rng(1), cp.Variable(2000), cp.Variable()
    X = rng.normal(size=(1000, 2000)) * (rng.random((1000, 2000)) < 0.1)
    y = 3 + X @ rng.normal(size=2000)
    result = hm.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(form(X) @ w + b - y) + 30 * cp.norm1(w)))
    )
    assert result.status == "optimal" and result.rigorous and np.count_nonzero(w.value) > 750
    slope = 2 * (y - X @ w.value - b.value) @ X / 30
    assert np.abs(slope).max() <= 1 + 1e-6
    assert slope[w.value != 0] == pytest.approx(np.sign(w.value[w.value != 0]), abs=1e-4)


def test_crossed_factors_with_an_intercept_take_few_products(monkeypatch):
    """Their sparse Hessian's factor fills in, and its diagonal misses the directions of no row."""
    rng, levels, rows = np.random.default_rng(0), np.array([3, 40, 500, 3000]), 20_000
    codes = (levels * rng.random((rows, 4)) ** 2).astype(int) + np.cumsum(levels) - levels
    X = sp.csr_array((np.ones(codes.size), codes.ravel(), 4 * np.arange(rows + 1)))
    X.resize(rows, X.shape[1] + 300)  # levels that never occur
    y = np.sign(X @ rng.normal(size=X.shape[1]) - 2 + rng.logistic(size=rows))
    w, b, products, real = cp.Variable(X.shape[1]), cp.Variable(), [], hessian.product
    monkeypatch.setattr(hessian, "product", lambda *a: products.append(1) or real(*a))
    monkeypatch.setattr(hessian, "as_sparse", None)
    loss = logistic_loss(X @ w + b, y)
    result = hm.solve(cp.Problem(cp.Minimize(loss + cp.sum_squares(w) / 2)))
    assert result.status == "optimal" and result.rigorous and len(products) < 60
    pull = y / (1 + np.exp(y * (X @ w.value + b.value)))
    assert pull @ X == pytest.approx(w.value, abs=2e-2) and abs(pull.sum()) < 0.1


def test_counts_beside_an_intercept_take_few_products(monkeypatch):
    """All columns lean on the intercept, which the diagonal alone does not see."""
    rng, products, real = np.random.default_rng(0), [], hessian.product
    X, y = sp.random_array((1000, 6000), density=0.02, rng=rng), rng.normal(5, 1, 1000)
    monkeypatch.setattr(hessian, "product", lambda *a: products.append(1) or real(*a))

    def solved():
        products.clear()
        w, b = cp.Variable(6000), cp.Variable()
        objective = cp.sum_squares(X @ w + b - y) + 10 * cp.sum_squares(w)
        return hm.solve(cp.Problem(cp.Minimize(objective))).value, len(products)

    value, count = solved()
    inverse = np.linalg.inv((X @ X.T).toarray() + 10 * np.eye(1000))
    rest = y - inverse.sum(axis=0) @ y / inverse.sum()
    assert value == pytest.approx(10 * rest @ inverse @ rest, rel=1e-8)
    monkeypatch.setattr(curvature, "correlations", lambda _, of_data, ridge: 0 * ridge)
    assert count < 0.8 * solved()[1]


@pytest.mark.parametrize("order", ["C", "F"])
def test_few_dense_rows_are_solved_through(order, monkeypatch):
    """Their singular values span four orders, which would take CG hundreds of products."""
    rng, products, real = np.random.default_rng(0), [], hessian.product
    X = np.geomspace(1e-2, 1e2, 60)[:, None] * rng.normal(size=(60, 3000))
    X, y, signs = np.asarray(X, order=order), rng.normal(size=60), rng.choice([-1, 2], 60)
    monkeypatch.setattr(hessian, "product", lambda *a: products.append(1) or real(*a))
    w, b = cp.Variable(3000), cp.Variable()
    objective = cp.sum_squares(cp.multiply(signs, X @ w + b - y)) + cp.sum_squares(w)
    result = hm.solve(cp.Problem(cp.Minimize(objective)))
    inverse = np.linalg.inv(X @ X.T + np.diag(1.0 / signs**2))
    rest = y - inverse.sum(axis=0) @ y / inverse.sum()
    assert result.status == "optimal" and 0 < len(products) < 60
    assert result.value == pytest.approx(rest @ inverse @ rest, rel=1e-7)


@pytest.mark.skipif(hm.kernels() == "numpy", reason="coordinate descent is compiled")
@pytest.mark.parametrize("share", [0.05, 0.002])
def test_a_lasso_on_rare_words_factors_no_large_hessian(share, monkeypatch):
    """That Hessian has few entries, and yet its factor is full."""
    rng = np.random.default_rng(0)
    X, y = sp.random_array((2000, 9000), density=0.002, rng=rng), rng.normal(size=2000)
    penalty, w = share * np.abs(y @ X).max(), cp.Variable(9000)
    sizes, real = [0], curvature.sparse_solver
    monkeypatch.setattr(curvature, "sparse_solver", lambda M: sizes.append(M.shape[0]) or real(M))
    result = hm.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) / 2 + penalty * cp.norm1(w)))
    )
    slope = (y - X @ w.value) @ X / penalty
    assert result.status == "optimal" and max(sizes) <= 700 and np.abs(slope).max() <= 1 + 1e-6
    assert slope[w.value != 0] == pytest.approx(np.sign(w.value[w.value != 0]), abs=1e-4)


def test_the_envelope_of_a_shuffled_band_with_a_full_row():
    M = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(400, 400)).tolil()
    M[0], M[:, 0] = 1.0, 1.0
    order = np.random.default_rng(0).permutation(400)
    lengths, full = envelope(M.tocsr()[order][:, order])
    assert full == 1 and lengths.size == 399 and lengths.max() == 2


@pytest.mark.parametrize("spelling", ["first", "last", "entry"])
def test_an_intercept_may_stand_anywhere(spelling):
    """The quickest forms of the Hessian ask for one band with its columns in order."""
    X = np.random.default_rng(0).normal(size=(50, 80))
    w, b, both = cp.Variable(80), cp.Variable(), cp.Variable(81)
    t = {"first": b + X @ w, "last": X @ w + b, "entry": X @ both[1:] + both[0]}[spelling]
    [block] = (
        source_of(cp.Problem(cp.Minimize(cp.sum(cp.exp(t)))), False).read().f.smooth.rows.items
    )
    assert block.A.is_one_band
