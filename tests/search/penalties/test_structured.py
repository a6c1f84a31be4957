"""Each ψ with closed forms, against the conic route and against its own optimality conditions."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from catalogue.fits import by_clarabel, logistic_loss, minimise

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.search.oracle import Dense, Diagonal, Operator, Sparse
from hopss_model.search.penalties import QuadraticModel, penalty_of

N = 12
WEIGHTS = np.linspace(0, 2, N)
E = np.random.default_rng(5).normal(size=(3, N))


def groups(x):
    return 2.5 * sum(cp.norm(x[i : i + 3]) for i in range(0, N, 3))


KINDS = {
    "l1": lambda x: (1.5 * cp.norm1(x), []),
    "elastic net": lambda x: (1.5 * cp.norm1(x) + cp.sum_squares(x), []),
    "weighted l1": lambda x: (WEIGHTS @ cp.abs(x), []),
    "partial l1": lambda x: (2 * cp.norm1(x[2:]), []),
    "box": lambda x: (0, [x >= 0, x <= 0.05 + WEIGHTS]),
    "signs and l1": lambda x: (cp.norm1(x), [x[:5] >= 0, x[5:8] <= 0]),
    "simplex": lambda x: (0, [x >= 0, cp.sum(x) == 1]),
    "equalities": lambda x: (2 * cp.norm1(x), [E @ x == [1, 0, -1]]),
    "redundant equalities": lambda x: (2 * cp.norm1(x), [E @ x == 0, (E[0] + E[1]) @ x == 0]),
    "groups": lambda x: (groups(x), []),
    "sparse groups": lambda x: (groups(x) + 0.5 * cp.norm1(x), []),
}


def curvature(form, rng):
    root = rng.normal(size=(8, N))
    Q = np.diag(rng.uniform(0.1, 3, N)) if form == "diagonal" else root.T @ root / 4
    made = {
        "dense": lambda: Dense(Q),
        "diagonal": lambda: Diagonal(Q.diagonal()),
        "sparse": lambda: Sparse(sp.csr_array(Q)),
        "operator": lambda: Operator(
            Q.dot, Q.diagonal, Dense(Q).lifted, Dense(Q).part, np.zeros(N)
        ),
    }
    return Q, made[form]()


@pytest.mark.parametrize("form", ["dense", "diagonal", "sparse", "operator"])
@pytest.mark.parametrize("kind", KINDS)
def test_subproblem_agrees_with_the_conic_route(kind, form):
    x = cp.Variable(N)
    psi = source_of(hm.Model(cp.sum(cp.exp(x)), *KINDS[kind](x))).read().psi
    assert psi.form.closed
    for seed in range(3):
        rng, ones = np.random.default_rng(seed), np.ones(N)
        Q, held = curvature(form, rng)
        centre = penalty_of(psi.form, psi).project(
            QuadraticModel(rng.normal(size=N), 0 * ones, Diagonal(ones), ones, ones)
        )
        model = QuadraticModel(centre, 2 * rng.normal(size=N), held, 0.2 * ones, ones)
        own, conic = (
            penalty_of(psi.form, psi).minimize(model),
            penalty_of(psi.form, psi).conic.minimize(model),
        )
        assert own.z == pytest.approx(conic.z, abs=1e-7)
        slope = model.gradient + Q @ own.d + 0.2 * own.d
        assert own.subgradient(-slope) == pytest.approx(-slope, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_fit_has_exact_zeros_and_needs_no_clarabel(kind, monkeypatch):
    rng, x = np.random.default_rng(3), cp.Variable(N)
    X = rng.normal(size=(60, N))
    y = np.sign(X[:, 1] - X[:, 2] + rng.normal(size=60))
    f = 0.5 * logistic_loss(X @ x, y)
    term, constraints = KINDS[kind](x)
    right = by_clarabel(minimise(f + term, *constraints))
    small = np.abs(x.value) < 1e-6
    monkeypatch.delattr(clarabel, "DefaultSolver")
    result = hm.solve(hm.Model(f, term, constraints))
    assert result.status == "optimal"
    assert result.value == pytest.approx(right, rel=1e-8)
    assert result.bound <= right + 1e-9
    assert small.any() and np.array_equal(result.x == 0, small)


def test_a_group_of_badly_scaled_columns_leaves_zero():
    rng, w = np.random.default_rng(0), cp.Variable(3)
    X, y = rng.normal(size=(100, 3)) * [1, 1e3, 1e-3], rng.normal(size=100)
    weight = np.linalg.norm(X.T @ y)
    assert (
        hm.solve(hm.Model(cp.sum_squares(X @ w - y), weight * cp.norm(w)), tol=1e-12).status
        == "optimal"
    )
    pull = -2 * X.T @ (X @ w.value - y)
    assert pull == pytest.approx(weight * w.value / np.linalg.norm(w.value), abs=1e-5 * weight)
